"""Named hazards of the time in a state, in simulated cohorts whose onset is seen only at visits.

Death after onset has a Weibull hazard in continuous time, which a treatment lowers.
"""

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.commands import time_command
from benchmarks.recording import measure_one_part

COHORTS, SHAPE = 500, 1.5
MODEL = {"allow": "well:ill,well:dead,ill:dead", "exact": "dead", "hazard": "ill:dead=weibull"}


def cohort(seed: int, subjects: int, cycles: int, gaps: tuple[int, int]) -> pd.DataFrame:
    """With visits that are some ``gaps`` apart, and stays that can last nearly all the cycles."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        treated, x, leaves = subject % 2, rng.normal(), rng.geometric(6 / cycles)
        stay = 0.375 * cycles * (rng.exponential() * np.exp(0.5 * treated)) ** (1 / SHAPE)
        death, time = leaves + (rng.random() < 0.85) * int(np.ceil(stay)), 0
        while time < death and time <= cycles:
            rows.append((subject, time, "ill" if time >= leaves else "well", treated, x))
            # Deaths are seen up to the end, so the living must be too.
            time = min(time + int(rng.integers(gaps[0], gaps[1] + 1)), max(cycles, time + 1))
        rows += [(subject, death, "dead", treated, x)] if death <= cycles else []
    return pd.DataFrame(rows, columns=["subject", "time", "state", "treated", "x"])


def _one_cohort(seed: int) -> dict:
    fit = jm.fit_panel(cohort(seed, 600, 60, (4, 8)), **MODEL, move_covariates="ill:dead=treated")
    shape = fit.laws({"treated": 0}).set_index("parameter").loc["shape"]
    (effect,) = fit.coefficients
    return {
        "converged": fit.converged,
        "shape": shape.estimate,
        "shape_covered": shape.lower <= SHAPE <= shape.upper,
        "ratio_covered": effect.lower <= np.exp(-0.5) <= effect.upper,
    }


def coverage() -> dict:
    """The mean estimate of the shape, and how often intervals hold the truth."""
    found = pd.DataFrame(map(_one_cohort, range(COHORTS)))
    return {"cohorts": COHORTS, **found.mean(), "shape_error": found["shape"].sem()}


def commands() -> dict:
    """Whole commands on 10,000 subjects who are followed for 240 cycles."""
    flags = [part for name, value in MODEL.items() for part in (f"--{name}", value)]
    regular, irregular = (cohort(0, 10_000, 240, gaps) for gaps in ((12, 12), (6, 18)))
    cases = {
        "regular visits": (regular, "treated"),
        "irregular visits": (irregular, "treated"),
        "and a continuous covariate": (irregular, "treated + x"),
    }
    return {
        name: time_command(records, "panel", *flags, "--covariates", formula)
        for name, (records, formula) in cases.items()
    }


def main() -> None:
    """Measure one part, and save it."""
    parts = {"coverage": coverage, "commands": commands}
    measure_one_part("stays", parts, __doc__)


if __name__ == "__main__":
    main()
