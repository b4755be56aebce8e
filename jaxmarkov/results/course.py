"""The course of a scenario at many points at once, up to a horizon or for ever."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.kernels.measures import propagate, time_in_states
from jaxmarkov.results.scenario import Scenario

# A smaller probability is what is left of a logarithm that ran off to minus infinity.
_NEVER = 1e-11


def discount_factor(discount: float, discount_cycles: float) -> float:
    """What is left of a value after one cycle, at a rate for every ``discount_cycles`` cycles."""
    if not (0 <= discount < 1 and 0 < discount_cycles < np.inf):
        raise InputError(
            f"--discount is {discount} for every {discount_cycles} cycles. Give a rate from 0 "
            "to below 1, such as 0.035, and a positive --discount-cycles."
        )
    if discount == 0 and discount_cycles != 1:
        notice("--discount-cycles has no effect without a --discount.")
    return float((1 + discount) ** (-1 / discount_cycles))


class Totals(NamedTuple):
    """(points, states) the cycles spent in each state, and the stays begun in it."""

    time: np.ndarray
    stays: np.ndarray


@dataclass(frozen=True, eq=False)
class Course:
    """States here are those of the chain: each substate in each latent class."""

    scenario: Scenario
    matrices: np.ndarray
    initial: np.ndarray
    cuts: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, points: np.ndarray, cuts: np.ndarray) -> "Course":
        return cls(scenario, scenario.matrices(points), scenario.initial(points), cuts)

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Course":
        return replace(self, matrices=change(self.matrices))

    def discounted(self, factor: float) -> "Course":
        """The course in which each cycle is worth ``factor`` times the one before."""
        return self.changed(lambda matrices: factor * matrices)

    def stopped_in(self, states: np.ndarray) -> "Course":
        """The course if some states were absorbing."""
        mask = states[self.scenario.model.state_of, None]
        return self.changed(lambda matrices: np.where(mask, np.eye(len(mask)), matrices))

    def occupancy(self, steps: int) -> np.ndarray:
        """(points, steps + 1, states)."""
        count, each, size, _ = self.matrices.shape
        schedule = self.scenario.schedule(steps, self.cuts) + each * np.arange(count)
        found = propagate(self.initial, self.matrices.reshape(-1, size, size), schedule)
        return found.swapaxes(0, 1)  # type: ignore[no-any-return]

    def totals(self, horizon: int | None) -> Totals:
        """Sums over the first ``horizon`` cycles, or over all; infinite where they diverge."""
        steps = self.scenario.steps_until_constant(self.cuts) if horizon is None else horizon
        occupancy, schedule = self.occupancy(steps), self.scenario.schedule(steps + 1, self.cuts)
        state = self.scenario.model.state_of
        leaves = state[:, None] != state
        moves = self.matrices * leaves
        time = np.zeros(moves.shape[:3])
        np.add.at(time, (np.arange(len(time))[:, None], schedule[:-1].T), occupancy[:, :-1])
        totals = Totals(time.sum(1), self.initial + np.einsum("pmi,pmij->pj", time, moves))
        if horizon is not None:
            return totals
        rest = _for_ever(
            occupancy[:, -1], self.matrices[np.arange(len(moves)), schedule[-1]], leaves
        )
        return Totals(totals.time + rest.time, totals.stays + rest.stays)

    def time(self, horizon: int | None, half_cycle: bool) -> np.ndarray:
        """(points, states) the cycles spent, counted at their starts or at both their ends."""
        at_starts = self.totals(horizon).time
        if not half_cycle:
            return at_starts
        at_ends = (at_starts if horizon is None else self.totals(horizon + 1).time) - self.initial
        return (at_starts + at_ends) / 2


def expected(
    compute: Callable[[Course, np.ndarray], np.ndarray],
    scenario: Scenario,
    points: np.ndarray,
    cuts: np.ndarray,
) -> np.ndarray:
    """What is computed from a scenario's course and its points, averaged over any random effect."""
    return scenario.averaged(lambda own: compute(Course.of(scenario, own, cuts), own), points)


def _for_ever(initial: np.ndarray, matrices: np.ndarray, leaves: np.ndarray) -> Totals:
    """Under one matrix. A state recurs if it can be regained from wherever it leads."""
    stay = np.eye(matrices.shape[-1], dtype=bool)
    reach = (matrices > _NEVER) | stay
    for _ in range(len(stay).bit_length()):
        reach = reach @ reach
    leaks = matrices.sum(-1) < 1 - _NEVER
    recurs = (reach <= reach.swapaxes(1, 2)).all(-1) & ~(reach & leaks[:, None]).any(-1)
    time = np.asarray(time_in_states(initial, matrices, recurs))
    endless = recurs & ((initial > 0)[..., None] & reach).any(1)
    stays = np.einsum("pi,pij->pj", time, matrices * leaves)
    circulates = endless & (reach & leaves).any(-1)
    return Totals(np.where(endless, np.inf, time), np.where(circulates, np.inf, stays))
