import json

import jax
import numpy as np

from benchmarks.recording import cpu_time, new_figure, save, save_figure


def test_results_are_saved_with_versions_and_no_path(tmp_path):
    text = save("demo", {"values": np.arange(2), "count": np.int64(3)}, tmp_path).read_text()
    record = json.loads(text)
    assert record["results"] == {"values": [0, 1], "count": 3}
    assert record["versions"]["jax"] == jax.__version__
    assert str(tmp_path) not in text


def test_timing_warms_up_before_it_repeats():
    calls = []
    timing = cpu_time(lambda: calls.append(None) or 7, repeats=3, least_seconds=0)
    assert (len(calls), timing.result) == (4, 7)


def test_a_figure_is_a_png(tmp_path):
    figure, axes = new_figure()
    axes.plot([0, 1])
    assert save_figure("demo", figure, tmp_path).read_bytes().startswith(b"\x89PNG")
