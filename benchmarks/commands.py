"""The wall time and peak memory of a whole command, with nothing compiled beforehand."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

# A child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def time_command(records: Any, command: str, *flags: str) -> dict[str, Any]:
    """Write a frame as CSV, and run ``jaxmarkov COMMAND FILE FLAGS --json`` on it."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "records.csv")
        records.to_csv(path, index=False)
        ours = [sys.executable, "-m", "jaxmarkov", command, path, *flags, "--json"]
        began = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, "-c", _LAUNCHER, *ours], env=os.environ | {"JAXMARKOV_CACHE": "off"}
        )
        seconds = time.perf_counter() - began
    result, kilobytes = map(json.loads, output.splitlines())
    return {
        "rows": len(records),
        "wall_seconds": seconds,
        "peak_megabytes": kilobytes / 1024,
        **{
            key: result[key]
            for key in ("converged", "log_likelihood", "cuts", "random_effects")
            if key in result
        },
    }
