"""The two kinds of number in which the forward pass runs: floats, and ones of any smallness."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmarkov.maths.kernels.arrays import fusion_barrier, product
from jaxmarkov.maths.kernels.extended import Extended
from jaxmarkov.maths.kernels.logs import impossible
from jaxmarkov.model.rows import MatrixCells
from jaxmarkov.model.spec import Model

Numbers = Any
"""An array, or an ``Extended``."""


def select(condition: Array, chosen: Numbers, other: Numbers) -> Numbers:
    """``jnp.where`` for either kind."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, other)


class Arithmetic(Protocol):
    """Vectors are (rows, lanes), and matrices (rows, rows, lanes).

    Attributes:
        cells: Those of a cycle's matrix that ``push`` needs.
    """

    cells: MatrixCells

    def of(self, probabilities: Array) -> Numbers:
        """Ordinary floats as numbers of this kind."""

    def times(self, left: Numbers, right: Numbers) -> Numbers:
        """The product of each pair of entries."""

    def plus(self, left: Numbers, right: Numbers) -> Numbers:
        """The sum of each pair of entries, which broadcast."""

    def total(self, vector: Numbers) -> Numbers:
        """The sum over the first axis, which is kept."""

    def product(self, left: Numbers, right: Numbers) -> Numbers:
        """The product of two matrices."""

    def all_products(self, left: Numbers, right: Numbers) -> Numbers:
        """Of two lists of matrices (count, lanes, rows, rows), as (count, count, lanes, ...)."""

    def times_each(self, vector: Numbers, matrices: Numbers) -> Numbers:
        """Each lane's vector times its own one of some matrices (lanes, rows, rows)."""

    def push(self, vector: Numbers, moves: Array, mask: Array | None) -> Numbers:
        """A vector after one cycle, which can begin only in the states of the mask."""

    def evidence(self, factors: Array, logs: Array | None) -> tuple[Numbers, Array | float]:
        """``factors * exp(logs)``, and the logarithm of a constant that is left out of it."""

    def update(self, vector: Numbers, evidence: Numbers) -> tuple[Numbers, Array]:
        """The state's distribution given the evidence, and the evidence's probability."""

    def logs(self, probabilities: Array) -> Array:
        """The logarithms of what ``update`` gave."""


def possible_moves(model: Model) -> np.ndarray:
    """(rows, rows) the cells that can be positive, or that the link needs."""
    rows = model.transitions
    possible = rows.base + rows.room * rows.free > 0
    if model.design.background is not None:
        possible = model.with_background(1.0 * possible, np.float64(0.5))[0] > 0
    return np.asarray(possible | rows.free)


def _moving_cells(model: Model) -> MatrixCells:
    """The rows that can change a vector, and their allowed moves if most moves are not."""
    possible, size = possible_moves(model), len(model.parent)
    origin = np.flatnonzero(~model.absorbing[model.parent] | (model.visits is not None))
    width = possible[origin].sum(1).max(initial=size * (not len(origin)))
    if 2 * width > size:
        return MatrixCells(origin[:, None], np.arange(size)[None])
    return MatrixCells(
        origin[:, None], np.argsort(~possible[origin], axis=1, kind="stable")[:, :width]
    )


