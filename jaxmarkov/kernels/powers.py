"""Whole powers of a matrix by repeated squaring, and their hand-derived adjoint."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.kernels import lanes
from jaxmarkov.kernels.arrays import Tensor, product
from jaxmarkov.kernels.lanes import Matrices

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Array, Float


def whole_cycles(cycles: int) -> int:
    """Check that a number of cycles is a concrete whole number, zero or more."""
    try:
        whole = operator.index(cycles)
    except TypeError:
        whole = -1
    if whole < 0:
        raise InputError(
            f"cycles is {cycles!r}, but a power needs a whole number, zero or more. Under "
            "jax.jit, mark it static; for a fraction of a cycle, use fit_counts."
        )
    return whole


def whole_gaps(gaps: Tensor) -> Tensor:
    """Integers. Concrete ones stay in NumPy, so that their size is still known under ``jit``."""
    import jax

    array = gaps if isinstance(gaps, jax.core.Tracer) else np.asarray(gaps)
    if array.size and not np.issubdtype(array.dtype, np.integer):
        raise InputError(f"Times and gaps count whole cycles; got {array.dtype}. Pass integers.")
    return array.astype(np.int32)


def power_plan(exponents: Sequence[int]) -> dict[int, tuple[int, int]]:
    """Each power to build, as the sum of two earlier ones. Exponents share their prefixes."""
    plan: dict[int, tuple[int, int]] = {}
    for wanted in exponents:
        exponent = wanted
        while exponent > 1 and exponent not in plan:
            plan[exponent] = (exponent - 1, 1) if exponent % 2 else (exponent // 2,) * 2
            exponent = plan[exponent][0]
    return dict(sorted(plan.items()))


def product_count(exponents: Sequence[int]) -> int:
    """How many matrix products it takes to build these powers."""
    return len(power_plan(exponents))


def matrix_power(transition_matrix: ArrayLike, cycles: int) -> Float[Array, "*batch states states"]:
    """The transition matrix over ``cycles`` cycles, ``P^T``, in at most ``2 log2 T`` products.

    Works under ``jit``, ``vmap``, ``grad``, ``jacfwd`` and ``hessian``, and keeps the dtype.
    ``cycles`` is a Python integer: under ``jit``, close over it or mark it static.

    >>> matrix_power([[0.5, 0.5], [0.0, 1.0]], 2).tolist()
    [[0.25, 0.75], [0.0, 1.0]]
    """
    import jax.numpy as jnp

    matrix = jnp.asarray(transition_matrix)
    cycles = whole_cycles(cycles)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"transition_matrix has shape {matrix.shape}. Pass a square matrix.")
    if cycles == 0:
        return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    powers = {1: matrix}
    for exponent, (left, right) in power_plan([cycles]).items():
        powers[exponent] = jnp.matmul(powers[left], powers[right], precision="highest")
    return powers[cycles]


def powers_with_adjoint(
    matrices: Matrices, exponents: Sequence[int]
) -> tuple[list[Matrices], Callable[[Sequence[Matrices]], Matrices]]:
    """Positive powers of each lane's matrix, and the map from their gradients to the matrix's.

    The adjoint walks the squarings backwards. It equals the sum over ``k = 1..T`` of
    ``(P^(k-1))' W (P^(T-k))'`` at a cost that grows with ``log T``.
    """
    plan = power_plan(exponents)
    powers = {1: matrices}
    for exponent, (left, right) in plan.items():
        powers[exponent] = product(powers[left], powers[right])

    def adjoint(weights: Sequence[Matrices]) -> Matrices:
        pending: dict[int, Matrices] = {}

        def add(exponent: int, weight: Matrices) -> None:
            pending[exponent] = pending[exponent] + weight if exponent in pending else weight

        for exponent, weight in zip(exponents, weights, strict=True):
            add(exponent, weight)
        for exponent, (left, right) in reversed(plan.items()):
            weight = pending.pop(exponent)
            if left == right:
                add(left, lanes.square_adjoint(powers[left], weight))
            else:
                add(left, product(weight, lanes.transpose(powers[right])))
                add(right, product(lanes.transpose(powers[left]), weight))
        return pending[1]

    return [powers[exponent] for exponent in exponents], adjoint
