"""The few operations in which NumPy and JAX differ, so that one kernel serves both.

A small fit finishes in NumPy sooner than JAX can be imported, and a large one is compiled. So JAX
is imported here only once an array of its own has been met.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

Tensor: TypeAlias = "np.ndarray | jax.Array | Any"
"""An array of either library."""

_Carry = TypeVar("_Carry")

# From this many states on, a library product beats the one that runs along the lanes.
_LIBRARY_PRODUCT_STATES = 12


def is_traced(*arrays: object) -> bool:
    """Whether any of these belongs to JAX."""
    return not all(isinstance(array, np.ndarray | np.generic | int | float) for array in arrays)


def namespace(*arrays: object) -> ModuleType:
    """NumPy for NumPy's arrays, and otherwise ``jax.numpy``."""
    if not is_traced(*arrays):
        return np
    import jax.numpy as jnp

    return jnp


def fusion_barrier(array: Tensor) -> Tensor:
    """Have XLA compute this once. It would repeat the work for every entry of a broadcast use."""
    if not is_traced(array):
        return array
    from jax import lax

    return lax.optimization_barrier(array)


def constant(array: Tensor) -> Tensor:
    """The values without their derivative, which NumPy carries as an imaginary part."""
    if not is_traced(array):
        return array.real
    from jax import lax

    return lax.stop_gradient(array)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` over the first two axes. The other axes are lanes."""
    xp = namespace(left, right)
    if min(left.shape[:2] + right.shape[1:2]) >= _LIBRARY_PRODUCT_STATES:
        first, second = (xp.moveaxis(part, (0, 1), (-2, -1)).copy() for part in (left, right))
        return xp.moveaxis(first @ second, (-2, -1), (0, 1))
    if xp is np:
        return np.einsum("ik...,kj...->ij...", left, right)
    return (left[:, :, None] * right[None]).sum(1)


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """``table[..., index, :]``. The last axis is a batch of points."""
    if is_traced(table, index):
        return fusion_barrier(namespace(table, index).take(table, index, axis=-2, mode="clip"))
    return table.take(index, axis=-2)


def add_at(sums: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """The adjoint of ``look_up``. NumPy's ``sums`` must be contiguous, and change in place."""
    if is_traced(sums, index, values):
        sums = namespace(sums, index, values).asarray(sums)
        return sums.at[..., index, :].add(values, mode="promise_in_bounds")
    size, batch = sums.shape[-2:]
    places = (index[:, None] * batch + np.arange(batch)).ravel()
    places = np.arange(0, sums.size, size * batch)[:, None] + places
    np.add.at(sums.reshape(-1), places.ravel(), values.ravel())
    return sums


def put(array: Tensor, index: Any, values: Tensor) -> Tensor:
    """``array[index] = values``, in place under NumPy."""
    if is_traced(array, values):
        return namespace(array, values).asarray(array).at[index].set(values)
    array[index] = values
    return array


def loop(count: Tensor, step: Callable[[Tensor, _Carry], _Carry], carry: _Carry) -> _Carry:
    """Apply ``step(index, carry)`` so many times. The carry is a tuple of arrays."""
    if is_traced(count, *carry):  # type: ignore[misc]
        from jax import lax

        return lax.fori_loop(0, count, step, carry)  # type: ignore[no-any-return]
    for index in range(count):
        carry = step(index, carry)
    return carry
