"""Carrying a cohort whose moves depend on the time in a state.

The shares then have a block of rows for each cycle of a stay: the first block is in its first
cycle, the next in its second, and so on. Only timed rows use the later blocks, and they shift by
one block in each cycle, so a cycle's cost is linear in the longest stay.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, is_traced, namespace, scan
from jaxmarkov.model.rows import MatrixCells, like_cells
from jaxmarkov.model.spec import Model
from jaxmarkov.results.course.carrying import NOBODY, Circumstances, Lanes, Stretch
from jaxmarkov.results.course.scenario import years_in_a_cycle

# Stays that hold less than this share of a cohort are no longer followed.
_NEGLIGIBLE = 1e-20
# Without a horizon the clocks stand still after so many cycles, or years if those take longer.
_LONGEST_RUN, _LONGEST_YEARS = 2400, 150
# The rest of a stay is summed cycle by cycle for so long, and then in blocks that grow by so much.
_FIRST_CYCLES, _EXACT_CYCLES, _GROWTH, _LAST_CYCLE = 512, 4096, 1.005, 1e9


def in_blocks(shares: Tensor, size: int) -> Tensor:
    """From (durations x rows, ...) to (durations, rows, ...)."""
    return shares.reshape(-1, size, *shares.shape[1:])


def padded(shares: Tensor, length: int) -> Tensor:
    """With zeros after them, up to a length on the first axis."""
    if len(shares) == length:
        return shares
    return namespace(shares).pad(shares, [(0, length - len(shares))] + [(0, 0)] * (shares.ndim - 1))


@dataclass(frozen=True, eq=False)
class OneStayLanes(Lanes):
    """For members who are followed only until they leave, so that their durations are known."""

    def circumstances(
        self, cycles: np.ndarray, spans: tuple[Tensor, Tensor] | None = None
    ) -> Circumstances:
        given, durations = super().circumstances(cycles, spans), cycles + self.members.durations
        factors = self.model.design.by_duration(durations.ravel()).reshape(*durations.shape, -1)
        return given._replace(design=given.design * factors)


@dataclass(frozen=True, eq=False)
class TimedLanes(Lanes):
    """Its results are added up over the durations, apart from the shares to carry on from."""

    @cached_property
    def timed(self) -> np.ndarray:
        """The timed rows that can be left."""
        return np.flatnonzero(self.model.timed[self.order[: self.living]])

    @property
    def longest_run(self) -> int:
        years = years_in_a_cycle(self.model)
        return max(_LONGEST_RUN, round(_LONGEST_YEARS / years) if years else 0)

    def by_row(self, shares: Tensor) -> Tensor:
        return in_blocks(shares, len(self.order)).sum(0)

    def for_one_stay(self) -> Lanes:
        """Faster lanes, for the stays that the members begin in."""
        return OneStayLanes(self.model, self.members, self.points, self.cuts, self.draw, self.rules)

    @cached_property
    def placing(self) -> np.ndarray:
        """(rows, timed rows) the place of each."""
        return np.eye(len(self.order))[:, self.timed]

    def apart(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The shares of the other rows (rows, ...), and (durations, timed rows, ...)."""
        is_other = self.placing.sum(1) == 0
        others = self.by_row(shares) * is_other.reshape(-1, *(1,) * (shares.ndim - 1))
        return others, in_blocks(shares, len(self.order))[:, self.timed]

    def _together(self, others: Tensor, stays: Tensor) -> Tensor:
        xp = namespace(others, stays)
        if xp is np:
            is_held = ~(np.abs(stays).reshape(len(stays), -1).max(1) < _NEGLIGIBLE)
            stays = stays[: np.flatnonzero(is_held).max(initial=0) + 1]
        blocks = xp.einsum("rq,dq...->dr...", self.placing.astype(stays.dtype), stays)
        return (blocks + padded(others[None], len(blocks))).reshape(-1, *others.shape[1:])

    @cached_property
    def _of_stays(self) -> Lanes:
        """Lanes in which only the timed rows move."""
        stops = ~np.isin(np.arange(len(self.model.states)), self.state_of[self.timed])
        rules = self.rules._replace(stops=stops)
        return Lanes(self.model, self.members, self.points, self.cuts, self.draw, rules)

    def _by_duration(self, given: Circumstances, factors: np.ndarray) -> tuple[Tensor, Any]:
        """(timed rows, rows, durations, ...) the moves in one cycle, and where they are invalid."""
        lanes = self._of_stays
        moves, is_invalid = lanes.moves_under(
            given._replace(design=given.design * factors[:, None], is_idle=None)
        )
        return moves[:, np.argsort(lanes.order)[self.order]], is_invalid

    def _of_timed_moves(self, given: Circumstances) -> Circumstances:
        """With only what the timed rows' fitted moves need, and one cycle if that is steady."""
        model, xp = self.model, namespace(given.design)
        is_used = model.transitions.terms[:, model.timed].any((0, 1, 2)) | model.design.timed
        given = given._replace(design=xp.where(is_used, given.design, 0), is_idle=None)
        intervals = None if given.times is None else given.times[..., None, None] >= self.cuts
        parts = [part for part in (given.design, intervals, *given.ratios) if part is not None]
        if all(
            len(part) == 1 or (not is_traced(part) and (part == part[0]).all()) for part in parts
        ):
            return given.in_cycle(0)
        return given

    def _push(
        self, others: Tensor, stays: Tensor, first: Tensor, table: Tensor, cycle: Circumstances
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """After a cycle: every row's share, those who enter a timed row, those who stay in one,
        and the flows. ``first`` has the untimed moves."""
        xp, living, timed = namespace(stays, table), self.living, self.timed
        leaving = xp.einsum("dqocml,qrdcml->qrocml", stays, table)
        staying = like_cells(self.placing.T.astype(table.dtype), leaving)
        older = stays * xp.moveaxis(table[np.arange(len(timed)), timed], 1, 0)[:, :, None]
        if self.model.design.background is not None:
            risk, total = cycle.design[0, :, -1, None], leaving.sum(1, keepdims=True)
            spared, dying = 1 - risk, self.model.background_row[self.order]
            leaving = leaving * spared + total * risk * like_cells(dying[None], leaving)
            older = older * spared
        if cycle.is_idle is not None:
            is_idle = cycle.is_idle[0, :, None]
            leaving = xp.where(is_idle, stays.sum(0)[:, None] * staying, leaving)
        flows = others[:living, None] * first[:, :, None]
        arrivals = self.kept(flows).sum(0)
        if not self.rules.is_one_stay:
            arrivals = arrivals + (leaving * (1 - staying)).sum(0)
        has_ended = like_cells(np.arange(len(others))[:, None] >= living, others)
        flows = flows + xp.einsum(
            "rq,q...->r...", self.placing[:living].astype(flows.dtype), leaving
        )
        after = arrivals + (leaving * staying).sum(0) + others * has_ended
        return after, arrivals[timed], older, flows

    def with_background(self, table: Tensor, cycle: Circumstances) -> Tensor:
        """The timed rows' fitted moves in one cycle, with any background mortality."""
        if self.model.design.background is None:
            return table
        cells = MatrixCells(self.order[self.timed, None], self.order[None])
        return self.model.with_background(table, cycle.design[0, :, -1, None], cells)[0]

    def through(
        self,
        now: Tensor,
        given: Circumstances,
        watch: Callable[[int, int, np.ndarray, np.ndarray], None] | None = None,
    ) -> Stretch:
        """Before each cycle, ``watch`` gets its number, how many of the first durations are left
        out as empty, and the timed rows' shares and moves at the others."""
        count, design = len(given.cycles), self.model.design
        first_cycle = given._replace(design=given.design * design.by_duration(np.ones(1)))
        if not len(self.timed):
            return super().through(self.by_row(now), first_cycle)
        first, is_invalid = self.moves_under(first_cycle)
        xp, (others, stays) = namespace(first, now), self.apart(now)
        dtype = xp.result_type(now, first)
        others, stays = xp.asarray(others, dtype), xp.asarray(stays, dtype)
        factors = design.by_duration(1 + np.arange(len(stays) + count))
        # JAX needs one shape throughout, and so do members who age at different times.
        is_fixed, empty = xp is not np or given.is_idle is not None, 0
        if is_fixed:
            stays = padded(stays, len(factors))
        else:
            empty = int(stays.reshape(len(stays), -1).any(1).argmax())
            stays = stays[empty:]
        timed_given = self._of_timed_moves(given)
        steady = self._by_duration(timed_given, factors) if len(timed_given.cycles) == 1 else None
        is_other = self.placing.sum(1) == 0

        def aged(stays: Tensor, entrants: Tensor, older: Tensor, is_idle: Tensor) -> Tensor:
            nonlocal empty
            if is_fixed:
                shifted = xp.concatenate([entrants[None], older[:-1]])
                return shifted if is_idle is None else xp.where(is_idle[0, :, None], stays, shifted)
            if not entrants.any():
                empty += 1
                return older
            between, empty = np.zeros((empty, *entrants.shape), dtype), 0
            return np.concatenate([entrants[None], between, older])

        def step(carry: tuple[Tensor, Tensor], inputs: tuple[Tensor, ...]) -> tuple[Any, tuple]:
            number, held = inputs[0], slice(empty, empty + len(carry[1]))
            if steady is None:
                table, is_wrong = self._by_duration(timed_given.in_cycle(number), factors[held])
            else:
                table, is_wrong = steady[0][:, :, held], steady[1]
                is_wrong = None if is_wrong is None else is_wrong[:, held]
            if watch is not None:
                watch(int(number), empty, carry[1], table)
            moves = xp.asarray(first)[:, :, number % first.shape[2]]
            cycle = given.in_cycle(number)
            total, entrants, older, flows = self._push(*carry, moves, table, cycle)
            wrong = 0 * flows.sum((0, 1, 2))
            if is_invalid is not None and is_wrong is not None:
                in_others = xp.asarray(is_invalid)[:, number % is_invalid.shape[1]]
                wrong = (carry[0][: self.living].sum(1) * in_others)[is_other[: self.living]].sum(0)
                wrong = wrong + (carry[1].sum(2) * xp.moveaxis(is_wrong, 1, 0)).sum((0, 1))
            shares = (
                total * like_cells(is_other[:, None], total),
                aged(carry[1], entrants, older, cycle.is_idle),
            )
            return tuple(xp.asarray(part, dtype) for part in shares), (total, flows, wrong)

        (others, stays), (after, flows, wrong) = scan(step, (others, stays), (xp.arange(count),))
        factor = xp.where((wrong > NOBODY).any(0) & self.rules.is_strict, xp.nan, 1).astype(dtype)
        stays = xp.concatenate([xp.zeros((empty, *stays.shape[1:]), dtype), stays * factor])
        last = self._together(others * factor, stays)
        return Stretch(given.cycles, self.by_row(now), after * factor, None, None, flows, last)

    def after(self, now: Tensor, cycles: range, spans: tuple[Tensor, Tensor]) -> Tensor:
        for stretch in self.stretches(now, cycles, spans):
            now = stretch.last
        return now

    def _tail(
        self, table_at: Callable[[np.ndarray], Tensor], known: int, discount: float
    ) -> Tensor:
        """The ``rest_of_stays`` for one that has lasted so many cycles."""
        edges = known + 1.0 + np.arange(_FIRST_CYCLES + 1)
        while True:
            lengths, exits = np.diff(edges), table_at((edges[:-1] + edges[1:] - 1) / 2)
            xp = namespace(exits)
            leaving = xp.minimum(exits.sum(1), 1 - xp.finfo(exits.dtype).eps)
            rate = -np.log(discount) - xp.log1p(-leaving)
            fall = rate * like_cells(lengths[None], rate)
            left = xp.exp(-fall.cumsum(1))
            if edges[-1] > _LAST_CYCLE or (
                not self.is_traced and (left[:, -1] < _NEGLIGIBLE).all()
            ):
                break
            edges = known + 1.0 + np.arange(_EXACT_CYCLES)
            count = max(np.log(_LAST_CYCLE / edges[-1]) / np.log(_GROWTH), 0) + 2
            edges = np.r_[edges, np.ceil(edges[-1] * _GROWTH ** np.arange(1, count))]
        is_flat = rate < 1e-15
        per_block = xp.expm1(-fall) / xp.expm1(-xp.where(is_flat, 1, rate))
        per_block = xp.where(is_flat, like_cells(lengths[None], rate), per_block)
        time = xp.concatenate([1 + 0 * left[:, :1], left[:, :-1]], axis=1) * per_block
        # Beyond the last block, survival falls as a power of the duration.
        power, remaining = rate[:, -1] * edges[-1], left[:, -1] * (left[:, -1] > _NEGLIGIBLE)
        beyond = remaining * edges[-1] / xp.where(power > 1, power - 1, xp.inf)
        shares = exits[:, :, -1] / xp.where(power > 0.01, leaving[:, -1], xp.inf)[:, None]
        flows = discount * ((time[:, None] * exits).sum(2) + remaining[:, None] * shares)
        both = xp.stack([time.sum(1) + beyond, remaining * ~(power > 1)], axis=1)
        return xp.concatenate([both, flows], axis=1)

    def rest_of_stays(self, known: int, cycle: int, discount: float) -> Tensor:
        """(durations, timed rows, 2 + rows, ...) what is left of a stay in each of its cycles.

        That is its discounted time, the share for whom that time has no mean, and the discounted
        share that leaves for each row. The covariates stay as they are in one cycle.
        """
        given = self.circumstances(np.array([[cycle]]))

        def exits_at(durations: np.ndarray) -> Tensor:
            table = self._by_duration(given, self.model.design.by_duration(durations))[0]
            return table * like_cells(self.leaves[self.timed], table)

        def earlier(carry: tuple[Tensor], inputs: tuple[Tensor, ...]) -> tuple[Any, tuple]:
            (exits,), xp = inputs, namespace(inputs[0])
            own = xp.concatenate([1 + 0 * exits[:, :1], 0 * exits[:, :1], discount * exits], axis=1)
            rest = own + discount * (1 - exits.sum(1, keepdims=True)) * carry[0]
            return (rest.astype(exits.dtype),), (rest,)

        exits, tail = exits_at(1.0 + np.arange(known)), self._tail(exits_at, known, discount)
        by_duration = namespace(exits).moveaxis(exits, 2, 0)
        return scan(earlier, (tail.astype(exits.dtype),), (by_duration,), reverse=True)[1][0]


def lanes_class(model: Model) -> type[Lanes]:
    """The kind of lanes that a model needs."""
    return TimedLanes if model.is_timed else Lanes
