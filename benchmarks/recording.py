"""What every benchmark shares: timing, and saving results and figures."""

import argparse
import datetime
import json
import os
import platform
import time
import warnings
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

import jaxmarkov

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULTS = Path(__file__).resolve().parent / "results"
FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"

# The Okabe-Ito palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")


class Timing(NamedTuple):
    """The CPU time of one call, and what the call returned."""

    seconds: float
    result: Any


def time_once(work: Callable[[], Any]) -> Timing:
    """Process time, over all threads. Unlike wall time, it ignores the machine's other work."""
    began = time.process_time()
    result = jax.block_until_ready(work())
    return Timing(time.process_time() - began, result)


def cpu_time(work: Callable[[], Any], repeats: int = 3, least_seconds: float = 0.02) -> Timing:
    """The fastest of some repeats, after a warm-up. Each loops for at least ``least_seconds``."""
    result = jax.block_until_ready(work())
    times = []
    for _ in range(repeats):
        calls, began = 0, time.process_time()
        while (spent := time.process_time() - began) < least_seconds or not calls:
            jax.block_until_ready(work())
            calls += 1
        times.append(spent / calls)
    return Timing(min(times), result)


class MedianTiming(NamedTuple):
    """The median time of a repeated call, that of the first, and what the call returned."""

    seconds: float
    first_seconds: float
    result: Any


def interleaved(
    works: dict[str, Callable[[], Any]],
    repeats: int = 5,
    *,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, MedianTiming]:
    """Time several calls in turn, so that the machine's other work slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in works}
    results = {}
    for _ in range(repeats + 1):
        for name, work in works.items():
            began = clock()
            results[name] = jax.block_until_ready(work())
            times[name].append(clock() - began)
    return {
        name: MedianTiming(float(np.median(own[1:])), own[0], results[name])
        for name, own in times.items()
    }


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def environment() -> dict[str, Any]:
    """The date, hardware and versions, with nothing that identifies the machine or its user."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "date": datetime.date.today().isoformat(),
        "hardware": {
            "processor": _processor(),
            "cores": cores,
            "system": f"{platform.system()} {platform.machine()}",
            "devices": [device.device_kind for device in jax.local_devices()],
        },
        "versions": {
            "python": platform.python_version(),
            "jaxmarkov": jaxmarkov.__version__,
            **{name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")},
        },
    }


def save(name: str, results: Any, directory: Path = RESULTS) -> Path:
    """Write ``NAME.json``: the environment, and the results, which may hold arrays."""
    directory.mkdir(parents=True, exist_ok=True)
    record = environment() | {"results": results}
    path = directory / f"{name}.json"
    text = json.dumps(record, indent=1, default=lambda array: np.asarray(array).tolist())
    path.write_text(text + "\n")
    return path


def measure_one_part(
    name: str, parts: Mapping[str, Callable[[], Any]], description: str | None
) -> None:
    """Run the part that the command line names, and save and print it as ``NAME_PART.json``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    warnings.simplefilter("ignore", jaxmarkov.NoticeWarning)
    print(save(f"{name}_{part}", parts[part]()).read_text())


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple["Figure", Any]:
    """A figure and its axes, as from ``subplots``, with a colour and a marker for each line."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.4 * columns, 6), 0.8 + 2.6 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLOURS, marker=MARKERS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(name: str, figure: "Figure", directory: Path = FIGURES) -> Path:
    """Write ``NAME.png``, small enough to keep in the repository."""
    directory.mkdir(parents=True, exist_ok=True)
    path = directory / f"{name}.png"
    figure.savefig(path, dpi=90, metadata={"Software": None}, pil_kwargs={"optimize": True})
    return path
