"""The one-cycle matrix from a count table, as a pure function of the counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmarkov.errors import InputError
from jaxmarkov.kernels.counts import count_value_and_gradient, weighted_log
from jaxmarkov.kernels.powers import matrix_power, whole_cycles
from jaxmarkov.solvers.accelerated_em import AcceleratedEM
from jaxmarkov.solvers.implicit import differentiable_maximum
from jaxmarkov.solvers.newton import Coordinates, newton
from jaxmarkov.solvers.simplex import Slope, shares_from_roots, slope_in_roots
from jaxmarkov.solvers.status import Status

_MAX_ITERATIONS = 300


class CountEstimate(NamedTuple):
    """A maximum of the count likelihood, and whether it meets the optimality test."""

    transition_matrix: Float[Array, "states states"]
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]


def _starts(counts: Array, cycles: int, allowed: np.ndarray, number: int) -> Array:
    """(S, S, number): the observed moves spread over the gap, then noisier versions of that."""
    stay, rng = np.eye(len(allowed)), np.random.default_rng(0)
    observed = counts / jnp.maximum(counts.sum(1, keepdims=True), jnp.finfo(counts.dtype).tiny)
    noise = rng.exponential(size=(*allowed.shape, number)) * np.geomspace(0.01, 3, number)
    moves = (observed[..., None] + noise / len(allowed)) / cycles + (stay * (1 - 1 / cycles))[
        ..., None
    ]
    return (moves * allowed[..., None]).astype(counts.dtype)


def estimate_counts(
    counts: ArrayLike, cycles: int, *, allow: ArrayLike | None = None, starts: int = 8
) -> CountEstimate:
    """Maximise ``sum n[i, j] log (P^T)[i, j]`` inside ``jit``, ``vmap`` and ``grad``.

    Derivatives with respect to the counts come from the implicit function theorem; entries at
    zero have none. They are not finite where the data do not determine the matrix. The few starts
    lie near the identity, so this finds the best slow-moving chain: for a global search with
    diagnostics, use :func:`fit_counts`.

    Args:
        counts: (S, S). A row without counts is taken as absorbing.
        cycles: T, static.
        allow: A static boolean array of the possible one-cycle moves.
        starts: How many local searches to run, static.

    >>> round(float(estimate_counts([[81.0, 19.0], [0.0, 9.0]], 2).transition_matrix[0, 0]), 3)
    0.9
    """
    table = jnp.asarray(counts, jnp.result_type(jnp.asarray(counts), float))
    size, dtype = len(table), table.dtype
    allowed = np.ones((size, size), bool) if allow is None else np.asarray(allow, bool)
    if not table.shape == allowed.shape == (size, size) or min(whole_cycles(cycles), starts) < 1:
        raise InputError(
            f"counts has shape {table.shape} and allow {allowed.shape}. Pass square arrays of one "
            "size, with cycles and starts of 1 or more. Use jax.vmap for several tables."
        )
    allowed = allowed | np.eye(size, dtype=bool)
    filled = table + jnp.diag((table.sum(1) == 0) * lax.stop_gradient(table).sum())
    data, tolerance = lax.stop_gradient(filled), float(jnp.finfo(dtype).eps) ** 0.4
    scale = data.sum(1) * max(cycles / 100, 1)

    def slope(points: Array) -> Slope:
        roots = points.reshape(size, size, -1)
        found = count_value_and_gradient(shares_from_roots(roots), data[None, ..., None], (cycles,))
        return slope_in_roots(found[0], roots, found[1] * allowed[..., None], scale[:, None, None])

    solver = AcceleratedEM(slope, tolerance, _MAX_ITERATIONS)
    first = solver.init(jnp.sqrt(_starts(data, cycles, allowed, starts)).reshape(size**2, -1))
    ends = lax.while_loop(lambda state: (state.status == Status.RUNNING).any(), solver.step, first)
    # Among equal maxima the earliest start, which is the slowest chain, wins.
    values = jnp.nan_to_num(ends.value, nan=-jnp.inf, neginf=-jnp.inf)
    best = (values >= values.max() - 1e-2 * tolerance * scale.sum()).argmax()
    rough = shares_from_roots(ends.point[:, best].reshape(size, size))

    def likelihood(point: Array, of: Array) -> Array:
        return weighted_log(of, matrix_power(point.reshape(size, size), cycles)).sum()

    index = jnp.asarray(np.flatnonzero(allowed))
    end = newton(
        lambda point: jax.value_and_grad(likelihood)(point, data),
        rough.ravel(),
        Coordinates(index, index // size, scale[index // size]),
        tolerance=tolerance**1.8,
    )
    matrix = differentiable_maximum(
        lambda point: jax.grad(likelihood)(point, filled), end.point.reshape(size, size)
    )
    converged = (end.residual <= tolerance) & (table >= 0).all()
    return CountEstimate(matrix, likelihood(matrix, table), converged)
