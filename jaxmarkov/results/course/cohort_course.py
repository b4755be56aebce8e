"""The course of a starting cohort at many points at once. Every answer is a choice of its sums."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.maths.kernels.arrays import Tensor, is_traced, namespace
from jaxmarkov.results.course import accruing, paying
from jaxmarkov.results.course.accruing import Totals
from jaxmarkov.results.course.carrying import AS_FITTED, Lanes, Rules, lanes_at_once
from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.course.paying import Stream
from jaxmarkov.results.course.scenario import invalid_profile
from jaxmarkov.results.course.starting import StartingCohort
from jaxmarkov.results.course.timed_carrying import TimedLanes, in_blocks, lanes_class, padded
from jaxmarkov.runtime.workers import Progress, in_threads

if TYPE_CHECKING:
    from jaxmarkov.results.course.compiled_carrying import CompiledStretches

# From this many probabilities on, a few seconds in NumPy, compiling their loop is repaid.
_WORTH_COMPILING = 1e8
# How long a course without a horizon is taken to last, to judge that.
_USUAL_CYCLES = 500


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


def _nodes(cohort: StartingCohort) -> tuple[np.ndarray, np.ndarray]:
    random = cohort.model.frailty
    is_single = random is None or cohort.effect is not None
    return (np.zeros(1), np.ones(1)) if is_single else random.rule_for_measures  # type: ignore[union-attr]


@dataclass(frozen=True, eq=False)
class _Block:
    """Some members of a cohort at some of a course's points."""

    cohort: StartingCohort
    points: Tensor
    cuts: np.ndarray
    draw: np.ndarray

    def lanes(self, rules: Rules) -> Lanes:
        model, effect, nodes = self.cohort.model, self.cohort.effect, _nodes(self.cohort)[0]
        points = self.points
        if model.frailty is not None and effect is not None:
            points = points + effect * model.frailty.direction(points.shape[1])
        elif model.frailty is not None:
            points = model.frailty.at_node(points, nodes[:, None, None])
        points = points.reshape(len(nodes) * len(self.draw), self.points.shape[1])
        cuts, draw = np.tile(self.cuts, (len(nodes), 1)), np.tile(self.draw, len(nodes))
        return lanes_class(model)(model, self.cohort.members, points, cuts, draw, rules)

    def entering(self, states: Tensor | None, lag: Tensor) -> Tensor:
        """(rows, classes, members, nodes, points). A state is entered at its first substate.

        If some members are later in their stays, there is a block of rows for each duration.
        """
        cohort, model = self.cohort, self.cohort.model
        design = cohort.members.design_at((cohort.members.since[0] - lag)[None])[0]
        classes = cohort.class_shares(self.points, design)
        rows = (model.initial(self.points, design) if states is None else states) @ model.entering
        joint = (rows[..., None, :] * classes[..., None]).T
        joint = joint[:, :, :, None] * _nodes(cohort)[1][:, None]
        if not model.is_timed:
            return joint
        durations = np.where(model.timed[:, None], cohort.members.durations, 1)
        is_then = durations == 1 + np.arange(durations.max())[:, None, None]
        return (joint * is_then[:, :, None, :, None, None]).reshape(-1, *joint.shape[1:])

    def _survivors(self) -> Tensor:
        cohort, lanes = self.cohort, self.lanes(AS_FITTED)
        now = self.entering(cohort.states, cohort.lag)
        if not cohort.longest_lag:
            return now
        spans, xp = (-cohort.lag, 0 * cohort.lag), namespace(now, cohort.lag)
        carried = lanes.reordered(xp.asarray(now)).reshape(len(now), 1, *now.shape[1:3], -1)
        carried = lanes.after(carried, range(-cohort.longest_lag, 0), spans)
        carried = lanes.reordered(carried.reshape(-1, *now.shape[1:]), back=True)
        state_of = np.resize(cohort.model.parent, len(carried))
        is_gone = cohort.model.absorbing[state_of, None] & (cohort.lag > 0)
        carried = carried * ~is_gone[:, None, :, None, None]
        return carried / carried.sum((0, 1, 3), keepdims=True)

    def _recorded(self, full: np.ndarray) -> np.ndarray:
        """(points, members, states)."""
        members = self.cohort.model.members
        return np.asarray(in_blocks(full, len(members)).sum((0, 2, 4)).T @ members)

    def initial(self) -> Tensor:
        """The same at the start."""
        survivors, like, model = self._survivors(), self.cohort.like, self.cohort.model
        if like is None:
            return survivors
        if isinstance(like, StartingCohort):
            like = self._recorded(replace(self, cohort=like).initial())
        shares = self._recorded(survivors)
        factors = np.where(shares > 0, like / shares, 0)[
            ..., np.resize(model.parent, len(survivors))
        ].T
        newcomers = self.entering(np.where(shares > 0, 0, like), 0 * self.cohort.lag)
        size = max(len(survivors), len(newcomers))
        survivors = np.nan_to_num(survivors) * factors[:, None, :, None]
        return padded(survivors, size) + padded(newcomers, size)


