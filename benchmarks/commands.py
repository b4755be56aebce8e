"""The time and peak memory of a whole command, with no JAX program compiled beforehand."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
# A child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = """
import os, resource, subprocess, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1]) or None])
subprocess.run(sys.argv[2:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


class Run(NamedTuple):
    """What a process printed, and what it cost."""

    output: str
    wall_seconds: float
    cpu_seconds: float
    peak_megabytes: float


@cache
def write_bytecode(checkout: Path = ROOT) -> None:
    """Do as pip does on installing, or under PYTHONDONTWRITEBYTECODE each run parses our source."""
    compileall.compile_dir(checkout / "jaxmarkov", quiet=1)


def run_process(command: list[Any], cores: int = 0) -> Run:
    """On so many cores, or with 0 on all."""
    write_bytecode()
    began, environment = time.perf_counter(), os.environ | {"JAXMARKOV_CACHE": "off"}
    launched = [sys.executable, "-c", _LAUNCHER, str(cores), *command]
    *lines, usage = subprocess.check_output(launched, env=environment, text=True).splitlines()
    cpu_seconds, kilobytes = map(float, usage.split())
    return Run("\n".join(lines), time.perf_counter() - began, cpu_seconds, kilobytes / 1024)


def time_command(records: Any, command: str, *flags: str) -> dict[str, Any]:
    """Write a frame as CSV, and run ``jaxmarkov COMMAND FILE FLAGS --json`` on it."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "records.csv")
        records.to_csv(path, index=False)
        run = run_process([sys.executable, "-m", "jaxmarkov", command, path, *flags, "--json"])
    result = json.loads(run.output)
    return {
        "rows": len(records),
        "wall_seconds": run.wall_seconds,
        "peak_megabytes": run.peak_megabytes,
        **{
            key: result[key]
            for key in ("converged", "log_likelihood", "cuts", "random_effects")
            if key in result
        },
    }
