"""The one way to carry a cohort forward, with its members and the draws side by side.

Arrays end in the axes (classes, members, lanes). A lane is one point at one node of any random
effect. Rows are the model's states and substates, with those that can be left first. Nothing is
added up over any of these here. The arrays may be NumPy's or JAX's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmarkov.data.cycles import MAX_CYCLES
from jaxmarkov.errors import InputError
from jaxmarkov.kernels.arrays import Tensor, is_traced, namespace, product, scan
from jaxmarkov.model.rows import Cells, like_cells
from jaxmarkov.model.spec import Model
from jaxmarkov.results.members import Members

NOBODY = 1e-12
"""A smaller share of a cohort counts as nobody."""

# The probabilities that are made at one time, which should stay within the processor's cache.
_NUMBERS = 2**17
_SHORTEST_STRETCH, _LONGEST_STRETCH = 32, 4096
_MOST_LANES = 4096
_STEP = "iocml,ijcml->jocml"


class Rules(NamedTuple):
    """How a question changes the chain.

    Attributes:
        stops: States that are taken as absorbing.
        is_one_stay: Whether those who leave their state leave the cohort.
        treat: From the fitted moves, their cycles and the lanes, to the moves under a treatment.
            It does not see background mortality.
        is_strict: Whether a lane whose moves add up to more than 1 becomes NaN. If not, they are
            scaled down to 1, which keeps an interval's far end finite.
    """

    stops: np.ndarray | None = None
    is_one_stay: bool = False
    treat: Callable[[Tensor, np.ndarray, "Lanes"], Tensor] | None = None
    is_strict: bool = False


AS_FITTED = Rules()


class Stretch(NamedTuple):
    """Some consecutive cycles.

    Attributes:
        shares: (cycles + 1, rows, origins, ...) before each cycle, and after the last.
        moves: (cycles, living rows, rows, ...).
        is_invalid: (cycles, living rows, ...) where they exceed 1 while anyone is left.
    """

    cycles: np.ndarray
    shares: Tensor
    moves: Tensor
    is_invalid: Tensor | None


def lanes_at_once(model: Model) -> int:
    """How many pairs of a member and a lane make one block."""
    numbers = len(model.parent) ** 2 * model.classes
    return int(np.clip(_NUMBERS // (4 * numbers), 16, _MOST_LANES))


@dataclass(frozen=True, eq=False)
class Lanes:
    """Some members under some points.

    Attributes:
        points: (lanes, entries), already shifted by any random effect.
        cuts: (lanes, cuts).
        draw: (lanes,) which of a question's points each lane belongs to.
    """

    model: Model
    members: Members
    points: Tensor
    cuts: np.ndarray
    draw: np.ndarray
    rules: Rules = AS_FITTED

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

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.order[: self.living, None], self.order[None])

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
        if model.substeps > 1:
            moves = model.matrices(self.points, design).transpose(3, 4, 1, 2, 0)[self._cells]
            moves = moves[:, :, regimes]
        elif self.living:
            rows = replace(rows, entries=rows.entries[regimes], slots=rows.slots[regimes])
            rows = rows.at_cells(self._cells)
            moves = rows.probabilities(rows.predictors(self.points.T, model.standardised(design)))
        else:
            moves = np.zeros((0, len(self.order), 1, 1, 1))
        shape = self.living, len(self.order), model.classes, len(intervals)
        moves = xp.broadcast_to(moves, (*shape[:2], len(regimes), len(design), len(self.points)))
        moves = moves.reshape(*shape, times, members, len(self.points))
        return xp.moveaxis(moves, 2, 4)

    def _fitted(self, design: Tensor, cycles: Tensor) -> Tensor:
        """(living rows, rows, times or 1, ...) each under the interval that it falls in."""
        if not self.model.cuts:
            return self._in_intervals(design, range(1))[:, :, 0]
        times = (self.members.start + cycles)[:, None, :, None, None]
        interval, needed = (times >= self.cuts).sum(-1), range(len(self.model.cuts) + 1)
        if not is_traced(interval):
            needed = range(interval.min(), interval.max() + 1)
        by_interval = self._in_intervals(design, needed)
        moves = by_interval[:, :, 0]
        for place, number in enumerate(needed[1:], 1):
            moves = namespace(by_interval, interval).where(
                interval >= number, by_interval[:, :, place], moves
            )
        return moves

    def moves(self, cycles: Tensor) -> tuple[Tensor, Tensor | None]:
        """Those at cycles (times, members or 1), and the rows that are not probabilities.

        They are (living rows, rows, times, ...), with one time if they are the same at all.
        """
        model, rules, design = self.model, self.rules, self.members.design_at(cycles)
        moves, is_invalid = self._fitted(design, cycles), None
        xp = namespace(moves)
        if model.transitions.is_constrained:
            floor = like_cells(model.transitions.base[self._cells], moves)
            is_invalid = ~(moves >= floor - 1e-12).all(1)
            moves = xp.maximum(moves, 0)
            moves = moves / moves.sum(1, keepdims=True)
        if rules.treat is not None:
            moves = rules.treat(moves, cycles[:, 0], self)
            is_invalid = (moves < -1e-9).any(1) | (False if is_invalid is None else is_invalid)
        if model.design.background is not None:
            moves = model.with_background(moves, design[:, None, :, -1, None], self._cells)[0]
        return moves, is_invalid

    def kept(self, moves: Tensor) -> Tensor:
        """The moves (living rows, rows, ...) after which a subject is still followed."""
        return moves * like_cells(~self.leaves, moves) if self.rules.is_one_stay else moves

    def _stretch(
        self, now: Tensor, cycles: np.ndarray, spans: tuple[Tensor, Tensor] | None
    ) -> Stretch:
        living, at = self.living, cycles[:, None]
        if spans is not None:
            xp = namespace(*spans)
            is_idle = ((at < spans[0]) | (at >= spans[1]))[:, None, :, None]
            at = xp.maximum(xp.minimum(at, spans[1] - 1), spans[0])
        moves, is_invalid = self.moves(at)
        xp = namespace(moves, now, at)
        if spans is not None and (is_traced(is_idle) or is_idle.any()):
            moves = xp.where(is_idle, like_cells(np.eye(living, len(now)), moves), moves)
            is_invalid = None if is_invalid is None else is_invalid & ~is_idle

        def by_cycle(table: Tensor) -> Tensor:
            table = xp.moveaxis(table, 2, 0)
            return xp.broadcast_to(table, (len(cycles), *table.shape[1:]))

        def step(carry: tuple[Tensor], own: tuple[Tensor, ...]) -> tuple[tuple[Tensor], tuple]:
            after = xp.einsum(_STEP, carry[0], own[0])
            return (after[:living],), (after,)

        now = xp.asarray(now, xp.result_type(now, moves))
        (arrived,) = scan(step, (now[:living],), (by_cycle(self.kept(moves)),))[1]
        ended = now[living:] + arrived[:, living:].cumsum(0)
        shares = xp.concatenate([now[None], xp.concatenate([arrived[:, :living], ended], axis=1)])
        if is_invalid is not None:
            is_followed = shares[:-1, :living].sum((1, 2))[:, None] > NOBODY
            is_invalid = xp.moveaxis(is_invalid, 1, 0) & is_followed
            if self.rules.is_strict:
                shares = shares * xp.where(is_invalid.any((0, 1)), xp.nan, 1)
        return Stretch(cycles, shares, by_cycle(moves), is_invalid)

    def stretches(
        self, now: Tensor, cycles: range, spans: tuple[Tensor, Tensor] | None = None
    ) -> Iterator[Stretch]:
        """Carry the shares (rows, origins, ...) through some cycles, a stretch at a time.

        ``spans`` has each member's own first cycle and end. Outside them the member does not move.
        """
        first, most = cycles.start, _NUMBERS // max(self.living * now[:, 0].size, 1)
        while first < cycles.stop:
            # Stretches grow slowly, so that little is computed after the last survivor.
            length = np.clip((first - cycles.start) // 4, _SHORTEST_STRETCH, _LONGEST_STRETCH)
            end = first + (len(cycles) if self.is_traced else min(length, max(most, 1)))
            stretch = self._stretch(now, np.arange(first, min(end, cycles.stop)), spans)
            yield stretch
            now, first = stretch.shares[-1], end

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
            now = np.where(is_taken, np.einsum(_STEP, now, square), now)
            square = product(square, square)
        return now

    def after(self, now: Tensor, cycles: range, spans: tuple[Tensor, Tensor]) -> Tensor:
        """The shares at the end of ``stretches``. Steady risks need no step for each cycle."""
        members = self.members
        is_steady = not self.model.design.ticking and (self.cuts == self.cuts[0]).all()
        if self.is_traced or not is_steady or self.rules.treat is not None:
            for stretch in self.stretches(now, cycles, spans):
                now = stretch.shares[-1]
            return now
        changes = np.vstack([self.cuts[0][:, None] - members.start, members.since[1:]])
        edges = np.vstack([spans[0], np.sort(np.clip(changes, *spans), axis=0), spans[1]])
        for first, lengths in zip(edges[:-1], np.diff(edges, axis=0), strict=True):
            now = self._times_power(now, first, lengths) if lengths.any() else now
        return now
