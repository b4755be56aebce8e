"""A cohort as the units whose log-likelihoods add up, before they are laid out for a device.

Nothing here needs JAX, so the size of a problem can decide whether JAX is worth importing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmarkov.engine.stays import Stays, stays_of, timed_states
from jaxmarkov.engine.steps import (
    ANY_STATE,
    Evidence,
    Pool,
    Spans,
    distinct_sequences,
    evidence_of,
    ranges,
    spans_of,
)
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort

GOES_ON = -1
"""In ``Moves.opens``, a step that carries on from the one before it."""


def narrow(numbers: np.ndarray) -> np.ndarray:
    """Whole numbers in half the memory. The limits on rows and cycles keep them small enough."""
    return numbers.astype(np.int32)


def from_earliest(steps: np.ndarray, model: Model) -> np.ndarray:
    """Times or cuts as the device counts them. Those far beyond the data act alike."""
    return narrow(np.clip(steps - model.earliest * model.substeps, -(2**30), 2**30))


class Groups(NamedTuple):
    """Subjects who share a random effect.

    Attributes:
        owner: Each subject's group.
        within: Each subject's weight in its group.
    """

    owner: np.ndarray
    within: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, model: Model) -> "Groups | None":
        """None unless the model has a random effect by group."""
        if model.random is None or model.random.by is None:
            return None
        owner = cohort.groups(model.random.by, "--random-by")[1]
        within = cohort.histories.subject_weights
        if cohort.histories.surveyed:
            # Uneven weights add noise to a group's total, which would pass for a random effect. So
            # they sum to the group's effective size (Pfeffermann and others, 1998), and the group's
            # own weight makes up the rest.
            within = within * (np.bincount(owner, within) / np.bincount(owner, within**2))[owner]
        return cls(owner, within)

    @property
    def size(self) -> int:
        """How many groups there are."""
        return int(self.owner.max()) + 1

    def weights(self, of_subjects: np.ndarray) -> np.ndarray:
        """A group counts as many times as its members' weights have been multiplied."""
        return np.bincount(self.owner, of_subjects) / np.bincount(self.owner, self.within)


def steady_terms(cohort: Cohort, model: Model) -> tuple[int, ...]:
    """The columns of the design that are constant wherever one factor of the likelihood reaches."""
    rows = cohort.histories
    is_paired = replace(model, visits=None).is_markov and rows.known.all()
    is_constant = is_paired or (rows.first | rows.last | cohort.keeps_covariates).all()
    is_grouped = model.random is not None and model.random.by is not None
    intercepts = model.transitions.entries[model.transitions.entries >= 0]
    is_tied = len(np.unique(intercepts)) < len(intercepts)
    if is_grouped or is_tied or not is_constant:
        return ()
    return tuple(np.setdiff1d(np.flatnonzero(~model.design.timed), model.design.moving).tolist())


class Moves(NamedTuple):
    """Steps, each of which is a span of cycles and then the evidence of a row.

    Attributes:
        begins: Whether it is the first of its unit.
        opens: ``GOES_ON``, or the recorded state from which a history starts with this step. For
            hidden states it is 0, and the step has no cycles.
        span: Its place among the distinct spans.
        evidence: Its place among the distinct observations.
        pattern: The covariates for initial states, classes and emissions, where they have any.
    """

    begins: np.ndarray
    opens: np.ndarray
    span: np.ndarray
    evidence: np.ndarray
    pattern: np.ndarray

    def take(self, chosen: np.ndarray) -> "Moves":
        return Moves(*(part[chosen] for part in self))


def has_row_terms(model: Model) -> bool:
    """Whether the initial distribution or an emission depends on covariates."""
    parts = [*model.outcomes, *filter(None, [model.opening])]
    return any(part.terms.any() for part in parts)


