"""From a cohort's rows to the steps of the likelihood, and to the runs of cycles in each.

For one subject the likelihood is ``initial' D_0 (G_1 D_1) (G_2 D_2) ... 1``. A step is one
bracket: the cycles ``G`` since the last row, and the evidence ``D`` of its own row.

A model of rates divides each cycle into many ``substeps``. The engine counts those as its cycles.
"""

from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort

ANY_STATE = 0
"""The first of the masks, which rules nothing out."""


class Pool(NamedTuple):
    """Which subjects have which units, and how many times."""

    unit: np.ndarray
    subject: np.ndarray
    times: np.ndarray | int


class Spans(NamedTuple):
    """Stretches of cycles, each under one pattern of covariates.

    Attributes:
        during: The mask of the states in which each cycle but the last can begin.
        last: The same for the last cycle. Under a visit process, both say how the cycles end.
    """

    pattern: np.ndarray
    start: np.ndarray
    end: np.ndarray
    during: np.ndarray
    last: np.ndarray

    def take(self, chosen: np.ndarray) -> "Spans":
        return Spans(*(part[chosen] for part in self))

    def distinct(self, cuts: np.ndarray) -> tuple["Spans", np.ndarray]:
        """The spans that have different matrices, in order of pattern, and each span's number."""
        shift = self.start
        if len(cuts):
            # A span within one interval may as well begin where the interval does.
            interval = np.searchsorted(cuts, self.start, "right")
            within = self.end <= np.append(cuts, self.end.max())[interval]
            shift = within * (self.start - np.append(self.start.min(), cuts)[interval])
        start, length = self.start - shift, self.end - self.start
        example, number = pooled(self.pattern, start, length, self.during, self.last)
        return self._replace(start=start, end=start + length).take(example), number


