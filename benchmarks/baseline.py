"""The published method, R's constrOptim, as the baseline for speed and for reaching the top."""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cases import Case, grid_starts, load_cases

SCRIPT = Path(__file__).with_name("constr_optim.R")


class Baseline(NamedTuple):
    """Where each start ended. A start fails, and ends in NaN, when constrOptim gives an error."""

    end_points: np.ndarray
    log_likelihoods: np.ndarray
    failed: np.ndarray
    cpu_seconds: float


def run_constr_optim(case: Case, starts: np.ndarray, rscript: str = "Rscript") -> Baseline:
    """Search from starts shaped (n, S, S), whose allowed entries must all be positive.

    The CPU time covers the searches alone, without R's start-up or byte-compilation.
    """
    starts = np.asarray(starts, dtype=np.float64)
    problem = {
        "counts": case.counts.tolist(),
        "allowed": case.allowed.tolist(),
        "cycles": case.cycles,
        "starts": len(starts),
        "inner_tolerance": case.inner_tolerance,
        "outer_tolerance": case.outer_tolerance,
    }
    # Idle BLAS threads would spin and be charged to R.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as directory:
        files = [Path(directory, name) for name in ("problem.json", "starts.bin", "ends.bin")]
        files[0].write_text(json.dumps(problem))
        starts.tofile(files[1])
        subprocess.run([rscript, SCRIPT, *files], check=True, env=environment)
        output = np.fromfile(files[2])
    ends = output[1:].reshape(len(starts), -1)
    return Baseline(
        ends[:, :-2].reshape(starts.shape), ends[:, -2], ends[:, -1] != 0, float(output[0])
    )


def main() -> None:
    """Print how the baseline alone fares on each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=100, help="grid points for each case")
    count = parser.parse_args().starts
    print(f"{'case':<12}{'finished/CPU-s':>16}{'failed':>8}{'within 0.5 of best':>20}")
    for case in load_cases():
        run = run_constr_optim(case, grid_starts(case, count))
        rate = np.sum(~run.failed) / run.cpu_seconds
        top = np.mean(run.log_likelihoods > case.log_likelihood - 0.5)
        print(f"{case.name:<12}{rate:>16.0f}{run.failed.mean():>8.0%}{top:>20.0%}")


if __name__ == "__main__":
    main()