@dataclass(frozen=True, eq=False)
class Units:
    """Each unit is a whole subject, or else a distinct stretch of history that subjects share.

    Attributes:
        masks: (masks, rows) what the spans' ``during`` and ``last`` refer to.
        cohort: The source of the covariates, or None for a count table.
        pool: Which subjects have which units, unless units are subjects.
        stays: Those of each step, if the moves depend on the time in a state.
    """

    moves: Moves
    spans: Spans
    masks: np.ndarray
    evidence: Evidence
    cohort: Cohort | None = None
    pool: Pool | None = None
    groups: Groups | None = None
    stays: Stays | None = None

    @classmethod
    def of_subjects(cls, cohort: Cohort, model: Model, *, predicts: bool = False) -> "Units":
        """One unit for each subject, in order.

        If it ``predicts``, every row has a step, which allows all that the earlier rows allow.
        """
        groups, cohort = (
            Groups.of(cohort, model),
            cohort if predicts else cohort.without_idle_rows(),
        )
        rows, is_hidden = cohort.histories, model.opening is not None
        # A recorded first state needs no step of its own, unless it is the subject's only row.
        row = np.flatnonzero(~rows.first | rows.last | is_hidden | predicts)
        is_first = rows.first[row]
        before = row - ~is_first
        spans, masks = spans_of(cohort, model, row)
        start = from_earliest(rows.steps[before], model) * bool(model.cuts)
        spans = Spans(
            np.where(is_first, 0, spans.pattern),
            start,
            start + rows.steps[row] - rows.steps[before],
            np.where(is_first, ANY_STATE, spans.during),
            np.where(is_first, ANY_STATE, spans.last),
        )
        example, span = pooled(spans.pattern, start, spans.end - start, spans.during, spans.last)
        begins = np.diff(rows.owner[row], prepend=-1) > 0
        if is_hidden:
            opens = np.where(begins, 0, GOES_ON)
        else:
            forgets = rows.known[before] & (not model.substates)
            if model.is_timed and not cohort.changes:
                forgets &= ~(rows.sets @ timed_states(model))[rows.state[before]]
            restarts = begins | forgets
            opens = np.where(restarts, rows.state[before], GOES_ON)
        pattern = cohort.covariates.pattern[row] * has_row_terms(model)
        if model.membership is not None and model.membership.link is not None:
            pattern = np.where(begins, cohort.covariates.pattern[before], pattern)
        evidence, observation = evidence_of(cohort, model)
        moves = Moves(begins, opens, span, observation[row], pattern)
        moves, spans = Moves(begins, *map(narrow, moves[1:])), spans.take(example)
        units = cls(moves, Spans(*map(narrow, spans)), masks, evidence, cohort, None, groups)
        if not model.is_timed:
            return units
        possible = evidence.possible[observation]
        ends = possible[before], possible[row] | predicts
        stays = stays_of(cohort, model, (before, row), opens != GOES_ON, ends)
        return replace(units, stays=Stays(*map(narrow, stays[:-1]), stays.is_sealed))  # type: ignore[call-arg]

    @classmethod
    def distinct(cls, cohort: Cohort, model: Model) -> "Units":
        """As few units as will do, with those that share their matrices next to each other."""
        units = cls.of_subjects(cohort, model)
        moves, stays = units.moves, units.stays
        if units.groups is not None:
            return units
        subject = moves.begins.cumsum() - 1
        if model.membership is None and model.random is None:
            moves = moves._replace(begins=moves.opens != GOES_ON)
        first = np.flatnonzero(moves.begins)
        example = unit = np.arange(len(first))
        # Where most spans are distinct, so are most units, and finding the rest is not worth it.
        if len(units.spans.start) < len(first) / 2:
            example, unit = distinct_sequences(moves.begins, *moves[1:], *(stays or ()))
            latest = np.append(first[1:], len(subject))[example] - 1
            order = np.argsort(units.spans.pattern[moves.span[latest]], kind="stable")
            example, unit = example[order], np.argsort(order)[unit]
            lengths = np.diff(first, append=len(subject))
            steps = ranges(first[example], lengths[example])
            moves, stays = moves.take(steps), stays and stays.take(steps)
        # With weights by wave all states are known, so each unit is the move from one row.
        times = cohort.histories.factors_from(np.flatnonzero(~cohort.histories.last))
        pool = Pool(narrow(unit), narrow(subject[first]), times)
        return replace(units, moves=moves, pool=pool, stays=stays)

    @classmethod
    def of_cells(cls, gaps: np.ndarray, cells: tuple[np.ndarray, ...], states: int) -> "Units":
        """One unit for each of some cells of count tables, given as table, origin and end."""
        (table, origin, end), zero = cells, 0 * gaps
        return cls(
            Moves(np.ones(len(table), bool), origin, table, end, 0 * table),
            Spans(zero, zero, gaps, zero, zero),
            np.ones((1, states), bool),
            Evidence(np.eye(states, dtype=bool), (), np.zeros(states, int)),
        )

    @property
    def count(self) -> int:
        """How many weights the likelihood takes: one for each unit, or for each group."""
        return int(self.moves.begins.sum()) if self.groups is None else self.groups.size

    @property
    def cycles(self) -> np.ndarray:
        """Those of each step."""
        return np.asarray((self.spans.end - self.spans.start)[self.moves.span])

    @property
    def ticks(self) -> np.ndarray:
        """How many the host takes for each step of a timed model."""
        assert self.stays is not None
        assert self.cohort is not None
        at_once = self.stays.is_sealed & (not self.cohort.covariates.design.ticking)
        return np.where(at_once, 1, np.maximum(self.cycles, 1))

    @property
    def design(self) -> np.ndarray:
        """(patterns, terms), standardised."""
        return np.zeros((1, 0)) if self.cohort is None else self.cohort.design

    def weights(self, of_subjects: np.ndarray) -> np.ndarray:
        """Those that the likelihood takes, from the subjects'."""
        if self.groups is not None:
            return self.groups.weights(of_subjects)
        if self.pool is None:
            return of_subjects
        return np.bincount(self.pool.unit, of_subjects[self.pool.subject] * self.pool.times)
