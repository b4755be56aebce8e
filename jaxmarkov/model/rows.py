"""Rows of probabilities as a function of a model's flat point."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, add_at, is_traced, matmul, namespace
from jaxmarkov.model.hazards import Hazards
from jaxmarkov.model.links import link_named

# From this many terms on, reading the design once is worth reordering a batch of points.
_MANY_TERMS = 16

OFFSET = -2
"""Among the places of coefficients, one that is not in the point because it is always 1."""

PullBack = Callable[[Tensor], Tensor]
"""From a gradient with respect to some values to that with respect to what they came from."""


def pick(point: Tensor, index: np.ndarray) -> Tensor:
    """``point[index]``, with 0 for -1 and 1 for ``OFFSET``. The point may have a batch axis."""
    xp = namespace(point)
    zero = xp.zeros((1, *point.shape[1:]), point.dtype)
    return xp.concatenate([point, zero + 1, zero])[index]


def unpick(gradient: Tensor, index: np.ndarray, size: int) -> Tensor:
    """The adjoint of ``pick``, for a batch of points with this many entries."""
    sums = namespace(gradient).zeros((size + 1, gradient.shape[-1]), gradient.dtype)
    places = np.where(index < 0, size, index).ravel()
    return add_at(sums, places, gradient.reshape(len(places), sums.shape[1]))[:size]


def with_intercept(design: Tensor) -> Tensor:
    """The design (patterns, terms) behind a column of ones."""
    xp = namespace(design)
    return xp.concatenate([xp.ones((len(design), 1), design.dtype), design], axis=1)


def like_cells(mask: np.ndarray, values: Tensor) -> np.ndarray:
    """A (rows, columns) array, shaped to broadcast against values that have further axes."""
    return mask.reshape(*mask.shape, *(1,) * (values.ndim - 2))


def _times(matrix: Tensor, stack: Tensor) -> Tensor:
    """``matrix @ stack``. Where it can be, that is one large product and not many thin ones."""
    if is_traced(stack) and stack.shape[-1] > 1 and 0 < matrix.shape[1] < _MANY_TERMS:
        # XLA fuses these sums into their use, where its thin products take five times as long.
        terms = (matrix[:, k, None] * stack[..., k, None, :] for k in range(matrix.shape[1]))
        return reduce(operator.add, terms)
    if not matrix.size or (stack.shape[-1] > 1 and min(matrix.shape) < _MANY_TERMS):
        return matmul(matrix, stack)
    rows = stack.swapaxes(-1, -2)
    flat_product = matmul(rows.reshape(-1, rows.shape[-1]), matrix.T)
    return flat_product.reshape(*rows.shape[:-1], -1).swapaxes(-1, -2)


class MatrixCells(NamedTuple):
    """Some cells of a matrix, as an index: ``matrix[cells]`` has a row for each origin.

    Attributes:
        origin: (rows, 1).
        destination: (rows or 1, columns).
    """

    origin: np.ndarray
    destination: np.ndarray

    @classmethod
    def whole(cls, size: int) -> "MatrixCells":
        """All the cells of a square matrix, in their places."""
        return cls(np.arange(size)[:, None], np.arange(size)[None])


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
        hazards: Named laws, which turn the linear predictors into the link's effects.
        offsets: Like ``slots``, the terms that are added with no coefficient.
    """

    base: np.ndarray
    room: np.ndarray
    free: np.ndarray
    reference: np.ndarray
    entries: np.ndarray
    slots: np.ndarray
    link: str | None = None
    hazards: Hazards | None = None
    offsets: np.ndarray | None = None

    @cached_property
    def terms(self) -> np.ndarray:
        """Like ``slots``, the columns of the design that each entry depends on."""
        return (self.slots >= 0) | (self.offsets is not None and self.offsets)

    @cached_property
    def places(self) -> np.ndarray:
        """(rows, columns, regimes, 1 + terms) the entries and then the slots."""
        return np.moveaxis(np.concatenate([self.entries[..., None], self.slots], axis=-1), 0, 2)

    @cached_property
    def factors(self) -> np.ndarray:
        """The ``places`` with the offsets marked, to ``pick`` what multiplies each column."""
        if self.offsets is None:
            return self.places
        return replace(self, slots=np.where(self.offsets, OFFSET, self.slots)).places

    @property
    def is_constrained(self) -> bool:
        """Whether some points give a negative probability."""
        return self.link is not None and link_named(self.link).CONSTRAINED

    def at_cells(self, cells: MatrixCells) -> "StochasticRows":
        """Some of the rows, with at least the columns in which they can be positive."""
        return replace(
            self,
            base=self.base[cells],
            room=self.room[cells.origin[:, 0]],
            free=self.free[cells],
            reference=self.reference[cells],
            entries=self.entries[:, *cells],
            slots=self.slots[:, *cells],
            hazards=self.hazards and self.hazards.at_cells(cells),
            offsets=None if self.offsets is None else self.offsets[:, *cells],
        )

    def in_regimes(self, chosen: np.ndarray | slice) -> "StochasticRows":
        """The rows of some regimes alone."""
        offsets = None if self.offsets is None else self.offsets[chosen]
        return replace(
            self, entries=self.entries[chosen], slots=self.slots[chosen], offsets=offsets
        )

    def linear_predictors(self, points: Tensor, design: Tensor) -> Tensor:
        """The linear predictors (rows, columns, regimes, patterns, batch) of a batch of points.

        Without a link they are the shares, with one pattern for all.
        """
        if self.link is None:
            return pick(points, self.places[..., :1])
        values = pick(points, self.factors)
        return values[..., :1, :] + _times(design, values[..., 1:, :])

    def _effects(self, points: Tensor, design: Tensor) -> tuple[Tensor, PullBack]:
        linear = self.linear_predictors(points, design)
        if self.hazards is None or not self.hazards.is_shaped.any():
            return linear, lambda gradient: gradient
        return self.hazards.log_hazards(linear, points, design, self.terms)

    def predictors(self, points: Tensor, design: Tensor) -> Tensor:
        """What the link takes: the linear predictors, or the log hazards that laws make of them."""
        return self._effects(points, design)[0]

    def _shares(self, predictors: Tensor) -> Tensor:
        free, reference = like_cells(self.free, predictors), like_cells(self.reference, predictors)
        if self.link is None:
            return predictors + (free & (free.sum(1, keepdims=True) == 1))
        return link_named(self.link).shares(predictors, free, reference)

    def _from_shares(self, shares: Tensor) -> Tensor:
        if not self.base.any():
            return shares
        return like_cells(self.base, shares) + like_cells(self.room, shares) * shares

    def probabilities(self, predictors: Tensor) -> Tensor:
        """From ``predictors`` (rows, columns, ...)."""
        return self._from_shares(self._shares(predictors))

    def shares_in_lanes(self, points: Tensor, design: Tensor) -> tuple[Tensor, PullBack]:
        """The shares (rows, columns, regimes, patterns, batch) at points (entries, batch).

        The pull-back gives the gradient with respect to each pattern's linear predictors, which
        ``to_point`` takes further.
        """
        effects, to_linear = self._effects(points, design)
        shares = self._shares(effects)
        if self.link is None:
            shape = (*shares.shape[:3], len(design), points.shape[1])
            return namespace(points).broadcast_to(shares, shape), lambda gradient: gradient
        link, reference = link_named(self.link), like_cells(self.reference, shares)
        return shares, lambda gradient: to_linear(link.pull_back(gradient, shares, reference))

    def in_lanes(self, points: Tensor, design: Tensor) -> tuple[Tensor, PullBack]:
        """The same for the probabilities."""
        shares, pull_back = self.shares_in_lanes(points, design)
        if not self.base.any():
            return shares, pull_back
        return self._from_shares(shares), lambda g: pull_back(like_cells(self.room, g) * g)

    def to_point(self, gradient: Tensor, design: np.ndarray, size: int) -> Tensor:
        """From a gradient with respect to the linear predictors to one (size, batch)."""
        if self.link is None:
            return unpick(gradient.sum(3), self.places[..., 0], size)
        columns, for_shapes = self.free.shape[1], 0
        if self.hazards is not None and gradient.shape[1] > columns:
            shapes = self.hazards.shapes.swapaxes(1, 2)
            for_shapes = unpick(gradient[:, columns:].sum((2, 3)), shapes, size)
            gradient = gradient[:, :columns]
        slopes = _times(design.T, gradient)
        sums = namespace(gradient).concatenate([gradient.sum(3, keepdims=True), slopes], axis=3)
        return unpick(sums, self.places, size) + for_shapes

    def shares(self, point: Tensor, design: np.ndarray) -> Tensor:
        """(..., regimes, patterns, rows, columns) at a point or at points (..., entries)."""
        lanes = point.T if point.ndim > 1 else point[:, None]
        shares = self.shares_in_lanes(lanes, design)[0].transpose(4, 2, 3, 0, 1)
        return shares if point.ndim > 1 else shares[0]

    def at(self, point: Tensor, design: np.ndarray) -> Tensor:
        """The probabilities, in the same shape."""
        return self.base + self.room * self.shares(point, design)

    def barrier(self, points: Tensor, design: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """The log reference shares (patterns, batch), and a function for their sum's gradient.

        A small multiple of that sum keeps those shares positive in a fit.
        """
        xp, reference = namespace(points), self.reference[..., None, None, None]
        shares, pull_back = self.shares_in_lanes(points, design)
        rest = xp.where(reference, shares, 1)
        return xp.log(rest).sum((0, 1, 2)), lambda: self.to_point(
            pull_back(reference / rest), design, len(points)
        )

    def write(self, point: np.ndarray, shares: np.ndarray) -> None:
        """Set the baseline in a point, from shares that broadcast to (regimes, rows, columns)."""
        values = np.broadcast_to(shares, self.entries.shape)
        if self.link is not None:
            positive = np.maximum(np.moveaxis(values, 0, 2), 1e-12)
            effects = link_named(self.link).effects(positive, self.reference[..., None])
            values = np.moveaxis(effects, 2, 0)
        point[self.entries[self.entries >= 0]] = values[self.entries >= 0]
