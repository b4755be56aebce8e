"""What a fit expects of the very subjects that it was fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmarkov.engine.steps import distinct_sequences, ranges
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.members import Members
from jaxmarkov.results.course.starting import StartingCohort

# When a stage begins that a member does not have.
_NEVER = 2**40


@dataclass(frozen=True, eq=False)
class Fitted:
    """A cohort under a model at a point."""

    cohort: Cohort
    model: Model
    point: np.ndarray

    @property
    def cuts(self) -> tuple[int, ...]:
        return self.model.cuts

    @property
    def terminal(self) -> np.ndarray:
        """The labels that end a history."""
        spec = self.model.observation
        return self.model.absorbing if spec is None else spec.terminal

    @property
    def is_markov(self) -> bool:
        """Whether the recorded states are those of a Markov chain."""
        return self.model.is_markov

    @property
    def has_clocks(self) -> bool:
        return bool(self.cohort.covariates.design.ticking)

    @cached_property
    def matrices(self) -> np.ndarray:
        """(intervals, patterns, S, S)."""
        return self.model.chain(self.point, self.cohort.covariates.values)

    def later(self, pattern: np.ndarray, cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same so many cycles after some patterns, and the place of each among them."""
        advanced = self.cohort.covariates.later(pattern, cycles)
        return self.model.chain(self.point, advanced.values), advanced.pattern

    @cached_property
    def origin(self) -> int:
        return int(self.cohort.histories.time.min())

    @cached_property
    def steps(self) -> int:
        return int(self.cohort.histories.time.max()) - self.origin

    @cached_property
    def interval(self) -> np.ndarray:
        """That of each step from the origin."""
        return np.searchsorted(self.cuts, self.origin + np.arange(self.steps), "right")

    def _course(
        self, turns: np.ndarray, counts: np.ndarray, start: np.ndarray, weights: np.ndarray
    ) -> Course:
        """Of members who take the covariates of so many of some rows, each in turn."""
        rows, covariates, first = (
            self.cohort.histories,
            self.cohort.covariates,
            counts.cumsum() - counts,
        )
        place = ranges(0 * counts, counts), np.repeat(np.arange(len(counts)), counts)
        pattern, since = np.zeros((2, counts.max(), len(counts)), int) + np.array(
            [[[0]], [[_NEVER]]]
        )
        pattern[place], since[place] = covariates.pattern[turns], rows.time[turns] - start[place[1]]
        members = Members.recorded(covariates, pattern, since, start, weights)
        if self.model.is_timed:
            durations = rows.durations[turns[first]] + 0 * since
            members = replace(members, values=members.values | {STATE_TIME: durations})
        states = None
        if self.model.opening is None:
            states = np.eye(len(self.model.states))[rows.state[turns[first]]]
        return Course.at(StartingCohort(self.model, members, 0 * start, states), self.point)

    def flows(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(steps, S) the chosen subjects expected in each state before each step, and after it.

        Each starts from its first row and follows its own covariates, keeping the last ones.
        """
        rows = self.cohort.histories
        is_turn = rows.first | (~rows.last & ~self.cohort.keeps_covariates)
        turns = np.flatnonzero(is_turn & chosen[rows.owner])
        opens, pattern = rows.first[turns], self.cohort.covariates.pattern[turns]
        example, unit = distinct_sequences(
            opens, rows.time[turns], pattern, rows.state[turns] * opens
        )
        first = np.flatnonzero(opens)
        counts = np.diff(first, append=len(turns))[example]
        weights, start = np.bincount(unit, rows.weight[turns[opens]]), self.origin + 0 * counts
        course = self._course(turns[ranges(first[example], counts)], counts, start, weights)
        before, after = course.staggered(self.steps)
        return before[0, 0], after[0, 0]

    def hazard(self, chosen: np.ndarray) -> np.ndarray:
        """(steps,) the chance of absorption among the chosen who have entered and survived."""
        before, after = (part @ self.model.living for part in self.flows(chosen))
        return np.clip(
            1 - np.divide(after, before, out=np.ones_like(after), where=before > 0), 0, 1
        )

    def over_gaps(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(pairs, S) the distribution at each row of ``ends``, from the state at ``begins``."""
        rows, counts = self.cohort.histories, ends - begins
        turns, cycles = ranges(begins, counts), rows.time[ends] - rows.time[begins]
        since = rows.time[turns] - np.repeat(rows.time[begins] * (not self.cuts), counts)
        given = self.cohort.covariates.pattern[turns], rows.state[turns], np.repeat(cycles, counts)
        example, pair = distinct_sequences(ranges(0 * counts, counts) == 0, since, *given)
        # Blocks of like gaps end together.
        order = np.argsort(cycles[example], kind="stable")
        example, pair = example[order], np.argsort(order)[pair]
        begins, counts = begins[example], counts[example]
        course = self._course(ranges(begins, counts), counts, rows.time[begins], 1.0 + 0 * counts)
        return replace(course, is_by_member=True).at_end(cycles[example])[0, pair, 0]
