"""The few operations in which NumPy and JAX differ, so that one kernel serves both.

A small fit finishes in NumPy sooner than JAX can be imported, and a large one is compiled. So JAX
is imported here only once an array of its own has been met.

Second derivatives come from the complex step: a kernel's result at ``x + ih`` has ``h`` times the
derivative as its imaginary part, exactly, for a tiny ``h``. So kernels compare real parts only.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np

Tensor: TypeAlias = Any
"""An array of either library. No static type describes what the two have in common."""

_Tree = TypeVar("_Tree")
_Carry = TypeVar("_Carry", bound=tuple[Any, ...])

# From this many states on, a library product beats the one that runs along the lanes.
LIBRARY_PRODUCT_STATES = 20
_LIBRARY_PRODUCT_STATES_IN_NUMPY = 12
# The name under which ``jax.checkpoint`` keeps a value that is dear to compute again.
WORTH_KEEPING = "worth keeping"
_ON_HOST = (np.ndarray, np.generic, int, float)


def is_traced(*arrays: object) -> bool:
    """Whether any of these belongs to JAX."""
    for array in arrays:  # noqa: SIM110 (a generator would double the cost of a small product)
        if not isinstance(array, _ON_HOST):
            return True
    return False


def namespace(*arrays: object) -> ModuleType:
    """NumPy for NumPy's arrays, and otherwise ``jax.numpy``."""
    if not is_traced(*arrays):
        return np
    import jax.numpy as jnp

    return jnp


def fusion_barrier(array: _Tree) -> _Tree:
    """Have XLA compute this once. It would repeat the work for every entry of a broadcast use."""
    if not is_traced(array[0] if isinstance(array, tuple) else array):
        return array
    from jax import lax

    return lax.optimization_barrier(array)


def constant(array: Tensor) -> Tensor:
    """The values without their derivative, which NumPy carries as an imaginary part."""
    if not is_traced(array):
        return array.real
    from jax import lax

    return lax.stop_gradient(array)


def shown(value: Any) -> Any:
    """A value in NumPy, unless ``jit`` or ``vmap`` hides it. Plain ``jax.grad`` does not."""
    if isinstance(value, _ON_HOST) or not hasattr(value, "__array_namespace__"):
        return value
    import jax

    plain = constant(value) if isinstance(value, jax.core.Tracer) else value
    return value if isinstance(plain, jax.core.Tracer) else np.asarray(plain, float)[()]


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` with every digit. A GPU would round single precision to about three."""
    if not is_traced(left, right):
        return left @ right
    return namespace(left, right).matmul(left, right, precision="highest")


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` over the first two axes. The other axes are lanes."""
    xp, size = namespace(left, right), min(left.shape[:2] + right.shape[1:2])
    if xp is not np:
        if size >= LIBRARY_PRODUCT_STATES:
            return xp.einsum("ik...,kj...->ij...", left, right, precision="highest")
        return (left[:, :, None] * right[None]).sum(1)
    if size >= _LIBRARY_PRODUCT_STATES_IN_NUMPY:
        first, second = (np.moveaxis(part, (0, 1), (-2, -1)).copy() for part in (left, right))
        return np.moveaxis(first @ second, (-2, -1), (0, 1))
    if left.dtype.kind != "c":
        return np.einsum("ik...,kj...->ij...", left, right)
    # For complex numbers, einsum is not vectorised.
    result = left[:, 0, None] * right[0]
    for k in range(1, len(right)):
        result += left[:, k, None] * right[k]
    return result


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


def exp(array: Tensor) -> Tensor:
    """The exponential. An imaginary part is a derivative, so it needs no sines."""
    if is_traced(array) or array.dtype.kind != "c":
        return namespace(array).exp(array)
    result = np.empty_like(array)
    result.real = value = np.exp(array.real.copy())
    np.multiply(value, array.imag, out=result.imag)
    return result


def log(array: Tensor) -> Tensor:
    """The logarithm, which needs no arc tangent either."""
    if is_traced(array) or array.dtype.kind != "c":
        return namespace(array).log(array)
    result = np.empty_like(array)
    result.real, result.imag = np.log(array.real.copy()), array.imag / (array.real + 1e-300)
    return result


def expm1(array: Tensor) -> Tensor:
    """``exp(x) - 1``, likewise."""
    if is_traced(array) or array.dtype.kind != "c":
        return namespace(array).expm1(array)
    return np.expm1(array.real) + 1j * (array.imag * np.exp(array.real))


def log1p(array: Tensor) -> Tensor:
    """``log(1 + x)``. NumPy's own loses the digits of a small complex number."""
    if is_traced(array) or array.dtype.kind != "c":
        return namespace(array).log1p(array)
    return np.log1p(array.real) + 1j * (array.imag / (1 + array.real))


def scan(
    step: Callable[[_Carry, tuple[Tensor, ...]], tuple[_Carry, tuple[Tensor, ...]]],
    carry: _Carry,
    inputs: tuple[Tensor, ...],
    *,
    count: Tensor | None = None,
    reverse: bool = False,
) -> tuple[_Carry, tuple[Tensor, ...]]:
    """``lax.scan`` over tuples of arrays. Under JAX, ``count`` leaves out the later steps."""
    if not is_traced(*inputs, *carry):
        outputs = []
        for values in zip(*(part[::-1] if reverse else part for part in inputs), strict=True):
            carry, output = step(carry, values)
            outputs.append(output)
        ordered = outputs[::-1] if reverse else outputs
        return carry, tuple(np.array(part) for part in zip(*ordered, strict=True))
    import jax

    from jaxmarkov.maths.kernels.batching import varying_like

    carry = varying_like(carry, inputs)
    if count is None:
        return jax.lax.scan(step, carry, inputs, reverse=reverse)

    def advance(number: Tensor, state: tuple[_Carry, tuple[Tensor, ...]]) -> Any:
        index = count - 1 - number if reverse else number
        carry, output = step(state[0], tuple(part[index] for part in inputs))
        return carry, tuple(a.at[index].set(b) for a, b in zip(state[1], output, strict=True))

    shapes = jax.eval_shape(step, carry, tuple(part[0] for part in inputs))[1]
    blank = tuple(jax.numpy.zeros((len(inputs[0]), *like.shape), like.dtype) for like in shapes)
    return jax.lax.fori_loop(0, count, advance, varying_like((carry, blank)))  # type: ignore[no-any-return]
