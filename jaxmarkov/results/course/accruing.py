"""What accrues while a cohort is carried forward: up to a horizon, or until nobody is left."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, namespace
from jaxmarkov.model.rows import like_cells
from jaxmarkov.results.course.carrying import NOBODY, Lanes, Weights
from jaxmarkov.results.course.timed_carrying import TimedLanes

# A smaller probability is what is left of a logarithm that ran off to minus infinity.
_NEVER = 1e-11
# From this cycle on, a cohort that has lost nobody since half as many is taken to live for ever.
_FIRST_DOUBT = 1024
# JAX cannot stop early, so its last cycle may leave some alive. Their time must be at most this
# share of the total.
_MOST_LEFT_OVER = 1e-6

Weigh = Callable[[np.ndarray], Weights]
"""From some cycles to what a subject earns in them."""


class Accrued(NamedTuple):
    """Sums over some cycles.

    Attributes:
        in_states: (rewards, rows, origins, ...).
        on_moves: (rewards, living rows, rows, origins, ...).
        last: (rows, origins, ...) the shares after them.
        cycles: How many there were.
    """

    in_states: Tensor
    on_moves: Tensor
    last: Tensor
    cycles: int


class Totals(NamedTuple):
    """The cycles spent in each state, and the stays begun in it."""

    time: Tensor
    stays: Tensor


def _alive(lanes: Lanes, shares: np.ndarray) -> np.ndarray:
    return np.asarray(lanes.by_row(shares)[: lanes.living].sum(0))


def accrue(
    lanes: Lanes,
    now: Tensor,
    horizon: int,
    weigh: Weigh,
    *,
    ends: np.ndarray | None = None,
    is_over: Callable[[np.ndarray, int], bool] | None = None,
) -> Accrued:
    """Up to a horizon, or each member's own end, or until ``is_over`` for the shares and cycle."""
    xp, living, done = namespace(now, lanes.points), lanes.living, 0
    for_states, for_moves = weigh(np.arange(0))
    shape = lanes.by_row(now).shape
    in_states = xp.zeros((len(for_states), *shape))
    on_moves = xp.zeros((0 if for_moves is None else len(for_moves), living, *shape))
    for given in lanes.ahead(now, range(horizon), None if ends is None else (0 * ends, ends)):
        earned = lanes.earning(now, given, weigh(given.cycles))
        now, done, in_states = earned.last, int(given.cycles[-1]) + 1, in_states + earned.in_states
        on_moves = on_moves if earned.on_moves is None else on_moves + earned.on_moves
        if is_over is not None and is_over(now, done):
            break
    return Accrued(in_states, on_moves, now, done)


def accrue_to(lanes: Lanes, now: Tensor, horizon: int, weigh: Weigh) -> Accrued:
    """Up to a horizon. Once nobody is left, the rest needs no matrices."""
    if lanes.is_traced:
        return accrue(lanes, now, horizon, weigh)
    accrued = accrue(
        lanes,
        now,
        horizon,
        weigh,
        is_over=lambda shares, _: not (_alive(lanes, shares) > 1e-16).any(),
    )
    weights = weigh(np.arange(accrued.cycles, horizon))[0].sum(1)
    rest = np.multiply.outer(weights, lanes.by_row(accrued.last))
    return accrued._replace(in_states=accrued.in_states + rest, cycles=horizon)


def _until_nobody_is_left(lanes: Lanes, discount: float) -> Callable[[np.ndarray, int], bool]:
    steady, earlier, due = lanes.cycles_until_steady(), np.inf, _FIRST_DOUBT // 2

    def is_over(shares: np.ndarray, cycle: int) -> bool:
        nonlocal earlier, due
        alive = _alive(lanes, shares) * discount**cycle
        is_going = alive > NOBODY
        if cycle >= max(due, steady):
            is_going &= earlier - alive > _NEVER * alive
            earlier, due = alive, 2 * cycle
        return not is_going.any()

    return is_over


def cycles_until_nobody_is_left(lanes: Lanes, now: np.ndarray, discount: float) -> int:
    """Or until no more are absorbed."""
    is_over = _until_nobody_is_left(lanes, discount)
    return accrue(lanes, now, lanes.longest_run, _discounting(1, False), is_over=is_over).cycles


def _discounting(discount: float, counts_stays: bool) -> Weigh:
    """A stay counts from the end of the cycle in which it begins."""
    return lambda cycles: (
        discount ** cycles[None],
        discount ** (cycles[None] + 1) if counts_stays else None,
    )


def _for_ever(lanes: Lanes, now: Tensor, moves: Tensor, discount: float) -> Totals:
    """Under moves (living rows, rows, ...). A state recurs if it can be regained from wherever it
    leads, and the totals are infinite for those who reach it."""
    xp, living = namespace(now, moves), lanes.living
    kept = discount * xp.moveaxis(lanes.kept(moves)[:, :living], (0, 1), (-2, -1))
    start, stay = xp.moveaxis(now[:living], (0, 1), (-2, -1)), np.eye(living, dtype=bool)
    reach = (kept > _NEVER) | stay
    for _ in range(living.bit_length()):
        reach = (reach[..., None] & reach[..., None, :, :]).any(-2)
    leaks = kept.sum(-1) < 1 - _NEVER
    recurs = (reach <= reach.mT).all(-1) & ~(reach & leaks[..., None, :]).any(-1)
    passing = xp.where(recurs[..., None] | recurs[..., None, :], 0, kept)
    time = xp.linalg.solve(stay - passing.mT, xp.where(recurs[..., None], 0, start))
    is_endless = recurs[..., None] & ((start > 0)[..., None, :] & reach[..., None]).any(-3)
    circulates = is_endless & (reach & lanes.leaves[:, :living]).any(-1)[..., None]
    time, is_endless, circulates = (
        xp.moveaxis(part, (-2, -1), (0, 1)) for part in (time, is_endless, circulates)
    )
    changes = lanes.kept(moves) * like_cells(lanes.leaves, moves)
    stays = discount * xp.einsum("iocml,ijcml->jocml", time, changes)
    ended = now[living:] + stays[living:]
    ended = xp.where(ended > 0, xp.inf, 0 * ended) if discount == 1 else ended / (1 - discount)
    return Totals(
        xp.concatenate([xp.where(is_endless, xp.inf, time), ended]),
        xp.concatenate([xp.where(circulates, xp.inf, stays[:living]), stays[living:]]),
    )