class Plain:
    """Floats, rescaled at each row. They are fast, and ``slack`` shows when they may have failed.

    ``slack`` is zero, and is added wherever a probability may have underflowed. So the derivative
    of the result with respect to it bounds how much any such loss can matter.
    """

    def __init__(self, model: Model, slack: Array) -> None:
        self.cells, self._slack = _moving_cells(model), slack
        self._stays = ~np.isin(np.arange(len(model.parent)), self.cells.origin)[:, None]

    def of(self, probabilities: Array) -> Array:
        return probabilities

    def times(self, left: Array, right: Array) -> Array:
        return left * right

    def plus(self, left: Array, right: Array) -> Array:
        return left + right

    def total(self, vector: Array) -> Array:
        return vector.sum(0, keepdims=True)

    def product(self, left: Array, right: Array) -> Array:
        return jnp.asarray(product(left, right))

    def all_products(self, left: Array, right: Array) -> Array:
        return jnp.einsum("alik,blkj->ablij", left, right, precision="highest")

    def times_each(self, vector: Array, matrices: Array) -> Array:
        # XLA would fuse the two transposes into the product, and lose its vector instructions.
        return jnp.asarray(
            fusion_barrier((fusion_barrier(vector.T)[..., None] * matrices).sum(1)).T
        )

    def push(self, vector: Array, moves: Array, mask: Array | None) -> Array:
        origin, destination = self.cells.origin[:, 0], self.cells.destination
        vector = vector if mask is None else jnp.where(mask, vector, 0)
        is_prefix = (origin == np.arange(len(origin))).all()
        flows = (vector[: len(origin)] if is_prefix else vector[origin])[:, None] * moves
        stays = jnp.where(self._stays, vector, 0)
        if destination.shape[1] == len(vector):
            return flows.sum(0) + stays
        return stays.at[destination].add(flows, mode="promise_in_bounds")

    def evidence(self, factors: Array, logs: Array | None) -> tuple[Numbers, Array | float]:
        is_open = lax.stop_gradient(factors) > 0
        if logs is None:
            return (factors, is_open), 0.0
        shift = jnp.where(is_open, lax.stop_gradient(logs), -jnp.inf).max(0)
        shift = jnp.where(jnp.isfinite(shift), shift, 0)
        largest = np.log(jnp.finfo(logs.dtype).max).item() / 4
        return (factors * jnp.exp(jnp.minimum(logs - shift, largest)), is_open), shift

    def update(self, vector: Array, evidence: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = vector * evidence[0] + jnp.where(evidence[1], self._slack, 0)
        total = joint.sum(0)
        return joint * (1 / total), total

    def logs(self, probabilities: Array) -> Array:
        return jnp.log(probabilities)


class Careful:
    """Numbers that cannot underflow, at many times the cost."""

    def __init__(self, model: Model) -> None:
        self.cells = MatrixCells.whole(len(model.parent))

    def of(self, probabilities: Array) -> Extended:
        return Extended.of(probabilities)

    def times(self, left: Extended, right: Extended) -> Extended:
        return left.times(right)

    def plus(self, left: Extended, right: Extended) -> Extended:
        pairs = map(jnp.broadcast_arrays, left, right)
        return Extended(*map(jnp.stack, pairs)).sum(0)

    def total(self, vector: Extended) -> Extended:
        return vector.sum(0).map(lambda part: part[None])

    def product(self, left: Extended, right: Extended) -> Extended:
        return left.dot(right)

    def all_products(self, left: Extended, right: Extended) -> Extended:
        left = left.map(lambda part: part[:, None, ..., None])
        return left.times(right.map(lambda part: part[:, :, None])).sum(4)

    def times_each(self, vector: Extended, matrices: Extended) -> Extended:
        matrices = matrices.map(lambda part: jnp.moveaxis(part, 0, -1))
        return vector.map(lambda part: part[:, None]).times(matrices).sum(0)

    def push(self, vector: Extended, moves: Array, mask: Array | None) -> Extended:
        moves = moves if mask is None else jnp.where(mask[:, None], moves, 0)
        return vector.map(lambda part: part[:, None]).times(Extended.of(moves)).sum(0)

    def evidence(self, factors: Array, logs: Array | None) -> tuple[Extended, float]:
        evidence = Extended.of(factors)
        return evidence if logs is None else evidence.times(Extended.of_logs(logs)), 0.0

    def update(self, vector: Extended, evidence: Extended) -> tuple[Extended, Array]:
        return vector.times(evidence).normalised()

    def logs(self, probabilities: Array) -> Array:
        return jnp.where(probabilities == -jnp.inf, impossible(probabilities), probabilities)
