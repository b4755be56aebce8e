"""What the fitted data covered, for starting a prediction and for warning of one beyond them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, matmul, namespace
from jaxmarkov.model.observed_shares import ObservedShares
from jaxmarkov.model.rows import with_intercept

# The ridge on standardised slopes, which only matters where a state is all but absent.
_RIDGE = 0.01
# At this size over a clock's range, the ridge smooths the bends that few rows support.
_BEND = 0.5
BENDS = 7
_AT_ONCE = 4096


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
        entrants_by_age: The table that corrects ``first_states``, and ``prevalence_by_age`` the
            one for ``prevalence``.
        weight_unit: What any sampling weights were divided by. Older saved fits lack it.
    """

    entry_times: tuple[int, ...]
    follow_up: int
    last_time: int
    ranges: dict[str, tuple[float, ...]]
    at_entry: dict[str, tuple[float, ...]]
    first_states: np.ndarray | None = None
    prevalence: np.ndarray | None = None
    knots: dict[str, tuple[float, ...]] = field(default_factory=dict)
    entrants_by_age: ObservedShares | None = None
    prevalence_by_age: ObservedShares | None = None
    weight_unit: float | None = None

    @property
    def _is_corrected(self) -> bool:
        """Both regressions are corrected or neither, so that they agree where their rows do."""
        tables = filter(None, [self.entrants_by_age, self.prevalence_by_age])
        return any(table.shows_misfit for table in tables)

    def states_at_entry(self, design: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """(members, S) for entrants with a standardised design, and the variables behind it."""
        assert self.first_states is not None
        shares, table = shares_at(self.first_states, design), self.entrants_by_age
        return table.corrected(shares, values) if table and self._is_corrected else shares

    def states_by_age(
        self, design: np.ndarray, values: Mapping[str, np.ndarray], *, is_raw: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The same for the living at any row, and how many subjects each member's rest on."""
        assert self.prevalence is not None
        shares = shares_at(self.prevalence, with_bends(design, self.knots, values))
        if (table := self.prevalence_by_age) is None:
            return shares, None
        if is_raw:
            return table.raw(values, len(design))
        shares = table.corrected(shares, values) if self._is_corrected else shares
        return shares, table.subjects(values, len(design), BENDS)


def with_bends(
    design: np.ndarray, knots: Mapping[str, tuple[float, ...]], values: Mapping[str, Any]
) -> np.ndarray:
    """A design with a linear spline of each clock: straight risks make a curved prevalence."""
    bends = [
        _BEND
        * np.maximum(np.reshape(values[name], (-1, 1)) - clock_knots[:-1], 0)
        / (clock_knots[-1] - clock_knots[0])
        for name, clock_knots in knots.items()
    ]
    return np.hstack([design, *bends])


def shares_at(coefficients: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(patterns, S) under a multinomial logit."""
    # NumPy is slow to reduce a short last axis, so the states come first.
    effects = coefficients[0][:, None] + matmul(coefficients[1:].T, design.T)
    odds = namespace(effects).exp(effects - effects.max(0))
    return (odds / odds.sum(0)).T  # type: ignore[no-any-return]


def in_parts(patterns: np.ndarray) -> list[np.ndarray]:
    """As many at a time as stay within the processor's cache."""
    return np.array_split(patterns, len(patterns) // _AT_ONCE + 1)


def fit_shares(counts: np.ndarray, design_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The coefficients for counts (patterns, S). A state that is never seen gets no share.

    ``design_of`` gives the design of some patterns, so that a large one is never held whole.
    """
    used, seen = np.flatnonzero(counts.any(1)), np.asarray(counts.any(0))
    parts, terms = in_parts(used), design_of(used[:1]).shape[1]
    fitted, ridge = np.zeros((1 + terms, seen.sum())), np.r_[1e-9, np.full(terms, _RIDGE)]
    fitted[0] = np.log(counts.sum(0)[seen])

    def sums(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design, seen_counts = design_of(part), counts[part].T[seen]
        columns, shares = with_intercept(design).T.copy(), shares_at(fitted, design).T
        expected = shares * seen_counts.sum(0)
        bends = [(columns * variance) @ columns.T for variance in expected * (1 - shares)]
        return columns @ (seen_counts - expected).T, np.array(bends)

    # Each state takes its own Newton step, at half length so that together they cannot overshoot.
    for _ in range(200):
        gradient, bends = map(sum, zip(*map(sums, parts), strict=True))
        gradient, bends = gradient - ridge[:, None] * fitted, bends + np.diag(ridge + 1e-6)
        step = np.linalg.solve(bends, gradient.T[..., None])[..., 0].T / 2
        fitted += step / max(np.abs(step).max(), 1)
        if (step * gradient).sum() < 1e-9:
            break
    coefficients = np.zeros((1 + terms, len(seen)))
    coefficients[0], coefficients[:, seen] = -1e6, fitted
    return coefficients