def _for_ever_in_stays(lanes: TimedLanes, now: Tensor, cycle: int, discount: float) -> Totals:
    """Each whole stay in a timed state is one step of a chain, and counts for its mean time."""
    given, living = lanes.circumstances(np.array([[cycle]])), lanes.living
    design = given.design * lanes.model.design.by_duration(np.ones(1))
    moves = lanes.moves_under(given._replace(design=design))[0][:, :, 0]
    if not len(lanes.timed):
        return _for_ever(lanes, lanes.by_row(now), moves, discount)
    xp, (others, stays) = namespace(moves, now), lanes.apart(now)
    rest, is_timed = lanes.rest_of_stays(len(stays), cycle, discount), lanes.placing.sum(1) > 0
    current = xp.einsum("dqocml,dqkcml->qkocml", stays, rest)
    arrivals = current[:, 2:].sum(0)
    whole = xp.einsum("rq,q...->r...", lanes.placing, rest[0])
    moves = xp.where(
        like_cells(is_timed[:living, None], moves), whole[:living, 2:] / discount, moves
    )
    later = _for_ever(lanes, others + arrivals * (not lanes.rules.is_one_stay), moves, discount)
    entries = xp.where(like_cells(is_timed[:, None], others), later.time, 0)
    begun = xp.einsum("rq,qk...->kr...", lanes.placing, current[:, :2])
    is_endless = xp.isinf(entries)
    entries = xp.where(is_endless, 0, entries)
    time, unending = (begun[k] + entries * whole[:, k, None] for k in range(2))
    time = xp.where(is_endless | (unending > 0), xp.inf, time)
    time = xp.where(like_cells(is_timed[:, None], others), time, later.time)
    return Totals(time, later.stays + arrivals * (not lanes.rules.is_one_stay))


def _rest_of_time(lanes: Lanes, accrued: Accrued, discount: float) -> Totals:
    """What comes after the cycles that were taken one by one."""
    living, now = lanes.living, accrued.last * discount**accrued.cycles
    cycle = accrued.cycles - bool(lanes.model.design.ticking)
    if isinstance(lanes, TimedLanes):
        return _for_ever_in_stays(lanes, now, cycle, discount)
    moves = lanes.moves(np.array([[cycle]]))[0][:, :, 0]
    if lanes.model.design.ticking and not lanes.is_traced:
        # The clocks have run until nobody was left, or until nobody more was absorbed.
        now[:living] *= _alive(lanes, now) > 1e3 * NOBODY
        lost = 1 - lanes.kept(moves)[:, :living].sum(1)
        moves = lanes.kept(moves) * like_cells(np.arange(len(now))[None] < living, moves)
        moves = moves + like_cells(np.eye(living, len(now)), moves) * lost[:, None]
    return _for_ever(lanes, now, moves, discount)


def totals(
    lanes: Lanes,
    now: Tensor,
    horizon: int | None,
    discount: float = 1.0,
    *,
    half_cycle: bool = False,
    counts_stays: bool = False,
    ends: np.ndarray | None = None,
    traced_cycles: int = 0,
) -> Totals:
    """Over the first ``horizon`` cycles, or over all; infinite where they diverge.

    Args:
        discount: What a cycle is worth beside the one before it.
        half_cycle: Count the time at both ends of each cycle.
        ends: Each member's own horizon, if it is sooner.
        traced_cycles: For how long JAX runs the clocks without a horizon.
    """
    weigh, has_clocks = _discounting(discount, counts_stays), bool(lanes.model.design.ticking)
    if horizon is not None and ends is None:
        accrued = accrue_to(lanes, now, horizon, weigh)
    elif horizon is not None:
        accrued = accrue(lanes, now, horizon, weigh, ends=ends)
    elif has_clocks and not lanes.is_traced:
        is_over = _until_nobody_is_left(lanes, discount)
        accrued = accrue(lanes, now, lanes.longest_run, weigh, is_over=is_over)
    else:
        steps = max(lanes.cycles_until_steady(), min(traced_cycles, lanes.longest_run) * has_clocks)
        accrued = accrue(lanes, now, steps, weigh)
    xp, time, stays = namespace(accrued.last), accrued.in_states[0], lanes.by_row(now)
    first = stays
    if counts_stays:
        stays = stays + (accrued.on_moves[0] * like_cells(lanes.leaves, accrued.on_moves[0])).sum(0)
    last = lanes.by_row(accrued.last) * discount ** (
        accrued.cycles if ends is None else ends[:, None]
    )
    if horizon is None:
        rest, living = _rest_of_time(lanes, accrued, discount), lanes.living
        if has_clocks and lanes.is_traced and accrued.cycles < lanes.longest_run:
            is_done = rest.time[:living].sum() <= _MOST_LEFT_OVER * time[:living].sum()
            time = time * xp.where(is_done, 1, xp.nan)
        time, stays, last = time + rest.time, stays + rest.stays, 0
    return Totals(time + (last - first) / 2 if half_cycle else time, stays)
