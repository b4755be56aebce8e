"""Panel fits beside msm on the same simulated records, and whole commands on large files.

Times are CPU seconds. Ours cover everything from a data frame to the result, once compiled.
"""

from itertools import count

import jaxmarkov as jm
from benchmarks.commands import time_command
from benchmarks.peers import run_msm
from benchmarks.recording import cpu_time, measure_one_part, time_once
from benchmarks.simulated_cohorts import MOVES, panel, true_log_likelihood


def beside_msm(subjects: int, covariates: str | None) -> dict:
    """One fit by each, from default starting values."""
    records = panel(subjects, covariates=bool(covariates))

    # A fit with the same seed would reuse the last one's search of the tables.
    seeds = count()

    def ours() -> jm.PanelFit:
        return jm.fit_panel(records, allow=MOVES, covariates=covariates, seed=next(seeds))

    first = time_once(ours).seconds
    seconds, fit = time_once(ours) if covariates else cpu_time(ours, repeats=5)
    row = {
        "subjects": subjects,
        "covariates": covariates,
        "first_call_seconds": first,
        "seconds": seconds,
        "converged": fit.converged,
        "log_likelihood": fit.log_likelihood,
        "true_log_likelihood": true_log_likelihood(records),
    }
    print(row, flush=True)
    theirs = run_msm(records, rates=MOVES * 1.0, crude=True, covariates=covariates)
    return row | {"msm": theirs, "ratio": theirs["cpu_seconds"] / seconds}


def from_csv(subjects: int) -> dict:
    """The whole command."""
    records = panel(subjects)
    run = time_command(records, "panel", "--allow", "adjacent", "--absorbing", "4")
    return {"subjects": subjects, "true_log_likelihood": true_log_likelihood(records)} | run


def main() -> None:
    """Measure one part and save it. msm is slow with covariates, so they get fewer subjects."""
    parts = {
        "plain": lambda: [beside_msm(50_000, None)],
        "covariates": lambda: [beside_msm(2_000, "sex + age")],
        "large": lambda: [from_csv(100_000), from_csv(1_000_000)],
    }
    measure_one_part("panel", parts, __doc__)


if __name__ == "__main__":
    main()
