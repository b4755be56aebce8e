"""The log-likelihood of moves between known states, each over its own span of cycles."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmarkov.errors import InputError
from jaxmarkov.kernels.logs import log_of, log_powers, log_product, log_sum
from jaxmarkov.kernels.powers import whole_gaps

_TRACED_GAP = 2**20 - 1


def gap_bits(gaps: ArrayLike, max_gap: int | None) -> int:
    """How many squarings the gaps need. Traced gaps are allowed a million cycles by default."""
    if max_gap is None:
        is_traced = isinstance(gaps, jax.core.Tracer)
        max_gap = _TRACED_GAP if is_traced else int(np.max(np.asarray(gaps), initial=1))
    return max(int(max_gap), 1).bit_length()


def piecewise_log_likelihood(
    transition_matrices: ArrayLike,
    cuts: ArrayLike,
    origins: ArrayLike,
    destinations: ArrayLike,
    starts: ArrayLike,
    ends: ArrayLike,
    *,
    exact: ArrayLike = False,
    changes: bool = False,
    weights: ArrayLike = 1,
    max_gap: int | None = None,
) -> Float[Array, ""]:
    """``sum w log P(start, end)[origin, destination]``, where the matrix changes at ``cuts``.

    Args:
        transition_matrices: (intervals, S, S), or (intervals, moves, S, S) for covariates.
        cuts: (intervals - 1,) rising. A step belongs to the interval that holds its start.
        origins: (moves,) states, counted from 0; likewise ``destinations``.
        starts: (moves,) whole cycles; likewise ``ends``.
        exact: Which moves enter their destination in the very last cycle.
        changes: Whether every change is recorded, so a subject stays put until the last cycle.
        weights: A move of weight 0 is padding, and may be impossible.
        max_gap: A static bound on traced spans, which saves work. Beyond it the result is NaN.
    """
    matrices, cuts = jnp.asarray(transition_matrices), jnp.asarray(cuts, int)
    origins, destinations, size = (
        jnp.asarray(origins),
        jnp.asarray(destinations),
        matrices.shape[-1],
    )
    starts, ends = whole_gaps(starts), whole_gaps(ends)
    if len(matrices) != len(cuts) + 1 or matrices.ndim not in (3, 4):
        raise InputError(
            f"transition_matrices has shape {matrices.shape}, and there are {len(cuts)} cuts. "
            "Pass one matrix more than there are cuts."
        )
    bits, stay = gap_bits(ends - starts, max_gap), jnp.eye(size, dtype=bool)
    matrices = matrices if matrices.ndim == 4 else matrices[:, None]
    # All cycles but the last; then the last, whose move may be known.
    moved = jnp.asarray(ends > starts)
    inner = jnp.clip(cuts[:, None], starts, ends - moved)
    lengths = jnp.diff(jnp.vstack([jnp.asarray(starts), inner, ends - moved]), axis=0)
    lanes = jnp.moveaxis(jnp.where(stay | (not changes), matrices, 0), (2, 3), (0, 1))
    each, powers = jnp.arange(len(origins)), jnp.moveaxis(log_powers(lanes, lengths, bits), 2, 0)
    before = reduce(log_product, powers)[origins, :, each]
    interval = (cuts[:, None] < ends).sum(0)
    last = jnp.broadcast_to(matrices, (*lengths.shape, size, size))[interval, each, :, destinations]
    arrived = stay[destinations]
    last = jnp.where(arrived & (jnp.asarray(exact) & (origins != destinations))[:, None], 0, last)
    terms = log_sum(before + log_of(jnp.where(moved[:, None], last, arrived)), -1)
    valid = (ends >= starts) & (jnp.minimum(origins, destinations) >= 0)
    terms = jnp.where(valid & (jnp.maximum(origins, destinations) < size), terms, jnp.nan)
    weights = jnp.asarray(weights, terms.dtype)
    return (weights * jnp.where(weights == 0, 0, terms)).sum()


def panel_log_likelihood(
    transition_matrix: ArrayLike,
    origins: ArrayLike,
    destinations: ArrayLike,
    gaps: ArrayLike,
    *,
    exact: ArrayLike = False,
    weights: ArrayLike = 1,
    max_gap: int | None = None,
) -> Float[Array, ""]:
    """``sum w log (P^gap)[origin, destination]``, for one matrix or one for each move.

    The other arguments are those of :func:`piecewise_log_likelihood`.

    >>> round(float(jnp.exp(panel_log_likelihood([[0.5, 0.5], [0, 1]], [0], [1], [2]))), 4)
    0.75
    """
    gaps = whole_gaps(gaps)
    return piecewise_log_likelihood(
        jnp.asarray(transition_matrix)[None],
        jnp.zeros(0, int),
        origins,
        destinations,
        0 * gaps,
        gaps,
        exact=exact,
        weights=weights,
        max_gap=max_gap,
    )
