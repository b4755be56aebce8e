"""Branch and bound on the 18 reference tables: the time to a proof, or the gap that is left."""

import argparse
import time

import jaxmarkov as jm
from benchmarks.cases import Case, load_cases
from benchmarks.recording import save


def run_case(case: Case, seconds: float) -> dict:
    """The wall time of the proof is the fit's, less that of the same fit without one."""
    marks = []
    for limit in (1e-9, 0, seconds):
        began = time.perf_counter()
        fit = jm.fit_counts(case.counts, case.cycles, allow=case.allowed, prove=limit)
        marks.append(time.perf_counter() - began)
    return {
        "case": case.name,
        "proven": fit.proven_global,
        "saturated_gap": fit.saturated_gap,
        "gap": fit.upper_bound - fit.log_likelihood,
        "boxes": fit.boxes,
        "seconds": max(marks[2] - marks[1], 0),
        "first_call_seconds": marks[0],
    }


def main() -> None:
    """Run the chosen cases; save the results when all were run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--seconds", type=float, default=30)
    options, rows = parser.parse_args(), []
    for case in load_cases():
        if case.name in options.cases or not options.cases:
            rows.append(run_case(case, options.seconds))
            print(rows[-1], flush=True)
    if not options.cases:
        save("proofs", {"most_seconds": options.seconds, "cases": rows})


if __name__ == "__main__":
    main()
