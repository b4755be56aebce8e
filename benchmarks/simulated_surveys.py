"""A simulated survey of disability with monthly cycles, written without jaxmarkov."""

import numpy as np
import pandas as pd

STATES = ("healthy", "disabled", "dead")


def true_matrices(age: np.ndarray, sex: np.ndarray | int, x: np.ndarray | float = 0) -> np.ndarray:
    """(ages, 3, 3) the matrix for one month."""
    older, odds = age - 65, np.tile(np.eye(3), (len(age), 1, 1))
    odds[:, 0, 1] = np.exp(-5.8 + 0.07 * older + 0.2 * sex + 0.3 * x)
    odds[:, 1, 0] = np.exp(-4.2 - 0.03 * older - 0.2 * x)
    odds[:, 0, 2] = np.exp(-7.2 + 0.09 * older - 0.4 * sex)
    odds[:, 1, 2] = np.exp(-5.6 + 0.06 * older - 0.4 * sex)
    return odds / odds.sum(2, keepdims=True)


def expected_years(matrices: np.ndarray) -> np.ndarray:
    """(from, state) the years spent under a run of monthly matrices, corrected by half a cycle."""
    now, months = np.eye(matrices.shape[1]), 0
    for matrix in matrices:
        now, months = now @ matrix, months + (now + now @ matrix) / 2
    return np.asarray(months) / 12


def survey(subjects: int, seed: int, *, has_x: bool = False, every: int = 24) -> pd.DataFrame:
    """People aged 50 to 85 at entry, who are interviewed for 120 months."""
    rng, waves = np.random.default_rng(seed), []
    age, sex = rng.uniform(50, 85, subjects).round(3), rng.integers(2, size=subjects)
    x = rng.normal(size=subjects).round(4) * has_x
    state, followed = 1 * (rng.random(subjects) < (age - 45) / 100), np.ones(subjects, bool)
    for month in range(121):
        if month % every == 0:
            wave = {"subject": np.arange(subjects), "time": month, "state": np.take(STATES, state)}
            waves.append(
                pd.DataFrame(wave | {"age": age + month / 12, "sex": sex, "x": x})[followed]
            )
            followed = state < 2
        rows = true_matrices(age + month / 12, sex, x)[np.arange(subjects), state]
        state = (rows.cumsum(1)[:, :2] <= rng.random((subjects, 1))).sum(1)
    return pd.concat(waves).sort_values(["subject", "time"], ignore_index=True)
