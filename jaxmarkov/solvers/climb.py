"""Accelerated EM for one flat point of simplices and unconstrained parameters.

Shares are climbed in their square roots, as in :mod:`jaxmarkov.solvers.simplex`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmarkov.solvers.accelerated_em import AcceleratedEM
from jaxmarkov.solvers.adapters import InLanes, loss_of, optax_lbfgs
from jaxmarkov.solvers.multistart import EndPoints, LaneSolver
from jaxmarkov.solvers.newton import (
    Coordinates,
    ValueAndGradient,
    optimality_residual,
    same_simplex,
)
from jaxmarkov.solvers.reading import Reading
from jaxmarkov.solvers.simplex import Slope
from jaxmarkov.solvers.status import Status

METHODS = ("accelerated-em", "optax")
# An unconstrained parameter is divided by this, so that one cap on the step suits both kinds.
STRETCH = 4.0


class Effort(NamedTuple):
    """When to stop, and the inverse curvature in roots to begin with; zeros for an EM step."""

    tolerance: Float[Array, ""]
    max_iterations: Array
    inverse: Float[Array, "parameters parameters"]


def _point(roots: Array, where: Coordinates) -> tuple[Array, Array]:
    bounded = where.simplex >= 0
    norm = jnp.where(bounded, jnp.where(same_simplex(where), roots * roots, 0).sum(1), 1)
    return jnp.where(bounded, roots * roots / norm, STRETCH * roots), norm


def em_step(point: Array, gradient: Array, where: Coordinates) -> Array:
    """The plain EM update of the shares, with all else held: Baum-Welch, for a hidden chain."""
    expected = jnp.where(same_simplex(where), point * gradient, 0).sum(1)
    return jnp.where(expected > 0, point * gradient / expected, point)


def climb(
    evaluate: ValueAndGradient, start: Array, where: Coordinates, effort: Effort, method: str
) -> EndPoints:
    """Climb from one start, all of whose entries are free. The results have no batch axis."""
    bounded = where.simplex >= 0

    def slope(roots: Array) -> Slope:
        point, norm = _point(roots[:, 0], where)
        value, gradient = evaluate(point)
        expected = jnp.where(same_simplex(where), point * gradient, 0).sum(1)
        in_roots = jnp.where(bounded, 2 * roots[:, 0] / norm, STRETCH) * (gradient - expected)
        metric = jnp.where(expected > 0, norm / (4 * expected), 0)
        metric = jnp.diag(jnp.where(bounded, metric, 1 / (STRETCH**2 * where.scale)))
        metric = jnp.where(effort.inverse.any(), effort.inverse, metric)
        residual = optimality_residual(point, gradient, where)
        return Slope(value[None], in_roots[:, None], metric[..., None], residual[None])

    def read(roots: Array) -> Reading:
        found = slope(roots)
        return Reading(found.value, found.gradient, found.residual)

    solver: LaneSolver = AcceleratedEM(slope, effort.tolerance, effort.max_iterations, len(start))
    if method == "optax":
        optimiser = optax_lbfgs(loss_of(read, where.scale.sum()))
        solver = InLanes(optimiser, read, effort.tolerance, effort.max_iterations)
    roots = jnp.where(bounded, jnp.sqrt(jnp.abs(start)), start / STRETCH)
    end = lax.while_loop(
        lambda state: state.status[0] == Status.RUNNING, solver.step, solver.init(roots[:, None])
    )
    point = _point(end.point[:, 0], where)[0]
    return EndPoints(point, end.value[0], end.residual[0], end.iterations[0], end.status[0])
