"""The simulated records that the benchmarks share."""

import numpy as np
import pandas as pd

import jaxmarkov as jm

# Three grades of disease and death, by month; close to a fit to heart-transplant records.
MONTHLY = np.array(
    [
        [0.986, 0.010, 0, 0.004],
        [0.019, 0.949, 0.025, 0.007],
        [0, 0.012, 0.961, 0.027],
        [0, 0, 0, 1],
    ]
)
MOVES = (MONTHLY > 0) & ~np.eye(4, dtype=bool)
EFFECTS = {
    "1:2": {"sex": -0.5, "age": 0.02},
    "2:3": {"sex": 0.2, "age": 0.01},
    "1:4": {"age": 0.03},
    "3:4": {"sex": 0.6},
}
MISREAD = np.array([[0.95, 0.05, 0, 0], [0.15, 0.78, 0.07, 0], [0, 0.12, 0.88, 0], [0, 0, 0, 1]])


def schedule(subjects: int, visits: int, rng: np.random.Generator) -> pd.DataFrame:
    """Visits 6 to 24 months apart, with a sex and an age (less 50) that few subjects share."""
    gaps = rng.integers(6, 25, (subjects, visits)) * (np.arange(visits) > 0)
    return pd.DataFrame(
        {
            "subject": np.arange(subjects).repeat(visits),
            "time": gaps.cumsum(1).ravel(),
            "sex": rng.integers(2, size=subjects).repeat(visits),
            "age": rng.normal(0, 10, subjects).round(4).repeat(visits),
        }
    )


def panel(
    subjects: int, seed: int = 0, *, covariates: bool = False, visits: int = 5
) -> pd.DataFrame:
    """Records with states numbered from 1."""
    planned = schedule(subjects, visits, np.random.default_rng([seed, 1]))
    effects = EFFECTS if covariates else None
    planned = planned if covariates else planned[["subject", "time"]]
    return jm.simulate(MONTHLY, planned, coefficients=effects, seed=seed).astype({"state": int})


def misread(records: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """The records with their states seen through ``MISREAD``."""
    chance = np.random.default_rng([seed, 2]).random((len(records), 1))
    return records.assign(state=1 + (MISREAD.cumsum(1)[records.state - 1] > chance).argmax(1))


def true_log_likelihood(records: pd.DataFrame) -> float:
    """That of ``panel`` records under the parameters that made them, in plain NumPy."""
    pairs = records.join(records.groupby("subject").shift(-1).add_suffix("_next")).dropna()
    logits = np.zeros((len(pairs), 4, 4))
    for move, terms in EFFECTS.items() if "age" in records else ():
        logits[:, int(move[0]) - 1, int(move[2]) - 1] = sum(pairs[k] * v for k, v in terms.items())
    matrices = MONTHLY * np.exp(logits)
    matrices /= matrices.sum(2, keepdims=True)
    gaps, total = (pairs.time_next - pairs.time).to_numpy(int), 0.0
    origins, ends = pairs.state.to_numpy() - 1, pairs.state_next.to_numpy(int) - 1
    for gap in np.unique(gaps):
        own = np.flatnonzero(gaps == gap)
        powers = np.linalg.matrix_power(matrices[own], gap)
        total += np.log(powers[np.arange(len(own)), origins[own], ends[own]]).sum()
    return float(total)
