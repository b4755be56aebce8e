"""How often the default 95% intervals hold the truth, over simulated data sets of each family.

Each model has one rare entry, expected about two or three times in a data set: that is where the
usual profile interval covers least. Searches use few starts, to save time.
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.recording import save

Replicate = tuple[object, list[float], list[int], float]
"""A fit, the truth in the order of its intervals, the rare ones' places, and a true measure."""


def chain(rare: float) -> np.ndarray:
    """Two living states and death, with a rare death from the first."""
    return np.array([[0.9 - rare, 0.1, rare], [0.08, 0.8, 0.12], [0, 0, 1]])


def alive_after(matrix: np.ndarray, cycles: int = 10) -> float:
    return 1 - np.linalg.matrix_power(matrix, cycles)[0, 2]


def counts(seed: int) -> Replicate:
    """400 subjects in each living state, seen three cycles apart."""
    matrix = chain(0.002)
    table = np.random.default_rng(seed).multinomial(
        [400, 400, 0], np.linalg.matrix_power(matrix, 3)
    )
    fit = jm.fit_counts(table, 3, absorbing="3", min_stay=0.5, starts=8)
    return fit, list(matrix[:2].ravel()), [2], alive_after(matrix)


def panel(seed: int) -> Replicate:
    """300 subjects at six uneven visits, with exact deaths."""
    matrix = chain(0.001)
    records = jm.simulate(matrix, [0, 1, 3, 6, 8, 12], subjects=300, exact="3", seed=seed)
    return (
        jm.fit_panel(records, absorbing="3", exact="3", starts=8),
        list(matrix[:2].ravel()),
        [2],
        alive_after(matrix),
    )


def piecewise(seed: int) -> Replicate:
    """600 subjects with every change, a known cut, and a treatment that acts on one move."""
    matrices = [chain(0.001), chain(0.02)]
    plan = pd.DataFrame(
        {"subject": np.arange(1200) // 2, "time": [0, 12] * 600, "x": np.arange(1200) // 2 % 2}
    )
    records = jm.simulate(
        matrices, plan, cuts=[5], coefficients={"1:2": {"x": -0.5}}, observed="changes", seed=seed
    )
    fit = jm.fit_piecewise(records, at=5, absorbing="3", move_covariates="1:2=x")
    course = np.linalg.matrix_power(matrices[0], 5) @ np.linalg.matrix_power(matrices[1], 5)
    return fit, [*np.array(matrices)[:, :2].ravel(), -0.5, -0.5], [2], 1 - course[0, 2]


def hidden(seed: int) -> Replicate:
    """500 subjects seen in each of 12 cycles, with their living states misread."""
    matrix, errors = chain(0.0007), np.array([[0.9, 0.1, 0], [0.15, 0.85, 0], [0, 0, 1]])
    records = jm.simulate(matrix, range(12), subjects=500, from_state=[0.7, 0.3, 0], seed=seed)
    chance = np.random.default_rng([seed, 1]).random((len(records), 1))
    records["state"] = 1 + (errors.cumsum(1)[records.state.astype(int) - 1] > chance).argmax(1)
    fit = jm.fit_hmm(records, absorbing="3", starts=1)
    return fit, [*matrix[:2].ravel(), 0.7, 0.3, *errors[:2, :2].ravel()], [2], alive_after(matrix)


def coverage(make: Callable[[int], Replicate], replicates: int) -> dict:
    """A fit that does not converge, or gives no interval, counts as a miss."""
    held, unconverged = [], 0
    for seed in range(replicates):
        fit, truth, rare, survival = make(seed)
        table = fit.intervals()
        curve = fit.survival(
            10, from_state="1", profile={"x": 0} if make is piecewise else None
        ).iloc[-1:]
        both, values = pd.concat([table, curve]), np.array([*truth, survival])
        held.append(
            (both.lower.to_numpy() <= values) & (values <= both.upper.to_numpy()) & fit.converged
        )
        unconverged += not fit.converged
    labels = table.iloc[:, :-5].itertuples(index=False)
    names = [" ".join(str(part) for part in row if part is not None) for row in labels]
    shares = dict(zip([*names, "survival at 10"], np.mean(held, 0), strict=True))
    near = {names[k]: shares.pop(names[k]) for k in rare}
    return {
        "replicates": replicates,
        "unconverged": unconverged,
        "near_boundary": near,
        "interior": shares,
    }


def main() -> None:
    """Run the chosen families, and save each."""
    families = {own.__name__: own for own in (counts, panel, piecewise, hidden)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=families)
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    for name in options.families:
        print(
            save(f"coverage_{name}", coverage(families[name], options.replicates)).read_text(),
            flush=True,
        )


if __name__ == "__main__":
    main()
