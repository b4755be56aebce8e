"""Filtering, smoothing and decoding of one hidden chain seen at irregular visits.

These know nothing of emissions: they take each visit's log-likelihood in each state. They work
in logarithms, so neither a long sequence nor a long gap underflows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxmarkov.errors import InputError
from jaxmarkov.kernels.logs import best_path, filter_logs, log_of, log_powers, smooth
from jaxmarkov.kernels.powers import whole_gaps
from jaxmarkov.pure.records import gap_bits

Visits = Float[Array, "visits states"]
LogMoves = Float[Array, "visits states states"]


class Posterior(NamedTuple):
    """The log-likelihood of a sequence, and the state probabilities at each visit."""

    log_likelihood: Float[Array, ""]
    probabilities: Visits


def _prepared(
    initial: ArrayLike,
    transition_matrix: ArrayLike,
    log_likelihoods: ArrayLike,
    gaps: ArrayLike | None,
    max_gap: int | None,
) -> tuple[LogMoves, Visits]:
    start, matrix, evidence = map(jnp.asarray, (initial, transition_matrix, log_likelihoods))
    dtype = jnp.result_type(start, matrix, evidence, float)
    size, visits = start.shape[-1], len(evidence)
    steps = np.ones(visits - 1, int) if gaps is None else whole_gaps(gaps)
    if (matrix.shape, evidence.shape, steps.shape) != ((size, size), (visits, size), (visits - 1,)):
        raise InputError(
            f"For {size} states and {visits} visits, pass transition_matrix ({size}, {size}), "
            f"log_likelihoods ({visits}, {size}) and gaps ({visits - 1},); got {matrix.shape}, "
            f"{evidence.shape} and {steps.shape}. Use jax.vmap for several sequences."
        )
    lanes, bits = matrix.astype(dtype)[..., None], gap_bits(steps, max_gap)
    moves = jnp.moveaxis(log_powers(lanes, jnp.asarray(steps), bits), -1, 0)
    opening = jnp.broadcast_to(log_of(start.astype(dtype)), (1, size, size))
    return jnp.concatenate([opening, moves]), evidence.astype(dtype)


def forward(
    initial: ArrayLike,
    transition_matrix: ArrayLike,
    log_likelihoods: ArrayLike,
    gaps: ArrayLike | None = None,
    *,
    max_gap: int | None = None,
) -> Posterior:
    """The log-likelihood, and the state probabilities given the visits so far.

    Args:
        initial: (S,) the distribution at the first visit.
        transition_matrix: (S, S) for one cycle.
        log_likelihoods: (visits, S). A row of zeros is a missing observation; with a gap of 0
            it is padding, which changes neither the value nor the gradient.
        gaps: (visits - 1,) whole cycles from each visit to the next; by default 1.
        max_gap: A static bound on traced gaps, which saves work. Beyond it the result is NaN.

    >>> seen = jnp.log(jnp.array([[0.9, 0.2], [0.1, 0.8]]))
    >>> result = forward([1.0, 0.0], [[0.5, 0.5], [0.0, 1.0]], seen, gaps=[2])
    >>> round(float(jnp.exp(result.log_likelihood)), 4)
    0.5625
    """
    filtered, terms = filter_logs(
        *_prepared(initial, transition_matrix, log_likelihoods, gaps, max_gap)
    )
    return Posterior(terms.sum(), jnp.exp(filtered) * (terms.cumsum() > -jnp.inf)[:, None])


def forward_backward(
    initial: ArrayLike,
    transition_matrix: ArrayLike,
    log_likelihoods: ArrayLike,
    gaps: ArrayLike | None = None,
    *,
    max_gap: int | None = None,
) -> Posterior:
    """As :func:`forward`, with the state probabilities given all visits."""
    moves, evidence = _prepared(initial, transition_matrix, log_likelihoods, gaps, max_gap)
    filtered, terms = filter_logs(moves, evidence)
    return Posterior(terms.sum(), smooth(moves, evidence, filtered) * (terms.sum() > -jnp.inf))


def viterbi(
    initial: ArrayLike,
    transition_matrix: ArrayLike,
    log_likelihoods: ArrayLike,
    gaps: ArrayLike | None = None,
    *,
    max_gap: int | None = None,
) -> Int[Array, " visits"]:
    """The most likely states at the visits, summing over the cycles between them.

    The arguments are those of :func:`forward`. An impossible sequence gives -1 throughout.
    """
    moves, evidence = _prepared(initial, transition_matrix, log_likelihoods, gaps, max_gap)
    possible = jnp.isfinite(filter_logs(moves, evidence)[1]).all()
    return jnp.where(possible, best_path(moves, evidence), -1)
