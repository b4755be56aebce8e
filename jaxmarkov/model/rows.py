"""Rows of probabilities as a function of a model's flat point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmarkov.kernels.arrays import Tensor, add_at, namespace
from jaxmarkov.model.links import link_named

PullBack = Callable[[Tensor], Tensor]
"""From a gradient with respect to some values to that with respect to what they came from."""


def pick(point: Tensor, index: np.ndarray) -> Tensor:
    """``point[index]``, with 0 where the index is negative. The point may have a batch axis."""
    xp = namespace(point)
    return xp.concatenate([point, xp.zeros((1, *point.shape[1:]), point.dtype)])[index]


def unpick(gradient: Tensor, index: np.ndarray, size: int) -> Tensor:
    """The adjoint of ``pick``, for a batch of points with this many entries."""
    sums = namespace(gradient).zeros((size + 1, gradient.shape[-1]), gradient.dtype)
    places = np.where(index < 0, size, index).ravel()
    return add_at(sums, places, gradient.reshape(len(places), sums.shape[1]))[:size]


def with_intercept(design: np.ndarray) -> np.ndarray:
    """The design (patterns, terms) behind a column of ones."""
    return np.concatenate([np.ones((len(design), 1)), design], axis=1)


def _times(matrix: np.ndarray, stack: Tensor) -> Tensor:
    """``matrix @ stack``. A batch of one is a single large product, and not many thin ones."""
    if stack.shape[-1] > 1 or not matrix.size:
        return matrix @ stack
    return (stack.reshape(-1, stack.shape[-2]) @ matrix.T).reshape(*stack.shape[:-2], -1, 1)


@dataclass(frozen=True, eq=False)
class StochasticRows:
    """Rows of probabilities, ``base + room * shares``.

    Without a link the point holds the shares themselves, so that an estimate can be exactly 0.
    With one it holds intercepts and coefficients. A regime is one interval of one latent class.

    Attributes:
        base: (rows, columns) the fixed part.
        room: (rows, 1) what is left to share.
        free: (rows, columns) the entries that share it.
        reference: (rows, columns) in each row, the entry that has no parameter under a link.
        entries: (regimes, rows, columns) where each parameter is in the point, or -1.
        slots: (regimes, rows, columns, terms) the same for the coefficients.
        link: None, or one of ``LINKS``.
    """

    base: np.ndarray
    room: np.ndarray
    free: np.ndarray
    reference: np.ndarray
    entries: np.ndarray
    slots: np.ndarray
    link: str | None = None

    @cached_property
    def places(self) -> np.ndarray:
        """(rows, columns, regimes, 1 + terms) the entries and then the slots."""
        return np.moveaxis(np.concatenate([self.entries[..., None], self.slots], axis=-1), 0, 2)

    @property
    def is_constrained(self) -> bool:
        """Whether some points give a negative probability."""
        return self.link is not None and link_named(self.link).CONSTRAINED

    def shares_in_lanes(self, points: Tensor, design: np.ndarray) -> tuple[Tensor, PullBack]:
        """The shares (rows, columns, regimes, patterns, batch) at points (entries, batch).

        The pull-back gives the gradient with respect to each pattern's linear predictors, which
        ``to_point`` takes further.
        """
        free, reference = self.free[..., None, None, None], self.reference[..., None, None, None]
        if self.link is None:
            shares = pick(points, self.places[..., :1]) + (free & (free.sum(1, keepdims=True) == 1))
            shape = (*shares.shape[:3], len(design), points.shape[1])
            return namespace(points).broadcast_to(shares, shape), lambda gradient: gradient
        link, values = link_named(self.link), pick(points, self.places)
        effects = values[..., :1, :] + _times(design, values[..., 1:, :])
        shares = link.shares(effects, free, reference)
        return shares, lambda gradient: link.pull_back(gradient, shares, reference)

    def in_lanes(self, points: Tensor, design: np.ndarray) -> tuple[Tensor, PullBack]:
        """The same for the probabilities."""
        shares, pull_back = self.shares_in_lanes(points, design)
        if not self.base.any():
            return shares, pull_back
        room = self.room[..., None, None, None]
        return self.base[..., None, None, None] + room * shares, lambda g: pull_back(room * g)

    def to_point(self, gradient: Tensor, design: np.ndarray, size: int) -> Tensor:
        """From a gradient with respect to the linear predictors to one (size, batch)."""
        if self.link is None:
            return unpick(gradient.sum(3), self.places[..., 0], size)
        slopes = _times(design.T, gradient)
        sums = namespace(gradient).concatenate([gradient.sum(3, keepdims=True), slopes], axis=3)
        return unpick(sums, self.places, size)

    def shares(self, point: Tensor, design: np.ndarray) -> Tensor:
        """(..., regimes, patterns, rows, columns) at a point or at points (..., entries)."""
        lanes = point.T if point.ndim > 1 else point[:, None]
        shares = self.shares_in_lanes(lanes, design)[0].transpose(4, 2, 3, 0, 1)
        return shares if point.ndim > 1 else shares[0]

    def at(self, point: Tensor, design: np.ndarray) -> Tensor:
        """The probabilities, in the same shape."""
        return self.base + self.room * self.shares(point, design)

    def barrier(self, points: Tensor, design: np.ndarray) -> tuple[Tensor, Tensor]:
        """The sum of the log reference shares and its gradient. It keeps them positive in a fit."""
        xp, reference = namespace(points), self.reference[..., None, None, None]
        shares, pull_back = self.shares_in_lanes(points, design)
        rest = xp.where(reference, shares, 1)
        gradient = self.to_point(pull_back(reference / rest), design, len(points))
        return xp.log(rest).sum((0, 1, 2, 3)), gradient

    def write(self, point: np.ndarray, shares: np.ndarray) -> None:
        """Set the baseline in a point, from shares that broadcast to (regimes, rows, columns)."""
        values = np.broadcast_to(shares, self.entries.shape)
        if self.link is not None:
            positive = np.maximum(np.moveaxis(values, 0, 2), 1e-12)
            effects = link_named(self.link).effects(positive, self.reference[..., None])
            values = np.moveaxis(effects, 2, 0)
        point[self.entries[self.entries >= 0]] = values[self.entries >= 0]
