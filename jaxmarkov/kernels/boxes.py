"""Upper bounds on the count log-likelihood over boxes of stochastic matrices, in lanes.

A box is ``low <= P <= high``, entry by entry, with shapes (S, S, lanes). There are three bounds.

The first encloses each power of ``P`` and maximises the likelihood over that enclosure. It rules
out large boxes. The second uses the concavity of the logarithm: for any positive ``Y``,
``N log Q <= N (log Y - 1) + W Q`` with ``W = N / Y``. About the box's centre ``C``, the changes
``D_a = P^a - C^a`` obey ``D_(a+b) = C^a D_b + D_a C^b + D_a D_b``. So ``W . Q`` is exactly its
linear part plus one term ``G . (D_a D_b)`` for each product, where ``G`` is the gradient at the
centre. The error of this bound falls with the square of the box's width.

The third is for long gaps, over which most matrices make all rows of the power nearly equal. It
encloses the differences between rows, which shrink far faster than the rows' own enclosures.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxmarkov.kernels.arrays import Tensor, fusion_barrier, is_traced, namespace, product, scan
from jaxmarkov.kernels.lanes import Matrices
from jaxmarkov.kernels.lanes import log as log_in_lanes
from jaxmarkov.kernels.powers import power_plan

_TINY = 1e-300
_SWEEPS = 3
_PLATEAU_STEPS = 4
# Each bound is raised by this part of the size of its terms, which is far more than their rounding.
_ROUNDING = 1e-13


class Box(NamedTuple):
    """Limits on each entry of a matrix."""

    low: Matrices
    high: Matrices


class Tables(NamedTuple):
    """What is static about the likelihood.

    Attributes:
        steps: The power of each table.
        entries: The flat positions of the entries that can vary.
    """

    steps: tuple[int, ...]
    entries: tuple[int, ...]


class Bounded(NamedTuple):
    """What is known of each lane's box.

    Attributes:
        upper: No matrix in it has a higher log-likelihood.
        box: The part of it in which a matrix can exceed the level that was asked about.
        centre: A stochastic matrix in it, and ``value`` is that one's log-likelihood.
    """

    upper: Tensor
    box: Box
    centre: Matrices
    value: Tensor


def _log(values: Tensor) -> Tensor:
    values = namespace(values).maximum(values, _TINY)
    return log_in_lanes(values) if is_traced(values) else np.log(values)


def tightened(box: Box, total: float = 1.0) -> Box:
    """The same stochastic matrices, within limits that their row sums allow."""
    xp, (low, high) = namespace(*box), box
    high = xp.clip(low + (total - low.sum(1, keepdims=True)), low, high)
    low = xp.clip(high - (high.sum(1, keepdims=True) - total), low, high)
    return fusion_barrier(Box(low, high))


def _duals(box: Box, values: Tensor, total: float = 1.0) -> Tensor:
    """(S, multipliers, ...) bounds on each row's ``max sum_k x[k] values[k]``, the least exact.

    Each of the values is tried as the Lagrange multiplier of the row's sum.
    """
    xp, (low, high) = namespace(*box, values), box
    above = xp.maximum(values[:, None] - values[:, :, None], 0)
    gains = ((high - low)[:, None] * above).sum(2)
    return (low * values).sum(1)[:, None] + (total - low.sum(1))[:, None] * values + gains


def _range(box: Box, low: Tensor, high: Tensor) -> Box:
    """The limits of ``P @ X`` for stochastic ``P`` in a box and ``low <= X <= high``."""
    wide = Box(box.low[:, :, None], box.high[:, :, None])
    return fusion_barrier(Box(-_duals(wide, -low[None]).min(1), _duals(wide, high[None]).min(1)))


def _over_enclosure(counts: Tensor, box: Box) -> Tensor:
    """The maximum of ``sum N log Q`` over a box, where each row is ``Q = clip(N t)``."""
    xp, (low, high) = namespace(counts, *box), box
    ends = xp.concatenate([low, high], axis=1) / xp.tile(xp.maximum(counts, 1e-200), (1, 2, 1))
    sums = fusion_barrier(
        xp.clip(counts[:, None] * ends[:, :, None], low[:, None], high[:, None]).sum(2)
    )
    left, under = (xp.where(sums <= 1, part, 0).max(1) for part in (ends, sums))
    right, over = (xp.where(sums > 1, part, 1e250).min(1) for part in (ends, sums))
    scale = fusion_barrier(xp.maximum(left + (right - left) * (1 - under) / (over - under), 1e-100))
    best = fusion_barrier(xp.clip(counts * scale[:, None], low, high))
    # Any multiplier gives a valid bound, so an error in finding the best one does no harm.
    return ((counts * _log(best)).sum(1) + (1 - best.sum(1)) / scale).sum(0)


def _differences(box: Box) -> Box:
    """(S - 1, S, lanes) the limits of each row less the last."""
    return Box(box.low[:-1] - box.high[-1], box.high[:-1] - box.low[-1])


def _chained(left: Box, right: Box, known: Box) -> Box:
    """The differences between the rows of a product, from those of its factors."""
    xp = namespace(*left)
    corners = [a[:, :-1, None] * b for a in left for b in right]
    low = xp.maximum(reduce(xp.minimum, corners).sum(1), known.low)
    high = xp.minimum(reduce(xp.maximum, corners).sum(1), known.high)
    return tightened(fusion_barrier(Box(low, high)), 0.0)


def _near_plateau(counts: Tensor, fitted: Matrices, box: Box, differences: Box) -> Tensor:
    """The tangent bound where the rows' common part is at its best, so that it hardly counts."""
    common = fitted.min(0)
    own, shared = fusion_barrier((fitted - common + 1e-9, counts.sum(0)))
    for _ in range(_PLATEAU_STEPS):
        shared = fusion_barrier(shared * (common.sum(0) / (shared.sum(0) + _TINY)))
        tangent, shared = own + shared, shared * (counts / (own + shared)).sum(0)
    weights = fusion_barrier(counts / tangent)
    last = _duals(Box(box.low[-1:], box.high[-1:]), weights.sum(0)[None]).min(1)[0]
    apart = _duals(differences, weights[:-1], 0.0).min(1).sum(0)
    return (
        (counts * (_log(tangent) - 1)).sum((0, 1)) + last + apart + _ROUNDING * weights.sum((0, 1))
    )


