"""Which stays a subject can be in, where the moves depend on the time in a state.

A history's vector has a place for each row of the matrix, which holds the stay that was under way
when the history opened. Each timed row that can be entered also has a *window* of places, one for
each cycle in which the records allow an entry. Nothing shifts: a place's stay grows older by
itself. In a progressive model the window is one gap long, however long the stays are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort

UNTIMED = 0
"""In ``Stays.duration``, a history that opens in a state whose moves do not depend on it."""


class Stays(NamedTuple):
    """For each step of some histories.

    Attributes:
        duration: Which cycle of the opening stay the step's first cycle is, or ``UNTIMED``.
        slot: The place in the window of a stay that is entered in that cycle. It can lie outside.
        window: How many places the history needs.
        is_sealed: Whether the records show that the subject stayed in one row throughout.
    """

    duration: np.ndarray
    slot: np.ndarray
    window: np.ndarray
    is_sealed: np.ndarray

    def take(self, chosen: np.ndarray) -> "Stays":
        return Stays(*(part[chosen] for part in self))


@dataclass(frozen=True, eq=False)
class Places:
    """The places of a vector whose windows have so many each."""

    model: Model
    window: int

    @cached_property
    def entered(self) -> np.ndarray:
        """The rows that have a window."""
        moves = self.model.structure.reachable(1) & ~np.eye(len(self.model.states), dtype=bool)
        has_window = (
            self.model.timed & np.asarray(moves.any(0))[self.model.parent] & (self.window > 0)
        )
        return np.flatnonzero(has_window)

    @cached_property
    def row(self) -> np.ndarray:
        """(places,) each one's row of the matrix."""
        return np.r_[np.arange(len(self.model.parent)), np.repeat(self.entered, self.window)]

    @cached_property
    def slot(self) -> np.ndarray:
        """(places,) each one's place in its window, or -1."""
        in_windows = np.tile(np.arange(self.window), len(self.entered))
        return np.r_[np.full(len(self.model.parent), -1), in_windows]

    def targets(self, slot: np.ndarray) -> np.ndarray:
        """(rows, cycles) the place of those who enter each row, in cycles with these slots.

        Outside the window the next record rules an entry out, or else starts a new history. So any
        place of the row will do.
        """
        size = len(self.model.parent)
        targets = np.repeat(np.arange(size)[:, None], len(slot), axis=1)
        first = size + self.window * np.arange(len(self.entered))[:, None]
        is_inside = (slot >= 0) & (slot < self.window)
        targets[self.entered] = np.where(is_inside, first + slot, self.entered[:, None])
        return targets


def timed_states(model: Model) -> np.ndarray:
    """(S,) those whose moves depend on the time in them."""
    return np.asarray(model.timed @ model.members > 0)


def _leads_through(cohort: Cohort, entered: np.ndarray) -> np.ndarray:
    """(S, S) whether some path from one state to another enters one of some states."""
    stay = np.eye(len(entered), dtype=bool)
    moves = cohort.possible_moves.reachable(1) & ~stay
    reach = np.linalg.matrix_power(moves | stay, len(stay))
    return np.asarray(reach @ (moves & entered) @ reach)


def stays_of(
    cohort: Cohort,
    model: Model,
    rows: tuple[np.ndarray, np.ndarray],
    opens: np.ndarray,
    possible: tuple[np.ndarray, np.ndarray],
) -> Stays:
    """For steps that go from some rows to others, and of which some open a history.

    ``possible`` has the states (steps, S) that are left open before each step, and after it.
    """
    histories, (before, after) = cohort.histories, rows
    if cohort.changes:
        duration = histories.durations[before] * timed_states(model)[histories.state[before]]
        return Stays(duration, 0 * duration, 0 * duration, duration < 0)
    history, first = opens.cumsum() - 1, np.flatnonzero(opens)
    start = histories.time[before] - histories.time[before[first]][history]
    end = start + histories.time[after] - histories.time[before]
    can_enter = ((possible[0] @ _leads_through(cohort, timed_states(model))) & possible[1]).any(1)
    can_enter &= end > start
    latest = np.maximum.reduceat(end * can_enter, first)
    earliest = np.minimum.reduceat(np.where(can_enter, start, latest[history]), first)
    is_timed = (possible[0][first] @ timed_states(model))[history]
    duration = (histories.durations[before[first]][history] + start) * is_timed
    can_return = np.diag(_leads_through(cohort, np.ones(len(model.states), bool)))
    either = possible[0] | possible[1]
    is_sealed = (either.sum(1) == 1) & (either @ (~can_return & (model.members.sum(0) == 1)))
    return Stays(duration, start - earliest[history], (latest - earliest)[history], is_sealed)


def design_in_stays(
    cohort: Cohort, model: Model, pattern: np.ndarray, elapsed: np.ndarray, durations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As ``Cohort.design_later``, for cycles whose places in their stays are known."""
    later = cohort.covariates.later(pattern, elapsed)
    example, number = pooled(later.pattern, durations)
    rows = model.design.at_durations(later.values[later.pattern[example]], durations[example])
    return model.standardised(rows), number
