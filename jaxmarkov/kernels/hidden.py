"""Filtering, smoothing and decoding of one hidden chain seen at irregular visits.

These know nothing of emissions: they take each visit's log-likelihood in each state. They work
in logarithms, so neither a long sequence nor a long gap underflows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxmarkov.errors import InputError
from jaxmarkov.kernels.logs import gap_bits, log_of, log_powers, log_sum
from jaxmarkov.kernels.powers import whole_gaps

Visits = Float[Array, "visits states"]
LogMoves = Float[Array, "visits states states"]


class Posterior(NamedTuple):
    """The log-likelihood of a sequence, and the state probabilities at each visit."""

    log_likelihood: Float[Array, ""]
    probabilities: Visits


def _centred(logs: Array) -> tuple[Array, Array]:
    total = log_sum(logs, -1)
    return logs - jnp.where(jnp.isfinite(total), total, 0)[..., None], total


def filter_logs(moves: LogMoves, evidence: Visits) -> tuple[Visits, Array]:
    """Log filtered probabilities, and each visit's term of the log-likelihood.

    A move whose rows are all one distribution begins a sequence, so several can be strung together.
    """

    def step(before: Array, visit: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        after, term = _centred(log_sum(before[:, None] + visit[0], 0) + visit[1])
        return after, (after, term)

    start = log_of(jnp.eye(evidence.shape[1], dtype=evidence.dtype)[0])
    return lax.scan(step, start, (moves, evidence))[1]


def smooth(moves: LogMoves, evidence: Visits, filtered: Visits) -> Visits:
    """State probabilities given all visits."""

    def step(after: Array, visit: tuple[Array, Array]) -> tuple[Array, Array]:
        return _centred(log_sum(visit[0] + visit[1] + after, 1))[0], after

    _, backward = lax.scan(step, jnp.zeros_like(evidence[0]), (moves, evidence), reverse=True)
    return jnp.exp(_centred(filtered + backward)[0])


def best_path(moves: LogMoves, evidence: Visits) -> Int[Array, " visits"]:
    """The jointly most likely states."""

    def step(before: Array, visit: tuple[Array, Array]) -> tuple[Array, Array]:
        scores = before[:, None] + visit[0]
        return _centred(scores.max(0) + visit[1])[0], scores.argmax(0)

    last, origins = lax.scan(step, jnp.zeros_like(evidence[0]), (moves, evidence))
    return lax.scan(lambda state, row: (row[state], state), last.argmax(), origins, reverse=True)[1]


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
    moves = log_powers(matrix.astype(dtype), jnp.asarray(steps), gap_bits(steps, max_gap))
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
    return Posterior(terms.sum(), jnp.exp(filtered))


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
    return Posterior(terms.sum(), smooth(moves, evidence, filtered))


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
