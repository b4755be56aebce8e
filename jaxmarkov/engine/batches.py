"""A cohort as batches of bounded size, in which equal sequences are pooled into one unit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxmarkov.engine.operators import MovingDesign, Operators
from jaxmarkov.engine.passes import Passes
from jaxmarkov.engine.readers import Pairs, StepReader
from jaxmarkov.engine.stay_reader import StayReader
from jaxmarkov.engine.stays import design_in_stays
from jaxmarkov.engine.steps import (
    ANY_STATE,
    Pool,
    Runs,
    Spans,
    Steps,
    StepSequences,
    distinct_sequences,
    in_lanes,
    ranges,
    spans_of,
)
from jaxmarkov.engine.units import GOES_ON, Units
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.maths.kernels.streams import Streams
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort

# The numbers in the matrices of one batch of pairs. More would overflow the processor's cache.
_PAIR_NUMBERS = 2**17
_MIXTURE_ROWS = 2**14
_MOST_OPERATORS = 4096
_MOST_STEPS = 2**15
_HOST_LANES = 512
# The probabilities in one batch of histories that are followed cycle by cycle.
_STAY_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class Batch:
    """Some units, with all that is needed to score them.

    Attributes:
        weighted: Which of the likelihood's weights are this batch's: those of its units or, in a
            mixture, those of its subjects.
        pool: In a mixture, the units of the batch's subjects.
        class_design: In a mixture, their covariates.
    """

    operators: Operators
    reader: Pairs | StepReader | StayReader
    weighted: slice
    pool: Pool | None = None
    class_design: np.ndarray | None = None

    @property
    def size(self) -> int:
        """Roughly the numbers that one point of one class needs."""
        return self.operators.plan.size * len(self.operators.masks) ** 2 + self.reader.size


def _parts(lengths: np.ndarray, keys: np.ndarray, most: float, most_keys: float) -> Iterator[slice]:
    """Consecutive groups, so that a part has few steps in all and few distinct keys among them."""
    ends, first = lengths.cumsum(), 0
    while first < len(lengths):
        begin, limit = ends[first] - lengths[first], int(min(most, len(keys)))
        if limit > most_keys:
            firsts = np.sort(np.unique(keys[begin : begin + limit], return_index=True)[1])
            limit = firsts[int(most_keys)] if len(firsts) > most_keys else limit
        last = max(int(np.searchsorted(ends, begin + limit, "right")), first + 1)
        yield slice(first, last)
        first = last


def _design(cohort: Cohort, model: Model) -> np.ndarray | MovingDesign:
    return cohort.design_later if model.varies and model.design.ticking else cohort.design


def _cost(spans: Spans, design: np.ndarray | MovingDesign, model: Model) -> int:
    """How many times larger a span's part of the table is for the clocks, which add products."""
    cycles = (spans.end - spans.start).mean() / model.substeps if callable(design) else 0
    return max(int(cycles / 2), 1)


