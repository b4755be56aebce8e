"""The local searches that a grid can run, behind one name each."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmarkov.chain.objective import Arrays, Likelihood
from jaxmarkov.inference.maxima import TOLERANCE
from jaxmarkov.solvers.accelerated_em import AcceleratedEM
from jaxmarkov.solvers.adapters import InLanes, jaxopt_projected_gradient, loss_of, optax_lbfgs
from jaxmarkov.solvers.barrier import Barrier
from jaxmarkov.solvers.em import EM
from jaxmarkov.solvers.multistart import EndPoints, run_starts
from jaxmarkov.solvers.reading import Read, Reading
from jaxmarkov.solvers.simplex import slope_in_roots

DEFAULT_SOLVER = "accelerated-em"
MAX_ITERATIONS = 600
# The other methods take many more steps, and are given them.
_MAX_EM_ITERATIONS = 10_000
_MAX_PROJECTED_SEARCHES = 1000
_MAX_BARRIER_EVALUATIONS = 20_000
_MAX_HESSIAN_ENTRIES = 2**23

Shares = Float[Array, "starts entries"]
LocalSearch = Callable[[Likelihood, Arrays, Shares, Array, int], EndPoints]
"""From the first ``count`` flattened shares, in so many lanes, to end points that are shares."""


def _as_shares(ends: EndPoints, size: int) -> EndPoints:
    """End points in square roots, as shares."""
    squares = ends.point.reshape(-1, size, size) ** 2
    return ends._replace(point=(squares / squares.sum(-1, keepdims=True)).reshape(-1, size * size))


def accelerated_em(
    likelihood: Likelihood,
    arrays: Arrays,
    shares: Shares,
    count: Array,
    lanes: int,
    max_iterations: int | Array = MAX_ITERATIONS,
) -> EndPoints:
    """EM with quasi-Newton acceleration, in the square roots of the shares."""
    solver = AcceleratedEM(lambda roots: arrays.slope(likelihood, roots), TOLERANCE, max_iterations)
    return _as_shares(run_starts(solver, jnp.sqrt(shares), count, lanes), len(arrays.base))


def _free(arrays: Arrays) -> Array:
    """The entries that hold a share. A row with no room keeps its share on the diagonal."""
    free = jnp.asarray(arrays.room) > 0
    return jnp.where(free.any(1, keepdims=True), free, jnp.eye(len(free), dtype=bool))


def _in_shares(likelihood: Likelihood, arrays: Arrays) -> Read:
    def read(points: Array) -> Reading:
        shares = points.reshape(*arrays.base.shape, -1)
        value, gradient = arrays.in_shares(likelihood, shares)
        slope = slope_in_roots(value, jnp.sqrt(shares), gradient, arrays.scale[:, None, None])
        return Reading(value, gradient.reshape(points.shape), slope.residual)

    return read


def em(
    likelihood: Likelihood, arrays: Arrays, shares: Shares, count: Array, lanes: int
) -> EndPoints:
    """Plain EM."""
    solver = EM(_in_shares(likelihood, arrays), len(arrays.base), TOLERANCE, _MAX_EM_ITERATIONS)
    return run_starts(solver, shares, count, lanes)


def barrier(
    likelihood: Likelihood, arrays: Arrays, shares: Shares, count: Array, lanes: int
) -> EndPoints:
    """The published method: a log barrier around BFGS, as in R's constrOptim."""
    read = _in_shares(likelihood, arrays)
    solver = Barrier(read, _free(arrays), TOLERANCE, _MAX_BARRIER_EVALUATIONS)
    # Each lane holds a dense inverse Hessian.
    lanes = max(min(lanes, _MAX_HESSIAN_ENTRIES // shares.shape[1] ** 2), 1)
    return run_starts(solver, shares, count, lanes)


def lbfgs(
    likelihood: Likelihood, arrays: Arrays, shares: Shares, count: Array, lanes: int
) -> EndPoints:
    """Optax's L-BFGS, in the square roots of the shares."""

    def read(roots: Array) -> Reading:
        slope = arrays.slope(likelihood, roots)
        return Reading(slope.value, slope.gradient, slope.residual)

    optimiser = optax_lbfgs(loss_of(read, arrays.scale.sum()))
    solver = InLanes(optimiser, read, TOLERANCE, MAX_ITERATIONS)
    return _as_shares(run_starts(solver, jnp.sqrt(shares), count, lanes), len(arrays.base))


def projected_gradient(
    likelihood: Likelihood, arrays: Arrays, shares: Shares, count: Array, lanes: int
) -> EndPoints:
    """Jaxopt's projected gradient, in the shares."""
    read = _in_shares(likelihood, arrays)
    optimiser = jaxopt_projected_gradient(loss_of(read, arrays.scale.sum()), _free(arrays))
    solver = InLanes(optimiser, read, TOLERANCE, _MAX_PROJECTED_SEARCHES)
    return run_starts(solver, shares, count, lanes)


SOLVERS: dict[str, LocalSearch] = {
    DEFAULT_SOLVER: accelerated_em,
    "em": em,
    "barrier": barrier,
    "optax": lbfgs,
    "projected-gradient": projected_gradient,
}
