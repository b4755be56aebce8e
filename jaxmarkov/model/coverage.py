"""What the fitted data covered, for starting a prediction and for warning of one beyond them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmarkov.kernels.arrays import matmul, namespace
from jaxmarkov.model.rows import with_intercept

# The ridge on standardised slopes, which only matters where a state is all but absent.
_RIDGE = 0.01
# At this size over a clock's range, the ridge smooths the bends that few rows support.
_BEND = 0.5
BENDS = 7


@dataclass(frozen=True, eq=False)
class Coverage:
    """Ranges are the least and the greatest value.

    Attributes:
        entry_times: The range of the times of first rows.
        follow_up: The longest history in cycles, and ``last_time`` the latest time.
        ranges: That of each numeric variable.
        at_entry: For each clock, its least, mean and greatest value at first rows.
        first_states: (1 + terms, S) a multinomial logit of the first state on the standardised
            design, if states are recorded.
        prevalence: The same for the state of the living at any row, on ``with_bends``.
        knots: For each clock, where the log odds of prevalence may bend, and its last value.
    """

    entry_times: tuple[int, ...]
    follow_up: int
    last_time: int
    ranges: dict[str, tuple[float, ...]]
    at_entry: dict[str, tuple[float, ...]]
    first_states: np.ndarray | None = None
    prevalence: np.ndarray | None = None
    knots: dict[str, tuple[float, ...]] = field(default_factory=dict)


def with_bends(
    design: np.ndarray, knots: Mapping[str, tuple[float, ...]], values: Mapping[str, Any]
) -> np.ndarray:
    """A design with a linear spline of each clock: straight risks make a curved prevalence."""
    bends = [
        _BEND * np.maximum(np.reshape(values[name], (-1, 1)) - own[:-1], 0) / (own[-1] - own[0])
        for name, own in knots.items()
    ]
    return np.hstack([design, *bends])


def shares_at(coefficients: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(patterns, S) under a multinomial logit."""
    # NumPy is slow to reduce a short last axis, so the states come first.
    effects = coefficients[0][:, None] + matmul(coefficients[1:].T, design.T)
    odds = namespace(effects).exp(effects - effects.max(0))
    return (odds / odds.sum(0)).T  # type: ignore[no-any-return]


def fit_shares(counts: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The coefficients for counts (patterns, S). A state that is never seen gets no share."""
    used, seen = counts.any(1), np.asarray(counts.any(0))
    counts, design, rows = counts[used][:, seen], design[used], with_intercept(design[used])
    fitted = np.zeros((rows.shape[1], seen.sum()))
    fitted[0], ridge = np.log(counts.sum(0)), np.r_[1e-9, np.full(design.shape[1], _RIDGE)]
    observed, totals, columns = rows.T @ counts, counts.sum(1), rows.T.copy()
    # Each state takes its own Newton step, at half length so that together they cannot overshoot.
    for _ in range(200):
        shares = shares_at(fitted, design).T
        expected = shares * totals
        gradient = observed - columns @ expected.T - ridge[:, None] * fitted
        bends = np.stack([(columns * variance) @ rows for variance in expected * (1 - shares)])
        bends += np.diag(ridge + 1e-6)
        step = np.linalg.solve(bends, gradient.T[..., None])[..., 0].T / 2
        fitted += step / max(np.abs(step).max(), 1)
        if (step * gradient).sum() < 1e-9:
            break
    coefficients = np.zeros((rows.shape[1], len(seen)))
    coefficients[0], coefficients[:, seen] = -1e6, fitted
    return coefficients
