"""The value of learning some inputs alone, by regression of the net benefit on their draws.

This is the method of Strong, Oakley and Brennan (2014). The effects of the inputs that are
independent of them are first taken out, which leaves little noise for the regression to mistake.
"""

from collections.abc import Collection, Mapping
from itertools import combinations, combinations_with_replacement

import numpy as np

from jaxmarkov.analysis.decisions.economics import value_of_information
from jaxmarkov.analysis.decisions.plan import THE_FIT
from jaxmarkov.analysis.decisions.runs import Run

_KNOTS = (0.2, 0.5, 0.8)
# A regression needs so many draws for each column, and gets its products only with twice as many.
_DRAWS_FOR_A_COLUMN = 5


def _directions(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis (draws, rank) for what some columns add to a constant."""
    varies = np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(0, initial=0)
    centred = columns[:, varies] - columns[:, varies].mean(0)
    basis, sizes, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-7])


def _curve(values: np.ndarray) -> np.ndarray:
    """A cubic spline's columns."""
    z = (values - values.mean()) / max(values.std(), 1e-300)
    bends = [np.maximum(z - knot, 0) ** 3 for knot in np.quantile(z, _KNOTS)]
    return np.column_stack([z, z**2, z**3, *bends])


def _products(pairs: Collection[tuple[np.ndarray, np.ndarray]], draws: int) -> list[np.ndarray]:
    is_affordable = 2 * _DRAWS_FOR_A_COLUMN * len(pairs) <= draws
    return [(one * other)[:, None] for one, other in pairs] if is_affordable else []


def _of_the_fit(run: Run, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its parameters' columns, and for each strategy the direction in which they matter most."""
    linear = _directions(np.hstack([part for one in run.drawn.values() for part in one[:2]]))
    leading = linear @ (linear.T @ gains)
    squares = _products([*combinations_with_replacement(linear.T, 2)], len(linear))
    return np.hstack([linear, *map(_curve, leading.T), *squares]), leading


def _fitted(columns: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The regression's values, shrunk by as much as noise alone would have spread them."""
    basis = _directions(columns)
    fitted = basis @ (basis.T @ gains)
    noise = ((gains - gains.mean(0) - fitted) ** 2).sum(0) / (len(gains) - basis.shape[1] - 1)
    real = 1 - basis.shape[1] * noise / np.maximum((fitted**2).sum(0), 1e-300)
    return np.asarray(fitted * np.sqrt(real.clip(0)))


def partial_values(run: Run, benefit: np.ndarray) -> dict[str, float]:
    """For each input, each group and the fit, from the net benefits (strategies, draws).

    They are NaN where the draws are too few.
    """
    plan, gains = run.plan, (benefit[1:] - benefit[0]).T
    fit = THE_FIT if THE_FIT not in plan.inputs else f"the {THE_FIT}"
    sets = {name: [name] for name in plan.inputs} | plan.groups | {fit: [fit]}
    columns = {name: _curve(run.inputs[name]) for name in plan.inputs}
    leading = {name: curve[:, :1] for name, curve in columns.items()}
    columns[fit], leading[fit] = _of_the_fit(run, gains)
    bases = {name: _directions(part) for name, part in columns.items()}
    whole = np.hstack(list(bases.values()))
    if _DRAWS_FOR_A_COLUMN * whole.shape[1] > len(gains):
        return dict.fromkeys(sets, np.nan)
    slopes = np.linalg.lstsq(whole, gains - gains.mean(0), rcond=1e-7)[0]
    edges = np.cumsum([basis.shape[1] for basis in bases.values()])[:-1]
    effects: Mapping[str, np.ndarray] = {
        name: bases[name] @ part for name, part in zip(bases, np.split(slopes, edges), strict=True)
    }

    def value(members: list[str]) -> float:
        if not (members := [name for name in members if name in bases]):
            return 0.0
        linked = plan.correlations.linked_to(members)
        rest = gains - sum(effect for name, effect in effects.items() if name not in linked)
        pairs = [
            (one, other)
            for two in combinations(members, 2)
            for one in leading[two[0]].T
            for other in leading[two[1]].T
        ]
        own = np.hstack([*(bases[name] for name in members), *_products(pairs, len(gains))])
        expected = gains.mean(0) + _fitted(own, rest)
        partial = value_of_information(np.vstack([np.zeros(len(gains)), expected.T]))
        return min(partial, value_of_information(benefit))

    return {name: value(members) for name, members in sets.items()}