def _linearised_maximum(
    counts: Tensor, fitted: Tensor, slopes: Tensor, box: Box, centre: Matrices, entries: np.ndarray
) -> Tensor:
    """Roughly the tables at the best point of the box, if they changed with these ``slopes``.

    Each entry in turn trades with the widest of its row. This only chooses the tangent ``Y``.
    """
    xp, size = namespace(fitted, centre), len(centre)
    rows = entries // size
    pivot = (box.high - box.low).argmax(1)[rows] == (entries % size)[:, None]
    partner = pivot & (rows[:, None] == rows)[..., None]
    directions = fusion_barrier(slopes - (partner[:, :, None] * slopes).sum(1))
    room = [(limit - centre).reshape(size * size, -1)[entries] for limit in box]

    def trade(carry: tuple[Tensor, Tensor], entry: tuple[Tensor, ...]) -> tuple[tuple, tuple]:
        (tables, moved), (own, other, direction) = carry, (a[entry[0]] for a in given)
        ratios = fusion_barrier(direction / xp.maximum(tables, 1e-2 * fitted + _TINY))
        step = (counts * ratios).sum(0) / ((counts * ratios * ratios).sum(0) + _TINY)
        down, up = room[0] - moved, room[1] - moved
        least = xp.maximum((own * down).sum(0), -(other * up).sum(0))
        step = fusion_barrier(
            xp.clip(step, least, xp.minimum((own * up).sum(0), -(other * down).sum(0)))
        )
        return (tables + step * direction, moved + step * (own - other)), ()

    given = xp.eye(len(entries))[..., None], 1.0 * partner, directions
    order = xp.asarray(np.tile(np.arange(len(entries)), _SWEEPS))
    (tables, _), _ = scan(trade, (fitted, 0 * room[0]), (order,))
    return xp.maximum(tables, 1e-2 * fitted + _TINY)


def _second_order(
    gradient: Matrices, left: Box, right: Box, centres: tuple[Matrices, Matrices]
) -> Tensor:
    """A bound on ``G . (D_a D_b)``, whose factors have rows that sum to zero."""
    xp, across = namespace(gradient), gradient.swapaxes(0, 1)
    least, most = (
        (part - product(centres[1], across)).swapaxes(0, 1)
        for part in _range(right, across, across)
    )
    fall, rise = (limit - centres[0] for limit in left)
    shift = ((least + most) / 2)[:, :, None]
    terms = xp.maximum(
        rise[:, None] * (most[:, None] - shift), fall[:, None] * (least[:, None] - shift)
    )
    return terms.sum(2).min(1).sum(0)


