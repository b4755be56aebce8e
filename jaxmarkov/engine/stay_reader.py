"""How histories are scored on the host where the moves depend on an unknown time in a state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmarkov.engine.operators import Operators
from jaxmarkov.engine.readers import (
    Scorer,
    by_row_and_class,
    by_state,
    evidence_at,
    openings_at,
    weighted_sum,
)
from jaxmarkov.engine.stays import UNTIMED, Places
from jaxmarkov.engine.steps import Evidence, Runs, Spans, ranges
from jaxmarkov.engine.units import GOES_ON, Units
from jaxmarkov.maths.kernels.arrays import Tensor, add_at, log, look_up
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.maths.kernels.products import IDENTITY
from jaxmarkov.maths.kernels.stay_passes import (
    FLOATS,
    LOGS,
    Algebra,
    Forward,
    Trellis,
    backward,
    forward,
)
from jaxmarkov.model.spec import Model

# What has underflowed can only come to matter in a history whose terms multiply to less than this.
_SAFE_LOG = -600.0
_TINY = 1e-300


class Ticks(NamedTuple):
    """The cycles of some histories in order of time.

    A step without cycles has one idle tick. A sealed step has one for all its cycles under one
    matrix, unless another clock runs.

    Attributes:
        lane: Each one's history, counted from the longest.
        step: Its step, among those of the units.
        ends_step: Whether it is that step's last, which has the evidence.
        duration: Which cycle of the opening stay comes first, or 1 if that does not matter.
        ageing: Over how many durations of that stay it runs.
        slot: As in ``Stays``, for this cycle.
    """

    lane: np.ndarray
    step: np.ndarray
    ends_step: np.ndarray
    cycles: np.ndarray
    duration: np.ndarray
    ageing: np.ndarray
    slot: np.ndarray


class Passed(NamedTuple):
    """A forward pass at some points.

    Attributes:
        shifts: (ticks, batch) the logarithms that were left out of the evidence.
        densities: (rows, observations, batch) the evidence's other factor, as the algebra has it.
    """

    algebra: Algebra
    trellis: Trellis
    forward: Forward
    shifts: Tensor
    densities: Tensor

    @property
    def log_terms(self) -> Tensor:
        return self.algebra.logs(self.forward.terms) + self.shifts


def _in_ticks(runs: Runs, is_whole: np.ndarray) -> Runs:
    """With a run for each cycle, except in the spans that stay whole."""
    copies = np.where(is_whole[runs.span], 1, np.maximum(runs.cycles, 1))
    runs, later = Runs(*(np.repeat(part, copies) for part in runs)), ranges(0 * copies, copies)
    cycles = np.where(is_whole[runs.span], runs.cycles, np.minimum(runs.cycles, 1))
    return runs._replace(start=runs.start + later, cycles=cycles, elapsed=runs.elapsed + later)


def _table_of(
    units: Units, model: Model, runs: Runs, ticks: Ticks, window: int
) -> tuple[Operators, np.ndarray, np.ndarray]:
    """The matrices that the ticks need, with consecutive entries for consecutive durations.

    Also gives each tick's entry for its opening stay, and that for a duration of 0 in its window.
    """
    assert units.cohort is not None
    later = units.cohort.covariates.later(runs.pattern, runs.elapsed)
    example, kind = pooled(later.pattern, runs.interval, runs.mask)
    kinds = np.r_[kind, kind + len(example)]
    least = np.r_[ticks.duration, np.maximum(ticks.slot - window + 1, 1)]
    oldest = np.maximum(ticks.slot, 1) + np.maximum(ticks.cycles - 1, 0)
    most = np.r_[ticks.duration + ticks.ageing - 1, oldest * (window > 0)]
    low, high = np.full(2 * len(example), least.max()), np.zeros(2 * len(example), int)
    np.minimum.at(low, kinds, least)
    np.maximum.at(high, kinds, most)
    counts = np.maximum(high - low + 1, 0)
    run, durations = np.repeat(np.tile(example, 2), counts), ranges(low, counts)
    distinct, number = pooled(later.pattern[run], durations)
    design = model.design.at_durations(
        later.values[later.pattern[run[distinct]]], durations[distinct]
    )
    spans = Spans(number, runs.start[run], runs.start[run] + 1, runs.mask[run], runs.mask[run])
    origins = (counts.cumsum() - counts - low)[kinds].reshape(2, -1)
    operators = Operators.of(spans, units.masks, model.standardised(design), model)
    return operators, origins[0] + ticks.duration, origins[1]


@dataclass(frozen=True, eq=False)
class StayReader:
    """Each unit is a history, which is followed cycle by cycle.

    Attributes:
        unit: Each lane's.
        entries: The table's entry for each span of the operators, and then the identity.
        opening_span: Each tick's span for its opening stay.
        window_span: Its span for a stay in the window, less that stay's duration.
        observation: Its row of ``evidence``, whose last row says nothing.
        opens: Each lane's first state, or the row of ``design`` for its hidden first state.
    """

    places: Places
    ticks: Ticks
    unit: np.ndarray
    entries: np.ndarray
    opening_span: np.ndarray
    window_span: np.ndarray
    observation: np.ndarray
    evidence: Evidence
    design: np.ndarray
    opens: np.ndarray

    @classmethod
    def of(cls, units: Units, model: Model, steps: np.ndarray) -> tuple[Operators, "StayReader"]:
        """For the steps of some whole histories."""
        assert units.stays is not None
        moves, stays = units.moves.take(steps), units.stays.take(steps)
        spans, origin = units.spans.take(moves.span), model.earliest * model.substeps
        spans = spans._replace(start=spans.start + origin, end=spans.end + origin)
        runs = _in_ticks(Runs.of(spans, model), stays.is_sealed & (not model.design.ticking))
        is_opening = moves.opens != GOES_ON
        lengths = np.bincount((is_opening.cumsum() - 1)[runs.span])
        unit, time = np.argsort(-lengths, kind="stable"), ranges(0 * lengths, lengths)
        lane = np.repeat(np.argsort(unit), lengths)
        order, ends_step = np.lexsort((lane, time)), np.diff(runs.span, append=-1) != 0
        runs = Runs(*(part[order] for part in runs))
        first = stays.duration[runs.span]
        ticks = Ticks(
            lane[order],
            steps[runs.span],
            ends_step[order],
            runs.cycles,
            np.where(first == UNTIMED, 1, first + runs.elapsed),
            np.where(first == UNTIMED, 1, np.maximum(runs.cycles, 1)),
            stays.slot[runs.span] + runs.elapsed,
        )
        window = int(stays.window.max())
        operators, opening_span, window_span = _table_of(units, model, runs, ticks, window)

        observations, observation = np.unique(moves.evidence, return_inverse=True)
        evidence = units.evidence.take(observations).with_a_blank()
        patterns = np.r_[evidence.pattern, moves.pattern[is_opening][unit]]
        used, row = np.unique(patterns, return_inverse=True)
        return operators, cls(
            Places(model, window),
            ticks,
            unit,
            np.append(operators.entry, IDENTITY),
            opening_span,
            window_span,
            np.where(ticks.ends_step, observation[runs.span], len(observations)),
            evidence._replace(pattern=row[: len(evidence.pattern)]),
            units.design[used],
            moves.opens[is_opening][unit] if model.opening is None else row[-len(unit) :],
        )

    @property
    def size(self) -> int:
        """Roughly the numbers that one point needs."""
        return len(self.ticks.lane) * len(self.places.row) * (len(self.places.model.parent) + 2)

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.append(np.flatnonzero(self.ticks.lane == 0), len(self.ticks.lane))

    @cached_property
    def _targets(self) -> np.ndarray:
        return self.places.targets(self.ticks.slot)

    def _table_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """(ticks,) for the opening stays, and (window x ticks,) for the others."""
        durations = np.maximum(self.ticks.slot - np.arange(self.places.window)[:, None], 1)
        opening, later = (
            self.entries[np.where(self.ticks.cycles == 1, span, -1)]
            for span in (self.opening_span, self.window_span + durations)
        )
        return opening, later.ravel()

    @cached_property
    def _long_ticks(self) -> np.ndarray:
        """Those of several cycles. They begin as idle ticks, and then get their chances to stay."""
        return np.flatnonzero(self.ticks.cycles > 1)

    def _long_spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(places, long ticks) the first span and the end of each, among ``_staying``; and how
        many times those spans are passed."""
        ticks, slot = Ticks(*(a[self._long_ticks] for a in self.ticks)), self.places.slot[:, None]
        later = self.window_span[self._long_ticks] + np.maximum(ticks.slot - slot, 1)
        first = np.where(slot < 0, self.opening_span[self._long_ticks], later)
        first = first + self.places.row[:, None] * len(self.entries)
        lengths = np.where(slot < 0, ticks.ageing, ticks.cycles)
        return first, first + lengths, (ticks.cycles / lengths)[..., None]

    def _staying(self, table: Tensor) -> Tensor:
        """(rows, spans + 1, batch) the chance of staying, kept above zero."""
        rows = np.arange(len(table))
        return look_up(table[rows, rows], self.entries) + _TINY

    def _moves(self, table: Tensor, algebra: Algebra) -> tuple[Tensor, Tensor]:
        """The ``stays`` and the ``exits`` of a trellis."""
        places, (opening, later), size = self.places, self._table_entries(), len(table)
        plain, table = table, algebra.of(table)
        exits = np.empty((len(places.row), size, len(opening), table.shape[3]), table.dtype)
        exits[:size] = look_up(table, opening)
        for number, row in enumerate(places.entered):
            window = exits[size + number * places.window :][: places.window]
            by_column = look_up(table[row], later).reshape(size, len(window), *exits.shape[2:])
            window[:] = by_column.swapaxes(0, 1)
        staying = np.arange(len(exits)), places.row
        stays = exits[staying]
        exits[staying] = algebra.zero
        if len(self._long_ticks):
            logs, (first, end, times) = log(self._staying(plain)), self._long_spans()
            before = (logs.cumsum(1) - logs).reshape(-1, logs.shape[2])
            stays[:, self._long_ticks] = algebra.of_logs((before[end] - before[first]) * times)
        return stays, exits

    def _openings(self, model: Model, points: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """(rows, lanes, classes x batch), and the pull-back to the points."""
        if model.opening is None:
            first = np.eye(len(model.states))[:, self.opens, None] + 0 * points[:1].sum(0)
            return by_row_and_class(model, first, model.entering.T), lambda _: 0 * points
        first, pull_back = openings_at(model, self.design[self.opens], points)
        return by_row_and_class(model, first, model.entering.T), lambda gradient: pull_back(
            by_state(model, gradient, model.entering.T)
        )

    def passed(
        self, model: Model, table: Tensor, points: Tensor, algebra: Algebra = FLOATS
    ) -> Passed:
        """The forward pass. If floats may have underflowed, it is repeated in logarithms."""
        factors, logs, _ = evidence_at(model, self.evidence, self.design, points)
        factors[:, -1] = 1
        logs = 0 * factors if logs is None else logs
        shifts = np.where(factors.real > 0, logs.real, -np.inf).max(0)
        shifts = np.where(np.isfinite(shifts), shifts, 0)
        relative = np.where((logs.real - shifts > 200) & (algebra is FLOATS), 200, logs - shifts)
        densities = algebra.of_logs(by_row_and_class(model, relative))
        evidence = algebra.times(algebra.of(by_row_and_class(model, factors)), densities)
        opening = np.full((len(self.places.row), len(self.unit), table.shape[3]), algebra.zero)
        opening = opening.astype(table.dtype)
        opening[: len(table)] = algebra.of(self._openings(model, points)[0])
        trellis = Trellis(
            self._edges,
            self._targets,
            opening,
            *self._moves(table, algebra),
            look_up(evidence, self.observation)[self.places.row],
        )
        sums = forward(algebra, trellis)
        if algebra is FLOATS and not (self._by_unit(np.log(sums.terms.real)) > _SAFE_LOG).all():
            return self.passed(model, table, points, LOGS)
        shifts = np.tile(shifts, model.classes)[self.observation]
        return Passed(algebra, trellis, sums, shifts, densities)

    def _by_unit(self, terms: Tensor) -> Tensor:
        sums = np.zeros((len(self.unit), terms.shape[1]), terms.dtype)
        return add_at(sums, self.unit[self.ticks.lane], terms)

    def by_row(self, algebra: Algebra, values: Tensor) -> Tensor:
        """From (places, ...) to the total of each row's."""
        size, entered = len(self.places.model.parent), self.places.entered
        sums = values[:size].copy()
        if len(entered):
            windows = algebra.total(values[size:].reshape(len(entered), -1, *sums.shape[1:]), 1)
            sums[entered] = algebra.total(np.array([sums[entered], windows]), 0)
        return sums

    def _for_table(self, passed: Passed, gains: Tensor, weights: Tensor, like: Tensor) -> Tensor:
        """``gains`` are those of each place just before each tick's evidence."""
        algebra, places, (opening, later) = passed.algebra, self.places, self._table_entries()
        before, size = passed.forward.before, len(like)
        entering = gains[self._targets, np.arange(len(opening))]
        for_moves = algebra.times(before[:, None], entering)
        for_moves[np.arange(len(before)), places.row] = algebra.times(before, gains)
        for_moves = _weighted(algebra, for_moves, weights)
        for_table = add_at(np.zeros(like.shape, like.dtype), opening, for_moves[:size])
        for number, row in enumerate(places.entered):
            window = for_moves[size + number * places.window :][: places.window]
            add_at(for_table[row], later, window.swapaxes(0, 1))
        if len(chosen := self._long_ticks):
            (first, end, times), staying = self._long_spans(), self._staying(like)
            shares = algebra.times(before[:, chosen], passed.trellis.stays[:, chosen])
            shares = algebra.times(shares, gains[:, chosen])
            shares = _weighted(algebra, shares, weights[chosen]) * times
            changes = np.zeros((size * len(self.entries), like.shape[3]), like.dtype)
            add_at(add_at(changes, first.ravel(), shares), end.ravel(), -shares)
            for row, for_spans in enumerate(changes.reshape(staying.shape).cumsum(1) / staying):
                add_at(for_table[row, row], self.entries, for_spans)
        return for_table

    def scorer(self, model: Model, table: Tensor, points: Tensor) -> Scorer:
        passed = self.passed(model, table, points)
        algebra, logs = passed.algebra, self._by_unit(passed.log_terms)

        def weighted(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            by_lane = weights[self.unit]
            by_tick, seen = by_lane[self.ticks.lane], np.flatnonzero(self.ticks.ends_step)
            after, at_opening = backward(algebra, passed.trellis, passed.forward.terms)
            gains = algebra.times(after, passed.trellis.evidence)
            for_points = self._openings(model, points)[1](
                _weighted(algebra, at_opening[: len(table)], by_lane)
            )
            if model.outcomes:
                joint = algebra.times(passed.forward.predicted[:, seen], after[:, seen])
                densities = look_up(passed.densities, self.observation[seen])
                joint = algebra.times(self.by_row(algebra, joint), densities)
                for_evidence = add_at(
                    np.zeros(passed.densities.shape, table.dtype),
                    self.observation[seen],
                    _weighted(algebra, joint, by_tick[seen]),
                )
                pull_back = evidence_at(model, self.evidence, self.design, points)[2]
                for_points = for_points + pull_back(by_state(model, for_evidence))
            for_table = self._for_table(passed, gains, by_tick, table)
            return weighted_sum(weights.real, logs.real), for_table, for_points

        return Scorer(lambda: logs, weighted)


def _weighted(algebra: Algebra, gains: Tensor, weights: Tensor) -> Tensor:
    """As floats. A gain too large for those lies behind a probability that is zero as a float."""
    values = algebra.plain(gains) * weights
    return values if algebra is FLOATS else np.where(np.isfinite(values), values, 0)
