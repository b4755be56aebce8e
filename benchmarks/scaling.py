"""The grid search on one core and on two, and its peak memory at ten times the starts."""

import json
import os
import subprocess
import sys

from benchmarks.recording import save

SAMPLE = 400_000


def run(cores: int, sample: int) -> dict[str, float]:
    """A new process, confined to some cores with a device on each."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    output = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.grid_rate", "--layout=blocked", f"--sample={sample}"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(cores)},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    return {"cores": cores, "starts": sample} | json.loads(output)["results"]["blocked"]


def main() -> None:
    """Measure on an otherwise idle machine, and save."""
    rows = [run(1, SAMPLE), run(2, SAMPLE), run(2, 10 * SAMPLE)]
    speed_up = rows[1]["starts_per_second"] / rows[0]["starts_per_second"]
    print(save("scaling", {"speed_up": speed_up, "runs": rows}).read_text())


if __name__ == "__main__":
    main()
