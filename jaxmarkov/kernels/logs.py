"""Sums and matrix products of logarithms, in which a zero keeps every derivative finite.

The derivative with respect to a probability that is exactly zero is zero: it is structural.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

_TRACED_GAP = 2**20 - 1


def log_of(probabilities: Array) -> Array:
    """The logarithm. NaN and negative numbers give NaN."""
    zero = probabilities == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probabilities)))


def log_sum(logs: Array, axis: int) -> Array:
    """``log sum exp``."""
    top = lax.stop_gradient(logs.max(axis, keepdims=True))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return log_of(jnp.exp(logs - top).sum(axis)) + top.squeeze(axis)


def log_product(left: Array, right: Array) -> Array:
    """``log(exp(left) @ exp(right))``."""
    return log_sum(left[..., None] + right[..., None, :, :], -2)


def gap_bits(gaps: Any, max_gap: int | None) -> int:
    """How many squarings the gaps need. Traced gaps are allowed a million cycles by default."""
    if max_gap is None:
        traced = isinstance(gaps, jax.core.Tracer)
        max_gap = _TRACED_GAP if traced else int(np.max(np.asarray(gaps), initial=1))
    return max(int(max_gap), 1).bit_length()


def log_powers(
    matrices: Float[Array, "*#batch states states"], gaps: Int[Array, "*batch"], bits: int
) -> Float[Array, "*batch states states"]:
    """``log(P^gap)`` from shared squares, without underflow; NaN for a gap out of range."""
    size = matrices.shape[-1]
    identity = log_of(jnp.eye(size, dtype=matrices.dtype))

    def double(carry: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        power, square = carry
        wanted = ((gaps >> bit) & 1 == 1)[..., None, None]
        return (
            jnp.where(wanted, log_product(power, square), power),
            log_product(square, square),
        ), None

    start = jnp.broadcast_to(identity, (*gaps.shape, size, size)), log_of(matrices)
    (powers, _), _ = lax.scan(double, start, jnp.arange(bits, dtype=gaps.dtype))
    return jnp.where((gaps >> bits == 0)[..., None, None], powers, jnp.nan)
