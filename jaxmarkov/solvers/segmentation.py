"""The best way to divide a line into segments whose values add, by dynamic programming."""

from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


class Segments(Protocol):
    """A pytree that values the segments between edges."""

    def ending_at(self, end: Array) -> Float[Array, "#layers edges"]:
        """The value of the segment from each edge to this one, as the first, second, ... one."""


def best_prefixes(
    segments: Segments, times: Int[Array, " edges"], least: Array, layers: int
) -> tuple[Float[Array, "layers edges"], Int[Array, "layers edges"]]:
    """The best value of ``k + 1`` segments up to each edge, and where the last of them begins.

    Each segment is valued once, and none is stored. None is shorter than ``least``.
    """

    def extend(best: Array, end: Array) -> tuple[Array, Array]:
        values = lax.optimization_barrier(segments.ending_at(end))
        totals = jnp.where(times[end] - times >= least, best[:-1] + values, -jnp.inf)
        return best.at[1:, end].set(totals.max(1)), totals.argmax(1)

    nothing = jnp.full((layers + 1, len(times)), -jnp.inf).at[0, 0].set(0)
    best, begins = lax.scan(extend, nothing, jnp.arange(len(times)))
    return best[1:], begins.T
