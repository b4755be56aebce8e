import json
import os
import socket
import subprocess
import sys
import time

import pytest

COMMAND = [sys.executable, "-m", "jaxmarkov", "grid", "--example", "hiv3", "--json"]
GRID = ["--resolution", "21", "--sample", "50000"]


def start(*arguments, devices=1):
    return subprocess.Popen(
        [*COMMAND, *GRID, *map(str, arguments)],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out, err


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    picture = tmp_path_factory.mktemp("plots") / "grid.svg"
    out, err = finish(start("--plot", picture))
    assert "50,000 starts: about" in err
    assert picture.read_text().count('id="axes_') == 3
    return json.loads(out)


def test_a_killed_run_resumes_on_more_devices_to_the_same_result(alone, tmp_path):
    first = start("--checkpoint", tmp_path)
    while not (tmp_path / "checkpoint.npz").exists() and first.poll() is None:
        time.sleep(0.01)
    first.kill()
    first.communicate()
    out, err = finish(start("--checkpoint", tmp_path, devices=2))
    assert "of which 16,384 are in the checkpoint" in err
    assert json.loads(out) == alone


def test_two_processes_give_the_result_of_one(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    processes = [start(*cluster, "--process-index", index) for index in range(2)]
    try:
        (out, err), (other, _) = map(finish, processes)
    finally:
        for process in processes:
            process.kill()
    assert "on 2 devices" in err
    assert other == ""
    assert json.loads(out) == alone