def pair_batches(
    spans: Spans,
    cells: tuple[np.ndarray, np.ndarray, np.ndarray],
    context: tuple[np.ndarray, np.ndarray | MovingDesign, Model],
    *,
    split: bool = True,
) -> list[Batch]:
    """``cells`` has each unit's span, origin and end; ``context`` the masks, design and model."""
    (span, origin, end), size, batches = cells, context[0].shape[1], []
    most = max(_PAIR_NUMBERS // size**2, 256) // _cost(spans, *context[1:]) + 1 if split else np.inf
    for part in _parts(np.ones(len(span), int), span, most * size**2, most):
        used, local = np.unique(span[part], return_inverse=True)
        operators = Operators.of(spans.take(used), *context)
        cell = (origin[part] * size + end[part]) * operators.plan.size + operators.entry[local]
        batches.append(Batch(operators, Pairs(cell), part))
    return batches


def _pairs(cohort: Cohort, model: Model, *, split: bool) -> tuple[list[Batch], Pool]:
    """Where every change is recorded, the units are single cycles: stays, and then one move."""
    rows = cohort.histories
    later = np.flatnonzero(~rows.first)
    count: np.ndarray | int = 1
    spans, masks = spans_of(cohort, model, later)
    origin, end, design = rows.state[later - 1], rows.state[later], _design(cohort, model)
    if cohort.changes:
        by_cycle = callable(design) or model.is_timed
        runs = Runs.of(
            spans._replace(during=0 * later, last=0 * later + 1), model, by_cycle=by_cycle
        )
        pattern = runs.pattern
        if model.is_timed:
            durations = rows.durations[later - 1][runs.span] + runs.elapsed
            durations = np.where(model.timed[origin[runs.span]], durations, 1)
            design, pattern = design_in_stays(cohort, model, pattern, runs.elapsed, durations)
        elif callable(design):
            design, pattern = design(pattern, runs.elapsed)
        later, origin, count = later[runs.span], origin[runs.span], runs.cycles
        end, free = np.where(runs.mask, end[runs.span], origin), np.full(len(later), ANY_STATE)
        spans, masks = Spans(pattern, runs.start, runs.start + 1, free, free), masks[:1]
    spans, span = spans.distinct(model.step_cuts)
    example, unit = pooled(span, origin, end)
    cells = span[example], origin[example], end[example]
    batches = pair_batches(spans, cells, (masks, design, model), split=split)
    return batches, Pool(unit, rows.owner[later], count * rows.factors_from(later - 1))


def _history_reader(
    sequences: StepSequences, steps: Steps, design: np.ndarray
) -> tuple[StepReader, Spans]:
    """A reader for some steps that still lacks its table, and their spans."""
    lengths, operator = steps.lengths, np.zeros(len(steps.row), int)
    openings, operator[steps.opens] = np.unique(steps.operator[steps.opens], return_inverse=True)
    used, local = np.unique(steps.operator[~steps.opens], return_inverse=True)
    operator[~steps.opens] = len(openings) + local
    observations, evidence = np.unique(steps.evidence, return_inverse=True)
    table = sequences.evidence.take(observations).with_a_blank()
    patterns, pattern = np.unique(table.pattern, return_inverse=True)
    table = table._replace(pattern=pattern)
    width = min(max(len(operator) // lengths.max(), 1), _HOST_LANES)
    place = in_lanes(lengths, width)
    streams = Streams(
        np.append(operator, 0)[place], np.append(evidence, len(observations))[place], len(openings)
    )
    unit = np.append(steps.opens.cumsum() - 1, len(lengths))[place]
    passes, tables = Passes(streams), (design[openings], table, design[patterns])
    return StepReader(passes, unit, len(lengths), used, *tables), sequences.spans.take(used)


def _histories(cohort: Cohort, model: Model, *, split: bool) -> tuple[list[Batch], Pool]:
    sequences, design = StepSequences.of(cohort, model, whole=False), cohort.design
    steps, first = sequences.steps, np.flatnonzero(sequences.steps.opens)
    example, unit = distinct_sequences(steps.opens, steps.operator, steps.evidence)
    # Units with the same covariates go together, so that they share their matrices.
    order = np.argsort(cohort.covariates.pattern[steps.row[first[example]]], kind="stable")
    pool = Pool(np.argsort(order)[unit], cohort.histories.owner[steps.row[first]], 1)
    lengths = steps.lengths[example[order]]
    steps = steps.take(ranges(first[example[order]], lengths))
    # Long histories go together, since NumPy would spend its time between the steps of a few.
    most_steps = max(_MOST_STEPS, 128 * lengths.max())
    most_spans = max(_MOST_OPERATORS // _cost(sequences.spans, _design(cohort, model), model), 1)
    most = (most_steps, most_spans) if split else (np.inf, np.inf)
    edges, batches = np.append(0, lengths.cumsum()), []
    for part in _parts(lengths, np.where(steps.opens, ~steps.operator, steps.operator), *most):
        chosen = steps.take(slice(edges[part.start], edges[part.stop]))
        reader, spans = _history_reader(sequences, chosen, design)
        operators = Operators.of(spans, sequences.masks, _design(cohort, model), model)
        batches.append(Batch(operators, replace(reader, entry=operators.entry), part))
    return batches, pool


def stay_batches(units: Units, model: Model, *, split: bool) -> Iterator[tuple[Batch, np.ndarray]]:
    """Batches of a timed model's histories, each with its histories' numbers.

    Those with like windows go together, since a batch costs as much as its widest.
    """
    assert units.stays is not None
    first = np.flatnonzero(units.moves.opens != GOES_ON)
    steps, window = np.diff(first, append=len(units.cycles)), units.stays.window[first]
    ticks = np.add.reduceat(units.ticks, first)
    order, size = np.lexsort((ticks, np.ceil(2 * np.log2(window + 1)))), len(model.parent)
    numbers = ticks * (size + window * model.timed.sum()) * size
    # The histories without a window are many and cheap, so they do not join the others.
    starts = numbers[order].cumsum() - numbers[order]
    group = (starts // _STAY_NUMBERS + (window[order] > 0)) * split
    edges = np.flatnonzero(np.diff(group, prepend=-1, append=-1))
    for part in map(slice, edges[:-1], edges[1:]):
        chosen = order[part]
        yield (
            Batch(*StayReader.of(units, model, ranges(first[chosen], steps[chosen])), part),
            chosen,
        )


def _stays(cohort: Cohort, model: Model, *, split: bool) -> tuple[list[Batch], Pool]:
    units = Units.distinct(cohort, replace(model, membership=None, random=None))
    assert units.pool is not None
    batches, histories = zip(*stay_batches(units, model, split=split), strict=True)
    unit = np.argsort(np.concatenate(histories))[units.pool.unit]
    return list(batches), units.pool._replace(unit=unit)


def cohort_batches(
    cohort: Cohort, model: Model, *, shortcuts: bool = True
) -> tuple[list[Batch], Pool | None]:
    """The batches and, unless they are weighted by subject, the map from subjects to units."""

    def build(part: Cohort, *, split: bool) -> tuple[list[Batch], Pool]:
        if (
            shortcuts
            and model.observation is None
            and not model.substates
            and part.histories.known.all()
            and (part.changes or not model.is_timed)
        ):
            return _pairs(part, model, split=split)
        return (_stays if model.is_timed else _histories)(part, model, split=split)

    if model.membership is None:
        return build(cohort, split=True)
    # A mixture needs all of a subject's units together.
    rows, batches = cohort.histories, []
    edges = np.append(np.flatnonzero(rows.first), len(rows))
    gap = cohort.summary.gaps[1] + 1
    most = _MIXTURE_ROWS / (4 * gap if model.is_timed else gap if model.design.ticking else 1)
    for subjects in _parts(np.diff(edges), rows.owner, most, np.inf):
        part = cohort.take(np.arange(edges[subjects.start], edges[subjects.stop]))
        (batch,), pool = build(part, split=False)
        patterns = part.covariates.pattern[part.histories.first]
        design = part.design[patterns if model.membership.link else patterns[:1]]
        batches.append(replace(batch, weighted=subjects, pool=pool, class_design=design))
    return batches, None
