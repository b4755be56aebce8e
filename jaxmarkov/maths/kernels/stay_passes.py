"""Forward and backward through histories in which each place either stays or leaves for a row.

One *tick* is a cycle and then any evidence. The lanes are histories, longest first, and the ticks
are stored in order of time, so those of one time are a slice. A matrix between the places is never
built: a tick costs the places times the rows. Arrays end in (ticks or lanes, batch).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, exp
from jaxmarkov.maths.kernels.logs import log_of, log_sum


class Algebra(NamedTuple):
    """How probabilities are held, multiplied and added."""

    of: Callable[[Tensor], Tensor]
    of_logs: Callable[[Tensor], Tensor]
    logs: Callable[[Tensor], Tensor]
    plain: Callable[[Tensor], Tensor]
    times: Callable[[Tensor, Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    total: Callable[[Tensor, int], Tensor]
    zero: float
    one: float


def _same(values: Tensor) -> Tensor:
    return values


def _negative(logs: Tensor) -> Tensor:
    return np.where(logs.real == -np.inf, 0, -logs)


FLOATS = Algebra(_same, exp, log_of, _same, np.multiply, np.reciprocal, np.add.reduce, 0.0, 1.0)
LOGS = Algebra(log_of, _same, _same, exp, np.add, _negative, log_sum, -np.inf, 0.0)


class Trellis(NamedTuple):
    """Some histories at some points, in the numbers of one algebra.

    Attributes:
        edges: Where each time's ticks begin, and where the last end.
        targets: (rows, ticks) the place of those who enter each row.
        opening: (places, lanes, batch).
        stays: (places, ticks, batch) the chance of staying.
        exits: (places, rows, ticks, batch) those of leaving for each other row.
        evidence: (places, ticks, batch).
    """

    edges: np.ndarray
    targets: np.ndarray
    opening: Tensor
    stays: Tensor
    exits: Tensor
    evidence: Tensor


class Forward(NamedTuple):
    """Each tick's vector before its cycle and before its evidence, and that evidence's chance."""

    before: Tensor
    predicted: Tensor
    terms: Tensor


def forward(algebra: Algebra, trellis: Trellis) -> Forward:
    """The vectors are rescaled after each tick."""
    times, total, vector = algebra.times, algebra.total, trellis.opening
    before, predicted = np.empty((2, *trellis.stays.shape), trellis.stays.dtype)
    terms = np.empty_like(before[0])
    for now in map(slice, trellis.edges[:-1], trellis.edges[1:]):
        before[:, now] = vector = vector[:, : now.stop - now.start]
        arrivals = total(times(vector[:, None], trellis.exits[:, :, now]), 0)
        vector = times(vector, trellis.stays[:, now])
        places = trellis.targets[:, now], np.arange(vector.shape[1])
        vector[places] = total(np.array([vector[places], arrivals]), 0)
        predicted[:, now] = vector
        vector = times(vector, trellis.evidence[:, now])
        terms[now] = term = total(vector, 0)
        vector = times(vector, algebra.inverse(term))
    return Forward(before, predicted, terms)


def backward(algebra: Algebra, trellis: Trellis, terms: Tensor) -> tuple[Tensor, Tensor]:
    """A history's relative gain from each place: just after each tick's evidence, and at opening.

    So the first, times the predicted vector and the evidence, is the smoothed vector.
    """
    times, total, scales = algebra.times, algebra.total, algebra.inverse(terms)
    after = np.empty_like(trellis.stays)
    vector = np.full(trellis.opening.shape, algebra.one, after.dtype)
    for now in map(slice, trellis.edges[-2::-1], trellis.edges[:0:-1]):
        lanes = now.stop - now.start
        after[:, now] = gain = times(vector[:, :lanes], scales[now])
        gain = times(gain, trellis.evidence[:, now])
        entering = gain[trellis.targets[:, now], np.arange(lanes)]
        leaving = total(times(trellis.exits[:, :, now], entering), 1)
        vector[:, :lanes] = total(np.array([times(gain, trellis.stays[:, now]), leaving]), 0)
    return after, vector