@dataclass(frozen=True, eq=False)
class Course:
    """Results are (points, origins, ..., states), and are means over the members.

    Attributes:
        points: (points, entries), with ``cuts`` (points, cuts).
        origins: What to start from, side by side: None for the cohort's own states, or the shares
            of the states in which its members enter instead.
        is_by_member: Whether each member gets results of its own, on a second axis.
        traced_cycles: For how long JAX runs the clocks without a horizon.
    """

    cohort: StartingCohort
    points: Tensor
    cuts: np.ndarray
    rules: Rules = AS_FITTED
    origins: tuple[np.ndarray | None, ...] = (None,)
    is_by_member: bool = False
    traced_cycles: int = 0
    progress: Progress | None = None

    @classmethod
    def at(cls, cohort: StartingCohort, point: Tensor) -> "Course":
        """At one point, with the model's own cuts."""
        return cls(cohort, point[None], np.array([cohort.model.cuts], int))

    def under(self, **rules: Any) -> "Course":
        return replace(self, rules=self.rules._replace(**rules))

    def starting_from(self, *origins: np.ndarray | None) -> "Course":
        return replace(self, origins=origins)

    def _block_shape(self, cycles: int | None) -> tuple[int, int]:
        """The most points and members in a block."""
        count, members = len(self.points), len(self.cohort.members)
        if is_traced(self.points) or self.cohort.members.is_traced:
            return count, members
        room = max(lanes_at_once(self.cohort.model, cycles) // len(_nodes(self.cohort)[0]), 1)
        width = -(-count // -(-count // room))
        return width, min(max(room // width, 1), members)

    def _blocks(self, cycles: int | None = None) -> Iterator[list[tuple[slice, slice]]]:
        """For each group of points, its blocks of members."""
        width, each = self._block_shape(cycles)
        for first in range(0, len(self.points), width):
            starts = range(0, len(self.cohort.members), each)
            yield [(slice(first, first + width), slice(k, k + each)) for k in starts]

    def _compiled(self, cycles: int | None, *, has_moves: bool) -> "CompiledStretches | None":
        """The choice rests on the size of the question alone, so an answer can be repeated."""
        model, members, nodes = self.cohort.model, self.cohort.members, len(_nodes(self.cohort)[0])
        if model.is_timed or not model.design.ticking:
            return None
        if is_traced(self.points) or members.is_traced:
            return None
        matrices = len(self.points) * nodes * len(members) * model.classes
        size = matrices * len(model.parent) ** 2 * (_USUAL_CYCLES if cycles is None else cycles)
        if size < _WORTH_COMPILING:
            return None
        from jaxmarkov.results.course.compiled_carrying import CompiledStretches

        width, each = self._block_shape(cycles)
        return CompiledStretches.of(each, width * nodes, has_moves=has_moves)

    def _begun(self, points: slice, members: slice) -> tuple[Lanes, Tensor]:
        draw = np.arange(len(self.points))[points]
        block = _Block(self.cohort.take(members), self.points[points], self.cuts[points], draw)
        lanes, no_lag = block.lanes(self.rules), np.zeros(len(block.cohort.members), int)
        starts = [
            block.initial() if origin is None else block.entering(origin[None], no_lag)
            for origin in self.origins
        ]
        starts = [padded(start, max(map(len, starts))) for start in starts]
        now = lanes.reordered(namespace(*starts).stack(starts, axis=1))
        return lanes, now.reshape(*now.shape[:4], len(lanes.points))

    def _mean(self, lanes: Lanes, values: Tensor, row_axes: int = 1) -> Tensor:
        """From (first, rows, origins, ...) to (points, [members], origins, first, states).

        With two ``row_axes``, the first has only the living rows.
        """
        xp, nodes = namespace(values), len(_nodes(self.cohort)[0])
        values = values.reshape(*values.shape[:-1], nodes, values.shape[-1] // nodes).sum((-4, -2))
        if not self.is_by_member:
            values = (values * lanes.members.weights[:, None]).sum(-2, keepdims=True)
        values = xp.moveaxis(values, (-1, -2, -3), (0, 1, 2))
        for axis in range(-row_axes, 0):
            state_of, rows = lanes.state_of[: values.shape[axis]], xp.moveaxis(values, axis, 0)
            sums = [rows[state_of == k].sum(0) for k in range(len(self.cohort.model.states))]
            values = xp.stack(sums, axis)
        return values

    def _over_blocks(
        self,
        compute: Callable[[Lanes, Tensor], tuple[Tensor, ...]],
        cycles: int | None,
        *,
        has_moves: bool = False,
    ) -> list[Tensor]:
        """Join what is computed from each block's lanes and shares, by ``_mean``.

        ``compute`` takes so many cycles, and with ``has_moves`` it reads each stretch's moves.
        """
        groups, compiled = list(self._blocks(cycles)), self._compiled(cycles, has_moves=has_moves)
        blocks = [block for group in groups for block in group]

        @np.errstate(all="ignore")
        def of_block(block: tuple[slice, slice]) -> tuple[Tensor, ...]:
            lanes, now = self._begun(*block)
            return compute(replace(lanes, compiled=compiled), now)

        results = in_threads(of_block, blocks)
        joined: list[list[list[Tensor]]] = [[] for _ in groups]
        for done, (part, _) in enumerate(product(joined, groups[0]), 1):
            block_totals = list(next(results))
            if part and not self.is_by_member:
                block_totals = [
                    total + part for total, part in zip(part.pop(), block_totals, strict=True)
                ]
            part.append(block_totals)
            if self.progress is not None and len(blocks) > 1:
                self.progress("Following the cohort", done, len(blocks))
        results.close()  # type: ignore[attr-defined]
        xp = namespace(*joined[0][0])
        by_group = [[xp.concatenate(p, axis=1) for p in zip(*part, strict=True)] for part in joined]
        whole = [xp.concatenate(parts) for parts in zip(*by_group, strict=True)]
        return whole if self.is_by_member else [part[:, 0] for part in whole]

    def initial(self) -> Tensor:
        """(points, origins, states) at the start."""
        return self.occupancy(0)[..., 0, :]

    def occupancy(self, steps: int) -> Tensor:
        """(points, origins, steps + 1, states)."""

        def compute(lanes: Lanes, now: Tensor) -> tuple[Tensor]:
            parts = [self._mean(lanes, lanes.by_row(now)[None])]
            parts += [
                self._mean(lanes, stretch.after) for stretch in lanes.stretches(now, range(steps))
            ]
            return (namespace(*parts).concatenate(parts, axis=3),)

        return self._over_blocks(compute, steps)[0]

    def flows(self, steps: int) -> np.ndarray:
        """(points, origins, steps, states, states) the share that makes each move in each cycle."""
        if not steps:
            return self.occupancy(0)[..., :0, :, None] * np.zeros(len(self.cohort.model.states))

        def compute(lanes: Lanes, now: Tensor) -> tuple[Tensor]:
            has_entrants_alone = all(origin is not None for origin in self.origins)
            if isinstance(lanes, TimedLanes) and self.rules.is_one_stay and has_entrants_alone:
                lanes, now = lanes.for_one_stay(), lanes.by_row(now)
            parts = [
                self._mean(lanes, stretch.flows, 2)
                for stretch in lanes.stretches(now, range(steps))
            ]
            return (np.concatenate(parts, axis=3),)

        return np.asarray(self._over_blocks(compute, steps, has_moves=True)[0])

    def staggered(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """(points, origins, steps, states) before and after each cycle, if each member joins only
        as its first stage begins."""

        def compute(lanes: Lanes, now: Tensor) -> tuple[Tensor, ...]:
            entry, parts = lanes.members.since[0], []
            for stretch in lanes.stretches(now, range(steps), (entry, 0 * entry + steps)):
                has_joined = (stretch.cycles[:, None] >= entry)[:, None, None, None, :, None]
                both = stretch.before, stretch.after
                parts.append([self._mean(lanes, shares * has_joined) for shares in both])
            return tuple(np.concatenate(part, axis=3) for part in zip(*parts, strict=True))

        before, after = self._over_blocks(compute, steps)
        return before, after

    def at_end(self, cycles: int | np.ndarray) -> np.ndarray:
        """(points, origins, states) after so many cycles, or after each member's own number."""
        ends = cycles + np.zeros(len(self.cohort.members), int)

        def compute(lanes: Lanes, now: Tensor) -> tuple[Tensor]:
            member_ends = ends[lanes.members.number]
            last = lanes.after(now, range(member_ends.max()), (0 * member_ends, member_ends))
            return (self._mean(lanes, lanes.by_row(last)[None]),)

        return np.asarray(self._over_blocks(compute, int(ends.max()))[0][..., 0, :])

    def totals(
        self,
        horizon: int | None,
        discount: float = 1.0,
        *,
        half_cycle: bool = False,
        counts_stays: bool = False,
        ends: np.ndarray | None = None,
    ) -> Totals:
        """(points, origins, states). See ``accruing.totals``."""

        def compute(lanes: Lanes, now: Tensor) -> tuple[Tensor, ...]:
            block_totals = accruing.totals(
                lanes,
                now,
                horizon,
                discount,
                half_cycle=half_cycle,
                counts_stays=counts_stays,
                ends=None if ends is None else ends[lanes.members.number],
                traced_cycles=self.traced_cycles,
            )
            return tuple(self._mean(lanes, part[None]) for part in block_totals)

        return Totals(*(part[..., 0, :] for part in self._over_blocks(compute, horizon)))

    def rewards(self, in_states: np.ndarray, on_moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sums of the occupancy and the flows, with weights for times and for cycles.

        The weights are (rewards, horizon + 1) and (rewards, horizon). The sums are
        (points, origins, rewards, states) and (points, origins, rewards, states, states).
        """
        horizon = in_states.shape[1] - 1

        def weigh(cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            return in_states[:, cycles], on_moves[:, cycles] if len(on_moves) else None

        def compute(lanes: Lanes, now: Tensor) -> tuple[Tensor, ...]:
            accrued = accruing.accrue_to(lanes, now, horizon, weigh)
            last = lanes.by_row(accrued.last)
            times = accrued.in_states + np.multiply.outer(in_states[:, -1], last)
            return self._mean(lanes, times), self._mean(lanes, accrued.on_moves, 2)

        times, flows = self._over_blocks(compute, horizon)
        return times, flows

    def paid(self, streams: Sequence[Stream], *, by_time: bool = False) -> np.ndarray:
        """(points, streams, times or 1) for amounts that vary. See ``paying.paid``."""
        nodes = len(_nodes(self.cohort)[0])

        def compute(lanes: Lanes, now: Tensor) -> tuple[Tensor]:
            sums = paying.paid(lanes, now, streams, by_time=by_time)
            return (np.moveaxis(sums.reshape(*sums.shape[:2], nodes, -1).sum(2), 2, 0)[:, None],)

        has_moves = any(s.by_duration or s.destination is not None for s in streams)
        cycles = len(streams[0].weights) - 1
        return np.asarray(self._over_blocks(compute, cycles, has_moves=has_moves)[0])

    def cycles_until_nobody_is_left(self, discount: float = 1.0) -> int:
        """For the longest-lived member."""
        begun = (self._begun(*block) for group in self._blocks() for block in group)
        return max(accruing.cycles_until_nobody_is_left(*begin, discount) for begin in begun)

    @np.errstate(all="ignore")
    def require_valid(self, horizon: int | None) -> None:
        """Refuse covariates at which a constrained link's moves add up to more than 1."""
        model = self.cohort.model
        if not model.transitions.is_constrained:
            return
        for block in (block for group in self._blocks() for block in group):
            lanes, now = self._begun(*block)
            steps = lanes.cycles_until_steady() + 1
            if model.design.ticking:
                steps = accruing.cycles_until_nobody_is_left(lanes, now, 1.0)
            steps = steps if horizon is None else min(steps, max(horizon, 1))
            for stretch in lanes.stretches(now, range(steps)):
                assert stretch.is_invalid is not None
                for time, row, _, member, _ in np.argwhere(stretch.is_invalid)[:1]:
                    cycle, profile = stretch.cycles[time], lanes.members.profile(member)
                    later = f", {cycle} cycles on" if cycle else ""
                    state = model.states[lanes.state_of[row]]
                    raise invalid_profile(describe_profile(profile) + later, state)
