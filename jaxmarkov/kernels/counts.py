"""The log-likelihood of moves counted T cycles apart."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmarkov.errors import InputError
from jaxmarkov.kernels import lanes
from jaxmarkov.kernels.lanes import Matrices
from jaxmarkov.kernels.powers import matrix_power, powers_with_adjoint


def weighted_log(weights: Array, probabilities: Array) -> Array:
    """``weights * log(probabilities)``, where ``0 log 0`` is 0 and has finite derivatives."""
    return weights * jnp.log(jnp.where((weights == 0) & (probabilities <= 0), 1, probabilities))


def count_log_likelihood(
    transition_matrix: ArrayLike, counts: ArrayLike, cycles: int | Sequence[int]
) -> Float[Array, "*batch"]:
    """``sum n[i, j] log (P^T)[i, j]``, without the multinomial constant.

    For several tables, stack them on the first axis of ``counts`` and give a tuple of
    ``cycles``. A count that the matrix makes impossible gives minus infinity; structural
    zeros without counts leave the value and all its derivatives finite. ``cycles`` is static,
    as in :func:`matrix_power`.

    >>> round(float(count_log_likelihood([[0.5, 0.5], [0.0, 1.0]], [[1, 3], [0, 0]], 2)), 4)
    -2.2493
    """
    matrix, tables = jnp.asarray(transition_matrix), jnp.asarray(counts)
    if not isinstance(cycles, Sequence):
        cycles, tables = (cycles,), tables[None]
    if tables.ndim < 3 or len(tables) != len(cycles) or tables.shape[-2:] != matrix.shape[-2:]:
        raise InputError(
            f"counts has shape {jnp.shape(jnp.asarray(counts))} and transition_matrix "
            f"{matrix.shape}. Pass {len(cycles)} table(s), one for each number of cycles, "
            "each shaped like the matrix."
        )
    terms = [
        weighted_log(table, matrix_power(matrix, steps)).sum((-2, -1))
        for table, steps in zip(tables, cycles, strict=True)
    ]
    return sum(terms[1:], terms[0])


def count_value_and_gradient(
    matrices: Matrices, counts: Float[Array, "tables states states #lanes"], cycles: Sequence[int]
) -> tuple[Float[Array, " lanes"], Matrices]:
    """The log-likelihood and its hand-derived gradient ``G`` in each lane.

    ``G`` is the adjoint of the power applied to ``W = n / P^T``, and ``P * G`` holds the
    expected one-cycle counts of the EM algorithm.
    """
    powers, adjoint = powers_with_adjoint(matrices, cycles)
    seen = [jnp.where(table > 0, power, 1) for table, power in zip(counts, powers, strict=True)]
    terms = [table * lanes.log(power) for table, power in zip(counts, seen, strict=True)]
    gradient = adjoint([table / power for table, power in zip(counts, seen, strict=True)])
    return sum(terms[1:], terms[0]).sum((0, 1)), gradient
