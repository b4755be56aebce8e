"""The one way to carry a cohort forward, with its members and the draws side by side.

Arrays end in the axes (classes, members, lanes). A lane is one point at one node of any random
effect. Rows are the model's states and substates, with those that can be left first. Nothing is
added up over any of these here. The arrays may be NumPy's or JAX's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.maths.kernels.arrays import Tensor, is_traced, matmul, namespace, product, scan
from jaxmarkov.maths.kernels.exponential import over_steps
from jaxmarkov.model.rows import MatrixCells, like_cells
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.cycles import MAX_CYCLES
from jaxmarkov.results.course.members import Members
from jaxmarkov.results.course.treatments import TreatmentEffect, Waning, with_ratios

NOBODY = 1e-12
"""A smaller share of a cohort counts as nobody."""
COMPILED_STRETCH = 128
"""The cycles that a compiled program takes in one call."""

# The probabilities that are made at one time, which should stay within the processor's cache.
_NUMBERS = 2**17
_SHORTEST_STRETCH, _LONGEST_STRETCH = 32, 4096
_MOST_LANES = 4096
# A lane with a share for each duration counts as one more for so many cycles, within limits.
_CYCLES_OF_A_LANE, _FOR_DURATIONS = 64, (4, 64)


class Rules(NamedTuple):
    """How a question changes the chain.

    Attributes:
        stops: States that are taken as absorbing.
        is_one_stay: Whether those who leave their state leave the cohort.
        is_strict: Whether a lane whose moves add up to more than 1 becomes NaN. If not, they are
            scaled down to 1, which keeps an interval's far end finite.
    """

    stops: np.ndarray | None = None
    is_one_stay: bool = False
    treatments: tuple[TreatmentEffect, ...] = ()
    waning: Waning | None = None
    is_strict: bool = False


AS_FITTED = Rules()


class Circumstances(NamedTuple):
    """What some cycles' moves depend on, besides the points. A first axis of 1 serves them all.

    Attributes:
        design: (cycles, members, terms) on the user's scale.
        times: (cycles, members) on the axis of the cuts, if there are any.
        is_idle: (cycles, members) where a member does not move, if there is such a place.
        ratios: (cycles, lanes or 1) for each treatment, or None while it is off.
    """

    cycles: Tensor
    design: Tensor
    times: Tensor | None
    is_idle: Tensor | None
    ratios: tuple[Tensor | None, ...]

    def in_cycle(self, number: Tensor) -> "Circumstances":
        """Those of one of the cycles alone."""

        def of(part: Tensor | None) -> Tensor | None:
            if part is None or len(part) == 1:
                return part
            return namespace(part, number).asarray(part)[number][None]

        return Circumstances(*map(of, self[:-1]), tuple(map(of, self.ratios)))  # type: ignore[call-arg, arg-type]


class Stretch(NamedTuple):
    """Some consecutive cycles.

    Attributes:
        first: (rows, origins, ...) the shares before them.
        after: (cycles, rows, origins, ...) the shares after each.
        moves: (cycles, living rows, rows, ...). A compiled stretch has them only on request.
        is_invalid: (cycles, living rows, ...) where they exceed 1 while anyone is left.
        timed_flows: The ``flows`` in place of the moves, if those depend on the time in a state.
        by_duration: In that case, the shares after the last cycle, with their durations.
    """

    cycles: Tensor
    first: Tensor
    after: Tensor
    moves: Tensor
    is_invalid: Tensor | None
    timed_flows: Tensor | None = None
    by_duration: Tensor | None = None

    @property
    def last(self) -> Tensor:
        """The shares to carry on from."""
        return self.after[-1] if self.by_duration is None else self.by_duration

    @property
    def before(self) -> Tensor:
        """The shares before each cycle."""
        return namespace(self.after).concatenate([self.first[None], self.after[:-1]])

    @property
    def flows(self) -> Tensor:
        """(cycles, living rows, rows, origins, ...) the share that makes each move."""
        if self.timed_flows is not None:
            return self.timed_flows
        return self.before[:, : self.moves.shape[1], None] * self.moves[:, :, :, None]


class Earned(NamedTuple):
    """Weighted sums over some cycles.

    Attributes:
        in_states: (rewards, rows, origins, ...) of the shares before each cycle.
        on_moves: (rewards, living rows, rows, origins, ...) of the flows, if any are wanted.
        last: (rows, origins, ...) the shares after the cycles.
    """

    in_states: Tensor
    on_moves: Tensor | None
    last: Tensor


Weights = tuple[Tensor, Tensor | None]
"""(rewards, cycles) for being in a state as each cycle starts, and for a move during it, if any."""


class Compiled(Protocol):
    """Faster forms of the methods of ``Lanes`` with these names, for NumPy's arrays."""

    def through(self, lanes: "Lanes", now: Tensor, given: Circumstances) -> Stretch: ...

    def earning(
        self, lanes: "Lanes", now: Tensor, given: Circumstances, weights: Weights
    ) -> Earned: ...


