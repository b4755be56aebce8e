"""Projected Newton's method on a product of simplices and unconstrained parameters.

The largest entry of each simplex balances the others, which leaves simple bounds at zero. An
entry whose own Newton step would cross zero is put there exactly; the rest take a Newton step
with the curvature's absolute value, which also climbs away from saddles.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmarkov.solvers.simplex import violation
from jaxmarkov.solvers.status import Status

_ZERO = 1e-15
_FLAT = 1e-10
_MAX_SHARE_STEP = 0.25
_MAX_FREE_STEP = 4.0
_HALVINGS = 30
_ROUNDING_ULPS = 200
# Columns of the Hessian built at a time, which bounds its working memory.
_HESSIAN_BLOCK = 150

ValueAndGradient = Callable[[Array], tuple[Array, Array]]


class Coordinates(NamedTuple):
    """The entries of a flat point that may move."""

    entries: Int[Array, " free"]  # where each is in the point
    simplex: Int[Array, " free"]  # entries with one number sum to 1; -1 is unconstrained
    scale: Float[Array, " free"]  # the count that its gradient is measured against


class Solution(NamedTuple):
    """The end of a Newton search, with the derivatives there in the free coordinates."""

    point: Float[Array, " entries"]
    value: Float[Array, ""]
    gradient: Float[Array, " free"]
    hessian: Float[Array, "free free"]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def same_simplex(coordinates: Coordinates) -> Array:
    """Which pairs of entries belong to one simplex."""
    simplex = coordinates.simplex
    return (simplex[:, None] == simplex) & (simplex >= 0)


def optimality_residual(values: Array, gradient: Array, coordinates: Coordinates) -> Array:
    """The largest scaled violation of the first-order conditions for a maximum."""
    excess = gradient - jnp.where(same_simplex(coordinates), values * gradient, 0).sum(1)
    off = jnp.where(coordinates.simplex >= 0, violation(values, excess), jnp.abs(excess))
    return jnp.where(jnp.isfinite(gradient).all(), (off / coordinates.scale).max(), jnp.nan)


def _direction(values: Array, gradient: Array, hessian: Array, where: Coordinates) -> Array:
    """The step of every entry but the balancing ones, which get zero."""
    bounded, own = where.simplex >= 0, jnp.arange(len(values))
    pivot = jnp.where(same_simplex(where), values, -1).argmax(1)
    balancing = bounded & (pivot == own)
    slope = gradient - jnp.where(bounded, gradient[pivot], 0)
    bend = hessian - jnp.where(bounded[:, None], hessian[pivot], 0)
    bend = bend - jnp.where(bounded, bend[:, pivot], 0)
    diagonal = jnp.abs(jnp.diag(bend)) + 1e-6 * where.scale
    to_zero = bounded & ~balancing & (slope <= 0) & (values * diagonal <= -slope)
    unit = jnp.where(to_zero | balancing, 0, lax.rsqrt(diagonal))
    sizes, axes = jnp.linalg.eigh(bend * unit * unit[:, None])
    along = (unit * slope) @ axes
    # On a ridge the slope is rounding error, and dividing it by no curvature would wander.
    flat = (jnp.abs(sizes) < _FLAT) & (jnp.abs(along) < _FLAT * jnp.sqrt(where.scale.max()))
    step = unit * (axes @ jnp.where(flat, 0, along / jnp.maximum(jnp.abs(sizes), _FLAT)))
    reach = (jnp.abs(step) / jnp.where(bounded, _MAX_SHARE_STEP, _MAX_FREE_STEP)).max()
    return jnp.where(to_zero, -values, step / jnp.maximum(reach, 1))


def _move(values: Array, step: Array, where: Coordinates) -> Array:
    """Take a step, clip it at zero and let each simplex's largest entry take up the rest."""
    bounded, same = where.simplex >= 0, same_simplex(where)
    balancing = bounded & (jnp.where(same, values, -1).argmax(1) == jnp.arange(len(values)))
    moved = values + step
    moved = jnp.where(bounded & ((moved < _ZERO) | balancing), 0, moved)
    moved = jnp.where(balancing, jnp.maximum(1 - jnp.where(same, moved, 0).sum(1), 0), moved)
    return moved / jnp.where(bounded, jnp.where(same, moved, 0).sum(1), 1)


def newton(
    value_and_gradient: ValueAndGradient,
    start: Array,
    coordinates: Coordinates,
    *,
    tolerance: float | Array = 1e-11,
    max_iterations: int | Array = 50,
    hessian_block: int = _HESSIAN_BLOCK,
) -> Solution:
    """Maximise from ``start``. The gradient must be differentiable in forward mode."""
    size = len(coordinates.entries)
    block = -(-size // -(-size // hessian_block))
    basis = jnp.eye(-(-size // block) * block, size, dtype=start.dtype)

    def restricted(values: Array) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(start.at[coordinates.entries].set(values))
        return gradient[coordinates.entries], value

    def search(values: Array, value: Array, step: Array, skip: Array) -> tuple[Array, Array]:
        floor = value - _ROUNDING_ULPS * jnp.finfo(value.dtype).eps * jnp.abs(value)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            trial = _move(values, step * 0.5 ** carry[0].astype(step.dtype), coordinates)
            return carry[0] + 1, trial, restricted(trial)[1] >= floor

        _, trial, found = lax.while_loop(
            lambda carry: ~skip & ~carry[2] & (carry[0] < _HALVINGS),
            attempt,
            (jnp.int32(0), values, jnp.bool_(False)),
        )
        return jnp.where(found, trial, values), found

    def derivatives(values: Array) -> tuple[Array, Array, Array]:
        # Each block redoes the value, as storing its every step would take far more memory.
        def columns(tangents: Array) -> tuple[Array, Array, Array]:
            along = partial(jax.jvp, restricted, (values,), has_aux=True)
            if block == 1:
                return along((tangents[0],))
            return jax.vmap(along, out_axes=(None, 0, None))((tangents,))

        gradients, hessian, value = lax.map(columns, basis.reshape(-1, block, size))
        return gradients[0], hessian.reshape(-1, size)[:size], value[0]

    def iterate(last: Solution) -> Solution:
        values = last.point
        gradient, hessian, value = derivatives(values)
        residual = optimality_residual(values, gradient, coordinates)
        step = _direction(values, gradient, hessian, coordinates)
        leftover = ((coordinates.simplex >= 0) & (values > 0) & (step == -values)).any()
        status = jnp.where(last.iterations >= max_iterations, Status.ITERATION_LIMIT, 0)
        # Rounding can put a floor under the residual that is above the tolerance.
        stuck = (value <= last.value) & (residual >= last.residual)
        status = jnp.where(stuck, Status.STALLED, status)
        status = jnp.where((residual <= tolerance) & ~leftover, Status.CONVERGED, status)
        status = jnp.where(jnp.isfinite(value + residual), status, Status.NOT_FINITE)
        running = status == Status.RUNNING
        moved, found = search(values, value, step, ~running)
        status = jnp.where(running & ~found, Status.STALLED, status).astype(jnp.int32)
        return Solution(moved, value, gradient, hessian, residual, last.iterations + found, status)

    values, worst = start[coordinates.entries], jnp.asarray(jnp.inf, start.dtype)
    zero = jnp.int32(0)
    first = Solution(values, -worst, 0 * values, 0 * basis[:size], worst, zero, zero)
    end = lax.while_loop(lambda last: last.status == Status.RUNNING, iterate, first)
    return end._replace(point=start.at[coordinates.entries].set(end.point))
