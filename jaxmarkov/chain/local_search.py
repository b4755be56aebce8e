"""The local searches that a grid can run, behind one name each."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmarkov.chain.objective import Arrays, Likelihood
from jaxmarkov.inference.maxima import TOLERANCE
from jaxmarkov.solvers.accelerated_em import AcceleratedEM
from jaxmarkov.solvers.multistart import EndPoints, run_starts

DEFAULT_SOLVER = "accelerated-em"
_MAX_ITERATIONS = 600

Shares = Float[Array, "starts entries"]
LocalSearch = Callable[[Likelihood, Arrays, Shares, Array, int], EndPoints]
"""From the first ``count`` flattened shares, in so many lanes, to end points that are shares."""


def _as_shares(ends: EndPoints, size: int) -> EndPoints:
    squares = ends.point.reshape(-1, size, size) ** 2
    return ends._replace(point=(squares / squares.sum(-1, keepdims=True)).reshape(-1, size * size))


def accelerated_em(
    likelihood: Likelihood, arrays: Arrays, shares: Shares, count: Array, lanes: int
) -> EndPoints:
    """EM with quasi-Newton acceleration, in the square roots of the shares."""
    solver = AcceleratedEM(lambda roots: arrays.slope(likelihood, roots), TOLERANCE, _MAX_ITERATIONS)
    return _as_shares(run_starts(solver, jnp.sqrt(shares), count, lanes), len(arrays.base))


SOLVERS: dict[str, LocalSearch] = {DEFAULT_SOLVER: accelerated_em}