def _pushed(shares: Tensor, moves: Tensor) -> Tensor:
    """(rows, origins, ...) after one cycle, from shares (living rows, origins, ...)."""
    return product(shares.swapaxes(0, 1), moves).swapaxes(0, 1)


def lanes_at_once(model: Model, cycles: int | None = None) -> int:
    """How many pairs of a member and a lane make one block, for so many cycles or for ever."""
    durations = np.clip(
        (MAX_CYCLES if cycles is None else cycles) // _CYCLES_OF_A_LANE, *_FOR_DURATIONS
    )
    numbers = len(model.parent) ** 2 * model.classes * (int(durations) if model.is_timed else 1)
    return int(np.clip(_NUMBERS // (4 * numbers), 16, _MOST_LANES))


@dataclass(frozen=True, eq=False)
class Lanes:
    """Some members under some points.

    Attributes:
        points: (lanes, entries), already shifted by any random effect.
        cuts: (lanes, cuts).
        draw: (lanes,) which of a question's points each lane belongs to.
        compiled: What takes the cycles in NumPy's place, if the question is large enough.
    """

    model: Model
    members: Members
    points: Tensor
    cuts: np.ndarray
    draw: np.ndarray
    rules: Rules = AS_FITTED
    compiled: Compiled | None = None

    @cached_property
    def _has_ended(self) -> np.ndarray:
        stops = False if self.rules.stops is None else self.rules.stops
        return np.asarray((self.model.absorbing | stops)[self.model.parent])

    @cached_property
    def order(self) -> np.ndarray:
        """The model's row in each place."""
        return np.argsort(self._has_ended, kind="stable")

    @cached_property
    def living(self) -> int:
        """How many rows can be left."""
        return int((~self._has_ended).sum())

    @property
    def state_of(self) -> np.ndarray:
        return np.asarray(self.model.parent[self.order])

    @property
    def leaves(self) -> np.ndarray:
        """(living rows, rows) the moves that are a change of state."""
        return np.asarray(self.state_of[: self.living, None] != self.state_of)

    @property
    def is_traced(self) -> bool:
        return is_traced(self.points) or self.members.is_traced

    @property
    def longest_run(self) -> int:
        """The most cycles for which the clocks run without a horizon."""
        return MAX_CYCLES

    def reordered(self, shares: Tensor, *, back: bool = False) -> Tensor:
        """Shares in the order of these lanes, from the model's order or ``back`` to it."""
        blocks = shares.reshape(-1, len(self.order), *shares.shape[1:])
        return blocks[:, np.argsort(self.order) if back else self.order].reshape(shares.shape)

    def by_row(self, shares: Tensor) -> Tensor:
        """The shares of the rows, whatever the time spent in them."""
        return shares

    @cached_property
    def _cells(self) -> MatrixCells:
        return MatrixCells(self.order[: self.living, None], self.order[None])

    def cycles_until_steady(self) -> int:
        """After so many, no cut or change of covariates is to come. A traced start counts as 0."""
        start = 0 if is_traced(self.members.start) else int(self.members.start.min())
        cycles = max(int(self.cuts.max(initial=start)) - start, int(self.members.since.max()))
        if cycles > MAX_CYCLES:
            raise InputError(
                f"The last cut is more than {MAX_CYCLES:,} cycles after time {start}. Give a later "
                f"--start, such as {self.model.earliest}."
            )
        return cycles

    def _in_intervals(self, design: Tensor, intervals: range) -> Tensor:
        """(living rows, rows, intervals, times, ...) the moves at (times, members, terms)."""
        model, (times, members, terms) = self.model, design.shape
        rows, design = model.transitions, design.reshape(times * members, terms)
        regimes = np.add.outer(np.arange(model.classes) * (len(model.cuts) + 1), intervals).ravel()
        xp = namespace(self.points, design)
        if model.substeps > 1 and not model.has_rates:
            moves = model.matrices(self.points, design).transpose(3, 4, 1, 2, 0)[self._cells]
            moves = moves[:, :, regimes]
        elif self.living:
            rows = rows.in_regimes(regimes)
            rows = rows.at_cells(self._cells)
            moves = rows.probabilities(rows.predictors(self.points.T, model.standardised(design)))
        else:
            moves = np.zeros((0, len(self.order), 1, 1, 1))
        shape = self.living, len(self.order), model.classes, len(intervals)
        moves = xp.broadcast_to(moves, (*shape[:2], len(regimes), len(design), len(self.points)))
        moves = moves.reshape(*shape, times, members, len(self.points))
        return xp.moveaxis(moves, 2, 4)

    def _fitted(self, design: Tensor, times: Tensor | None) -> Tensor:
        """(living rows, rows, times or 1, ...) each under the interval that it falls in."""
        if times is None:
            return self._in_intervals(design, range(1))[:, :, 0]
        interval = (times[:, None, :, None, None] >= self.cuts).sum(-1)
        needed = range(len(self.model.cuts) + 1)
        if not is_traced(interval):
            needed = range(interval.min(), interval.max() + 1)
        by_interval = self._in_intervals(design, needed)
        moves = by_interval[:, :, 0]
        for place, number in enumerate(needed[1:], 1):
            moves = namespace(by_interval, interval).where(
                interval >= number, by_interval[:, :, place], moves
            )
        return moves

    def circumstances(
        self, cycles: np.ndarray, spans: tuple[Tensor, Tensor] | None = None
    ) -> Circumstances:
        """At cycles (times, members or 1). Outside a member's span its covariates stand still."""
        at, is_idle = cycles, None
        if spans is not None:
            xp, is_idle = namespace(*spans), (cycles < spans[0]) | (cycles >= spans[1])
            at = xp.maximum(xp.minimum(cycles, spans[1] - 1), spans[0])
            is_idle = is_idle if is_traced(is_idle) or is_idle.any() else None
        times = self.members.start + at if self.model.cuts else None
        ratios = tuple(effect.ratios(at[:, 0], self.draw) for effect in self.rules.treatments)
        waning = self.rules.waning
        design = (
            self.members.design_at(at) if waning is None else waning.design_at(self.members, at)
        )
        return Circumstances(cycles[:, 0], design, times, is_idle, ratios)

    def moves(self, cycles: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """Those at cycles (times, members or 1), and the rows that are not probabilities.

        They are (living rows, rows, times, ...), with one time if they are the same at all.
        """
        return self.moves_under(self.circumstances(cycles))

    def _treated(self, moves: Tensor, effect: TreatmentEffect, ratios: Tensor) -> Tensor:
        treated = effect.moves[np.ix_(self.state_of[: self.living], self.state_of)]
        return with_ratios(moves, self.leaves, treated, effect.kind, ratios[:, None, None])

    def _over_a_cycle(self, step: Tensor) -> Tensor:
        """From one step of a model of rates. Where one stay is followed, its first exit counts."""
        if not self.rules.is_one_stay:
            return over_steps(step, self.model.substeps)
        xp, within = namespace(step), self.kept(step)
        apart = xp.concatenate([within[:, : self.living], step - within], axis=1)
        stays, exits = xp.split(over_steps(apart, self.model.substeps), [self.living], axis=1)
        return exits + xp.concatenate([stays, 0 * exits[:, self.living :]], axis=1)

    def _across_cuts(self, step: Tensor, given: Circumstances) -> Tensor:
        """The same for cycles that begin between whole times, and so may have a cut within them."""
        assert given.times is not None
        whole, stays = np.ceil(given.times), like_cells(np.eye(*step.shape[:2]), step)
        share, later = (whole - given.times)[:, None, :, None], self._fitted(given.design, whole)
        first = self._over_a_cycle(stays + share * (step - stays))
        second = self._over_a_cycle(stays + (1 - share) * (later - stays))
        has_ended = like_cells(np.arange(step.shape[1])[None] >= self.living, step)
        return product(first[:, : self.living], second) + first * has_ended

    def moves_under(self, given: Circumstances) -> tuple[Tensor, Tensor | None]:
        model, moves, is_invalid = self.model, self._fitted(given.design, given.times), None
        xp = namespace(moves)
        if model.transitions.is_constrained:
            floor = like_cells(model.transitions.base[self._cells], moves)
            is_invalid = ~(moves >= floor - 1e-12).all(1)
            moves = xp.maximum(moves, 0)
            moves = moves / moves.sum(1, keepdims=True)
        # A hazard ratio acts on rates themselves, and so on all that they lead to within a cycle.
        on_rates = {"hazard_ratio"} if model.has_rates else set()
        treatments = list(zip(self.rules.treatments, given.ratios, strict=True))
        for effect, ratios in treatments:
            if ratios is not None and effect.kind in on_rates:
                moves = self._treated(moves, effect, ratios)
        if given.times is not None and given.times.dtype.kind == "f":
            moves = self._across_cuts(moves, given)
        elif model.has_rates:
            moves = self._over_a_cycle(moves)
        for effect, ratios in treatments:
            if ratios is not None and effect.kind not in on_rates:
                moves = self._treated(moves, effect, ratios)
                is_invalid = (moves < -1e-9).any(1) | (is_invalid is not None and is_invalid)
        if model.design.background is not None:
            risk = given.design[:, None, :, -1, None]
            moves = model.with_background(moves, risk, self._cells)[0]
        if given.is_idle is not None:
            is_idle, stays = given.is_idle[:, None, :, None], np.eye(*moves.shape[:2])
            moves = namespace(moves, is_idle).where(is_idle, like_cells(stays, moves), moves)
            is_invalid = None if is_invalid is None else is_invalid & ~is_idle
        return moves, is_invalid

    def kept(self, moves: Tensor) -> Tensor:
        """The moves (living rows, rows, ...) after which a subject is still followed."""
        return moves * like_cells(~self.leaves, moves) if self.rules.is_one_stay else moves

    def through(self, now: Tensor, given: Circumstances) -> Stretch:
        """Carry the shares (rows, origins, ...) through some cycles. This reads no members."""
        if self.compiled is not None:
            return self.compiled.through(self, now, given)
        living, (moves, is_invalid) = self.living, self.moves_under(given)
        xp = namespace(moves, now)

        def by_cycle(table: Tensor) -> Tensor:
            table = xp.moveaxis(table, 2, 0)
            return xp.broadcast_to(table, (len(given.cycles), *table.shape[1:]))

        def step(
            carry: tuple[Tensor], cycle_inputs: tuple[Tensor, ...]
        ) -> tuple[tuple[Tensor], tuple]:
            arrived = _pushed(carry[0], cycle_inputs[0])
            return (arrived[:living],), (arrived,)

        now = xp.asarray(now, xp.result_type(now, moves))
        (arrived,) = scan(step, (now[:living],), (by_cycle(self.kept(moves)),))[1]
        ended = now[living:] + arrived[:, living:].cumsum(0)
        after = xp.concatenate([arrived[:, :living], ended], axis=1)
        stretch = Stretch(given.cycles, now, after, by_cycle(moves), None)
        if is_invalid is None:
            return stretch
        is_followed = stretch.before[:, :living].sum((1, 2))[:, None] > NOBODY
        is_invalid = xp.moveaxis(is_invalid, 1, 0) & is_followed
        if self.rules.is_strict:
            after = after * xp.where(is_invalid.any((0, 1)), xp.nan, 1)
        return stretch._replace(after=after, is_invalid=is_invalid)

    def earning(self, now: Tensor, given: Circumstances, weights: Weights) -> Earned:
        """The same for sums alone. A member earns nothing while it is idle."""
        if self.compiled is not None:
            return self.compiled.earning(self, now, given, weights)
        stretch = self.through(now, given)

        def total(weights: Tensor, values: Tensor) -> Tensor:
            if given.is_idle is not None:
                values = values * ~given.is_idle.reshape(
                    len(values), *(1,) * (values.ndim - 3), -1, 1
                )
            if len(values) == 1:
                return weights.reshape(-1, *(1,) * (values.ndim - 1)) * values
            return matmul(weights, values.reshape(len(values), -1)).reshape(
                len(weights), *values.shape[1:]
            )

        on_moves = None if weights[1] is None else total(weights[1], stretch.flows)
        return Earned(total(weights[0], stretch.before), on_moves, stretch.last)

    def ahead(
        self, now: Tensor, cycles: range, spans: tuple[Tensor, Tensor] | None = None
    ) -> Iterator[Circumstances]:
        """Those of some cycles, in stretches that suit shares of this size.

        ``spans`` has each member's own first cycle and end. Outside them the member does not move.
        """
        first, most = cycles.start, _NUMBERS // max(self.living * self.by_row(now)[:, 0].size, 1)
        while first < cycles.stop:
            # Stretches grow slowly, so that little is computed after the last survivor.
            length = np.clip((first - cycles.start) // 4, _SHORTEST_STRETCH, _LONGEST_STRETCH)
            length = min(length, max(most, 1)) if self.compiled is None else COMPILED_STRETCH
            end = min(first + (len(cycles) if self.is_traced else length), cycles.stop)
            yield self.circumstances(np.arange(first, end)[:, None], spans)
            first = end

    def stretches(
        self, now: Tensor, cycles: range, spans: tuple[Tensor, Tensor] | None = None
    ) -> Iterator[Stretch]:
        """Carry the shares (rows, origins, ...) through all that is ``ahead``."""
        for given in self.ahead(now, cycles, spans):
            stretch = self.through(now, given)
            yield stretch
            now = stretch.last

    def _times_power(self, now: np.ndarray, cycle: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The shares after (members,) cycles like one of each member's, by repeated squaring."""
        moves, is_invalid = self.moves(cycle[None])
        if is_invalid is not None and self.rules.is_strict:
            now = np.where(is_invalid.any((0, 1)) & (lengths[:, None] > 0), np.nan, now)
        moves = self.kept(moves)[:, :, 0]
        stays = like_cells(np.eye(len(now))[self.living :], moves) * np.ones(moves.shape[2:])
        square = np.concatenate([moves, stays])
        for digit in range(int(lengths.max()).bit_length()):
            is_taken = (lengths[:, None] >> digit) & 1 > 0
            now = np.where(is_taken, _pushed(now, square), now)
            square = product(square, square)
        return now

    def after(self, now: Tensor, cycles: range, spans: tuple[Tensor, Tensor]) -> Tensor:
        """The shares at the end of ``stretches``. Steady risks need no step for each cycle."""
        members = self.members
        is_steady = not self.model.design.ticking and (self.cuts == self.cuts[0]).all()
        if self.is_traced or not is_steady or self.rules.treatments or self.rules.waning:
            for stretch in self.stretches(now, cycles, spans):
                now = stretch.after[-1]
            return now
        until_cuts = self.cuts[0][:, None] - members.start
        # A cut within a cycle gives that cycle a matrix of its own.
        changes = np.vstack([np.floor(until_cuts), np.ceil(until_cuts), members.since[1:]])
        changes = changes.astype(int)
        edges = np.vstack([spans[0], np.sort(np.clip(changes, *spans), axis=0), spans[1]])
        for first, lengths in zip(edges[:-1], np.diff(edges, axis=0), strict=True):
            now = self._times_power(now, first, lengths) if lengths.any() else now
        return now