def bounded(box: Box, counts: Tensor, level: Tensor, tables: Tables) -> Bounded:
    """Bound tight boxes. ``counts`` is (tables, S, S), and ``level`` a log-likelihood to beat."""
    xp, size, plan = namespace(*box, counts), len(box.low), power_plan(tables.steps)
    counts, entries, width = counts[..., None], np.array(tables.entries), box.high - box.low
    spare = xp.clip((1 - box.low.sum(1)) / xp.maximum(width.sum(1), _TINY), 0, 1)
    centre = fusion_barrier(box.low + width * spare[:, None])
    units = np.eye(size * size)[:, entries].reshape(size, size, -1, 1)
    boxes, powers, slopes = {1: box}, {1: centre}, {1: units + 0 * centre[:, :, None]}
    for power, (a, b) in plan.items():
        boxes[power] = tightened(_range(boxes[a], *boxes[b]))
        powers[power] = fusion_barrier(product(powers[a], powers[b]))
        changes = (
            product(powers[a][:, :, None], slopes[b]),
            product(slopes[a], powers[b][:, :, None]),
        )
        slopes[power] = fusion_barrier(changes[0] + changes[1])
    enclosed = [_over_enclosure(n, boxes[t]) for n, t in zip(counts, tables.steps, strict=True)]
    if len(set(entries // size)) == size and max(tables.steps) > size:
        apart = {1: _differences(box)}
        for power, (a, b) in plan.items():
            apart[power] = _chained(apart[a], apart[b], _differences(boxes[power]))
        each = (
            xp.minimum(_near_plateau(n, powers[t], boxes[t], apart[t]), bound)
            for n, t, bound in zip(counts, tables.steps, enclosed, strict=True)
        )
        enclosed = list(each)
    coarse = sum(enclosed)

    flat, fitted = (
        counts.reshape(-1, 1),
        xp.concatenate([powers[t] for t in tables.steps]).reshape(counts.size, -1),
    )
    by_entry = (
        xp.concatenate([slopes[t] for t in tables.steps])
        .reshape(counts.size, len(entries), -1)
        .swapaxes(0, 1)
    )
    tangent = _linearised_maximum(flat, fitted, by_entry, box, centre, entries)
    weights = fusion_barrier(flat / tangent)
    fine = (flat * (_log(tangent) - 1) + weights * fitted).sum(0)
    gradients = dict(zip(tables.steps, weights.reshape(*counts.shape[:3], -1), strict=True))
    for power, (a, b) in reversed(plan.items()):
        gradient = fusion_barrier(gradients.pop(power))
        fine = fine + _second_order(gradient, boxes[a], boxes[b], (powers[a], powers[b]))
        gradients[a] = gradients.get(a, 0) + product(gradient, powers[b].swapaxes(0, 1))
        gradients[b] = gradients.get(b, 0) + product(powers[a].swapaxes(0, 1), gradient)
    gradient = fusion_barrier(gradients[1])
    duals = fusion_barrier(_duals(box, gradient))
    fine = fine + (duals.min(1) - (centre * gradient).sum(1)).sum(0)
    # A bound that is a small difference of huge terms is not to be trusted.
    fine = fusion_barrier(
        xp.where(
            xp.abs(gradient).max((0, 1)) < 1e15,
            fine + _ROUNDING * xp.abs(gradient).sum((0, 1)),
            xp.inf,
        )
    )

    # The bound falls by this much for each step that an entry takes from its best end.
    price = gradient - xp.take_along_axis(gradient, duals.argmin(1)[:, None], axis=1)
    reach = xp.where(
        xp.isfinite(fine), xp.maximum(fine - level, 0) / xp.maximum(xp.abs(price), _TINY), 1
    )
    low = xp.where(price > 0, xp.maximum(box.low, box.high - reach), box.low)
    high = xp.where(price < 0, xp.minimum(box.high, box.low + reach), box.high)
    upper = xp.minimum(coarse, fine)
    return Bounded(upper, tightened(Box(low, high)), centre, (flat * _log(fitted)).sum(0))
