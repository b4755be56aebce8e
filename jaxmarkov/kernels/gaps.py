"""Powers of one or many matrices, for the many different gaps of irregular visits."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmarkov.kernels import lanes
from jaxmarkov.kernels.lanes import Matrices

_BLOCK_ENTRIES = 4096


class PowerPlan(NamedTuple):
    """How to build the powers: by tables of this radix or, if it is 0, by so many squarings."""

    radix: int
    bits: int

    @classmethod
    def choose(cls, matrices: int, gaps: int, longest: int) -> "PowerPlan":
        bits = max(longest, 1).bit_length()
        radix = math.isqrt(2**bits - 1) + 1
        return cls(radix if bits > 1 and matrices * radix <= gaps + 2000 else 0, bits)


def overlaps(
    starts: Int[Array, " n"], ends: Int[Array, " n"], cuts: Int[Array, " cuts"]
) -> Int[Array, "intervals n"]:
    """How many of the steps from ``start`` to ``end`` lie in each interval."""
    edges = jnp.concatenate([starts[None], jnp.clip(cuts[:, None], starts, ends), ends[None]])
    return jnp.diff(edges, axis=0)


def _identity(like: Matrices) -> Matrices:
    return jnp.broadcast_to(jnp.eye(len(like), dtype=like.dtype)[..., None], like.shape)


def _by_tables(matrices: Matrices, which: Array, gaps: Array, radix: int) -> Matrices:
    """``P^g = P^(g mod r) (P^r)^(g div r)``: one product for each gap, from two short tables."""

    def table(step: Matrices) -> tuple[Matrices, Array]:
        return lax.scan(lambda p, _: (lanes.product(p, step), p), _identity(step), length=radix)

    stride, low = table(matrices)
    high = table(stride)[1]
    low, high = low[gaps % radix, :, :, which], high[gaps // radix, :, :, which]
    return lanes.product(jnp.moveaxis(low, 0, -1), jnp.moveaxis(high, 0, -1))


def _by_squaring(matrices: Matrices, gaps: Array, bits: int) -> Matrices:
    def double(carry: tuple[Matrices, Matrices], bit: Array) -> tuple[tuple[Array, Array], None]:
        power, square = carry[0], lanes.product(carry[1], carry[1])
        return (
            jnp.where((gaps >> bit) & 1 == 1, lanes.product(power, square), power),
            square,
        ), None

    first = jnp.where(gaps & 1 == 1, matrices, _identity(matrices))
    return lax.scan(double, (first, matrices), jnp.arange(1, bits, dtype=gaps.dtype))[0][0]


def gap_powers(
    matrices: Float[Array, "matrices states states"],
    which: Int[Array, " n"],
    gaps: Int[Array, " n"],
    plan: PowerPlan,
) -> Float[Array, "n states states"]:
    """``matrices[which] ** gaps``."""
    if plan.radix:
        powers = _by_tables(jnp.moveaxis(matrices, 0, -1), which, gaps, plan.radix)
        return jnp.moveaxis(powers, -1, 0)
    # Blocks stay in the cache, and are recomputed for the gradient rather than stored.
    size, count = matrices.shape[-1], len(gaps)
    width = min(max(2 ** (_BLOCK_ENTRIES // size**2).bit_length() // 2, 8), count)
    which, gaps = (jnp.pad(part, (0, -count % width)).reshape(-1, width) for part in (which, gaps))

    @jax.checkpoint
    def block(own: tuple[Array, Array]) -> Array:
        return jnp.moveaxis(_by_squaring(jnp.moveaxis(own[0], 0, -1), own[1], plan.bits), -1, 0)

    return lax.map(block, (matrices[which], gaps)).reshape(-1, size, size)[:count]