class Runs(NamedTuple):
    """The parts of spans in which one matrix holds, in order. Every span has at least one.

    Attributes:
        elapsed: The whole cycles since its span began, by which the clocks have advanced.
    """

    span: np.ndarray
    pattern: np.ndarray
    start: np.ndarray
    cycles: np.ndarray
    interval: np.ndarray
    mask: np.ndarray
    elapsed: np.ndarray

    @classmethod
    def of(cls, spans: Spans, model: Model, *, by_cycle: bool = False) -> "Runs":
        """With clocks the matrix changes ``by_cycle``: at each whole one since its span began."""
        cuts, length = model.step_cuts, model.substeps
        final = np.maximum(spans.end - (spans.last != spans.during), spans.start)
        inner = np.clip(cuts, spans.start[:, None], final[:, None])
        edges = np.column_stack([spans.start, inner, final, spans.end])
        cycles = np.diff(edges)
        kept = cycles > 0
        kept[:, 0] |= spans.start == spans.end
        span, part = np.nonzero(kept)
        start = edges[span, part]
        mask = np.where(part > len(cuts), spans.last[span], spans.during[span])
        cycles = cycles[kept]
        if by_cycle:
            before, end = start - spans.start[span], start + cycles
            copies = (before + np.maximum(cycles, 1) - 1) // length - before // length + 1
            span, mask, start, end = (np.repeat(a, copies) for a in (span, mask, start, end))
            ticks = spans.start[span] + length * ranges(before // length, copies)
            start = np.maximum(start, ticks)
            cycles = np.minimum(end, ticks + length) - start
        interval = np.searchsorted(cuts, start, "right")
        elapsed = (start - spans.start[span]) // length
        return cls(span, spans.pattern[span], start, cycles, interval, mask, elapsed)


def spans_of(cohort: Cohort, model: Model, rows: np.ndarray) -> tuple[Spans, np.ndarray]:
    """The span that ends at each of some rows, and the masks (masks, S) that spans refer to.

    Where every change is recorded, each cycle begins in the state last recorded. The cycle of an
    exact entry begins outside the state that is entered.
    """
    histories, behind = cohort.histories, states_behind(cohort, model)
    during = last = np.full(len(rows), ANY_STATE)
    masks = behind[:0]
    if cohort.endings is not None:
        last = cohort.endings[rows]
    elif cohort.changes:
        masks, during = behind, 1 + histories.state[rows - 1]
        last = during
    elif (entered := cohort.entered[rows]).any():
        labels = np.flatnonzero(cohort.exact)
        masks, last = ~behind[labels], entered * (1 + labels.searchsorted(histories.state[rows]))
    pattern = cohort.covariates.pattern[rows - 1] * model.varies
    spans = Spans(pattern, histories.steps[rows - 1], histories.steps[rows], during, last)
    return spans, np.vstack([np.ones(len(model.states), bool), masks])[:, model.parent]


def states_behind(cohort: Cohort, model: Model) -> np.ndarray:
    """(labels, S) the states that each recorded label can stand for."""
    if model.observation is None:
        return np.eye(len(cohort.histories.labels), dtype=bool)
    return model.observation.shows.T


class Evidence(NamedTuple):
    """The distinct observations.

    Attributes:
        possible: (observations, S) the states that each leaves open.
        seen: For each outcome, its part of each observation: values, or a mask of labels.
        pattern: Each one's covariates, or None on a device, where each has its own row of them.
    """

    possible: Tensor
    seen: tuple[Tensor, ...]
    pattern: Tensor

    def take(self, chosen: np.ndarray) -> "Evidence":
        seen = tuple(part[chosen] for part in self.seen)
        return Evidence(self.possible[chosen], seen, self.pattern[chosen])

    def with_a_blank(self) -> "Evidence":
        """With a last observation that says nothing."""
        count = len(self.pattern)
        seen = (np.insert(part, count, part.dtype == bool or np.nan, axis=0) for part in self.seen)
        possible = np.insert(self.possible, count, True, axis=0)
        return Evidence(possible, tuple(seen), np.append(self.pattern, self.pattern[0]))


def evidence_of(cohort: Cohort, model: Model) -> tuple[Evidence, np.ndarray]:
    """The distinct observations, and each row's number among them."""
    rows = cohort.histories
    if not isinstance(cohort, HiddenCohort):
        possible = rows.sets @ states_behind(cohort, model)
        return Evidence(possible, (), np.zeros(len(possible), int)), rows.state
    spec, possible = cohort.observation, cohort.possible()
    has_terms = any(outcome.terms.any() for outcome in model.outcomes)
    pattern = cohort.covariates.pattern * has_terms
    parts = [cohort.label if column is None else cohort.of(column) for column in spec.columns]
    columns = (column for part in parts for column in np.atleast_2d(part.T))
    codes = (c if c.dtype.kind == "i" else np.unique(c, return_inverse=True)[1] for c in columns)
    example, number = pooled(*np.packbits(possible, axis=1).T.astype(int), pattern, *codes)
    seen = []
    for part, kind, column, levels in zip(
        parts, spec.kinds, spec.columns, spec.levels, strict=True
    ):
        values = part[example]
        if column is None:
            values = rows.sets[values]
        elif kind == "categorical":
            values = np.isnan(values)[:, None] | (values[:, None] == np.arange(len(levels)))
        seen.append(values)
    return Evidence(possible[example], tuple(seen), pattern[example]), number


class Steps(NamedTuple):
    """Sequences of steps. The first step of each opens it, and has no span.

    Attributes:
        row: The row whose evidence each step has.
        operator: Its span or, where it ``opens``, the pattern of its initial distribution.
    """

    row: np.ndarray
    opens: np.ndarray
    operator: np.ndarray
    evidence: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Steps":
        return Steps(*(part[chosen] for part in self))

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(np.flatnonzero(self.opens), append=len(self.opens))


class StepSequences(NamedTuple):
    """Steps, with the tables that they point to."""

    steps: Steps
    spans: Spans
    masks: np.ndarray
    evidence: Evidence

    @classmethod
    def of(cls, cohort: Cohort, model: Model, *, whole: bool) -> "StepSequences":
        """Unless they are to be ``whole``, histories break at known states, so that more pool."""
        rows, (evidence, observation) = cohort.histories, evidence_of(cohort, model)
        later, opening = np.flatnonzero(~rows.first), rows.first
        if not whole and model.opening is None and not model.substates:
            opening = rows.known & ~rows.last
        spans, masks = spans_of(cohort, model, later)
        spans, span = spans.distinct(model.step_cuts) if len(later) else (spans, later)
        row, opens = np.nonzero(np.column_stack([~rows.first, opening]))
        has_terms = model.opening is not None and model.opening.link is not None
        operator = cohort.covariates.pattern[row] * has_terms
        operator[opens == 0] = span
        return cls(Steps(row, opens == 1, operator, observation[row]), spans, masks, evidence)


def _scrambled(values: np.ndarray) -> np.ndarray:
    for multiplier in (0x9E3779B97F4A7C15, 0xD1342543DE82EF95, 0xDA942042E4DD58B5):
        values = (values ^ (values >> np.uint64(31))) * np.uint64(multiplier) + np.uint64(1)
    return values ^ (values >> np.uint64(29))


def distinct_sequences(opens: np.ndarray, *codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An example of each distinct sequence, and every sequence's number among them.

    Sequences are told apart by a 128-bit hash of their steps.
    """
    starts = np.flatnonzero(opens)
    place = (np.arange(len(opens)) - starts[np.cumsum(opens) - 1]).astype(np.uint64)
    step = _scrambled(_scrambled(pooled(*codes)[1].astype(np.uint64)) ^ place)
    halves = [np.add.reduceat(part, starts) for part in (step, _scrambled(step))]
    return pooled(*(np.unique(half, return_inverse=True)[1] for half in halves))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """``start, start + 1, ...`` for each length in turn."""
    return np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())


def in_lanes(lengths: np.ndarray, width: int) -> np.ndarray:
    """(steps, lanes) the position of the step in each place, or -1 for padding.

    Sequences are dealt longest first, back and forth, so that the lanes end close together.
    """
    order = np.argsort(-lengths, kind="stable")
    dealt = np.append(order, np.full(-len(order) % width, -1)).reshape(-1, width)
    dealt[1::2] = dealt[1::2, ::-1]
    sizes = np.where(dealt < 0, 0, lengths[dealt]).T
    used = np.arange(sizes.sum(1).max()) < sizes.sum(1)[:, None]
    places = np.full(used.shape, -1)
    places[used] = ranges((lengths.cumsum() - lengths)[dealt.T.ravel()], sizes.ravel())
    return np.ascontiguousarray(places.T)
