"""Panel fits beside msm on the same simulated records, and whole commands on large files.

Times are CPU seconds. Ours cover everything from a data frame to the result, once compiled.
"""

import argparse
import json

import jaxmarkov as jm
from benchmarks.commands import time_command
from benchmarks.peers import run_msm
from benchmarks.recording import cpu_time, save, time_once
from benchmarks.simulated_cohorts import MOVES, panel, true_log_likelihood


def beside_msm(subjects: int, covariates: str | None, *, alone: bool = False) -> dict:
    """One fit by each, from default starting values."""
    records = panel(subjects, covariates=bool(covariates))

    def ours() -> jm.PanelFit:
        return jm.fit_panel(records, allow=MOVES, covariates=covariates)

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
    if alone:
        return row
    theirs = run_msm(records, rates=MOVES * 1.0, crude=True, covariates=covariates)
    return row | {"msm": theirs, "ratio": theirs["cpu_seconds"] / seconds}


def from_csv(subjects: int) -> dict:
    """The whole command."""
    records = panel(subjects)
    run = time_command(records, "panel", "--allow", "adjacent", "--absorbing", "4")
    return {"subjects": subjects, "true_log_likelihood": true_log_likelihood(records)} | run


def main() -> None:
    """Measure one part and save it. With covariates, msm takes about half an hour."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["plain", "covariates", "large"])
    parser.add_argument("--subjects", type=int, default=50_000)
    parser.add_argument("--alone", action="store_true", help="skip msm, which may take an hour")
    options = parser.parse_args()
    if options.part == "large":
        results = [from_csv(100_000), from_csv(1_000_000)]
    else:
        results = [
            beside_msm(
                options.subjects,
                "sex + age" * (options.part != "plain") or None,
                alone=options.alone,
            )
        ]
    save(f"panel_{options.part}" + "_alone" * options.alone, results)
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
