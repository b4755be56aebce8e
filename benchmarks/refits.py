"""CPU seconds for default count fits and for bootstrap refits, once compiled."""

from functools import partial

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.cases import REFERENCE, load_cases
from benchmarks.peers import run_msm
from benchmarks.recording import cpu_time, save, time_once
from benchmarks.simulated_cohorts import MOVES


def _bootstrap(fit: object, count: int) -> dict:
    first = time_once(partial(fit.resample, bootstrap=count)).seconds
    seconds, refitted = cpu_time(partial(fit.resample, bootstrap=count))
    return {
        "replicates": count,
        "failed": refitted.bootstrap.failed,
        "first_call_seconds": first,
        "seconds": seconds,
    }


def main() -> None:
    """Measure and save."""
    default = {
        case.name: cpu_time(
            partial(jm.fit_counts, case.counts, case.cycles, allow=case.allowed), 1
        ).seconds
        for case in load_cases()
    }
    records = pd.read_csv(REFERENCE / "cav.csv")
    cav = _bootstrap(jm.fit_panel(records, allow=MOVES), 1000)
    cav["msm"] = run_msm(records, rates=MOVES * 1.0, crude=True, replicates=20)
    cav["ratio"] = cav["msm"]["cpu_seconds_per_replicate"] * cav["replicates"] / cav["seconds"]
    results = {
        "default_fits": default | {"median": np.median(list(default.values()))},
        "hiv5": _bootstrap(jm.fit_counts(jm.datasets.example("hiv5").path, 6), 1000),
        "cav": cav,
    }
    print(save("refits", results).read_text())


if __name__ == "__main__":
    main()
