"""The likelihood of count tables at many gaps, climbing from each gap's power to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmarkov.kernels import lanes
from jaxmarkov.kernels.lanes import Matrices, keep_apart
from jaxmarkov.kernels.powers import powers_with_adjoint


class Ladder(NamedTuple):
    """Rung ``k`` multiplies the last power by ``P^(2^rise[k])``.

    Attributes:
        visits: The moves seen after that many cycles.
        entries: The moves that end, in just that cycle, in a state entered then. Their rungs rise
            by one cycle. None if there are no such moves.
    """

    rise: Int[Array, " rungs"]
    visits: Float[Array, "rungs states states"]
    entries: Float[Array, "rungs states states"] | None


def _score(counts: Array, probabilities: Matrices) -> tuple[Array, Matrices]:
    seen = jnp.where(counts[..., None] > 0, probabilities, 1)
    return (counts[..., None] * lanes.log(seen)).sum((0, 1)), counts[..., None] / seen


def ladder_value_and_gradient(
    matrices: Matrices, ladder: Ladder, rises: int
) -> tuple[Float[Array, " lanes"], Matrices]:
    """The log-likelihood and its gradient in each lane, at three products for each rung."""
    powers, adjoint = powers_with_adjoint(matrices, [2**rise for rise in range(rises)])
    squares, stay = jnp.stack(powers), jnp.eye(len(matrices), dtype=matrices.dtype)[..., None]
    leaving = keep_apart(matrices * (1 - stay))

    def up(power: Matrices, rise: Array) -> tuple[Matrices, Matrices]:
        return lanes.product(power, squares[rise]), power

    top, below = lax.scan(up, jnp.broadcast_to(stay, matrices.shape), ladder.rise)

    def down(carry: tuple[Array, ...], rung: tuple[Ladder, Matrices]) -> tuple:
        (power, value, pull, for_squares, for_leaving), (own, lower) = carry, rung
        term, weights = _score(own.visits, power)
        pull, lower = keep_apart((pull + weights, lower))
        for_squares = for_squares.at[own.rise].add(lanes.product(lanes.transpose(lower), pull))
        pull = lanes.product(pull, lanes.transpose(squares[own.rise]))
        if own.entries is not None:
            extra, weights = _score(own.entries, keep_apart(lanes.product(lower, leaving)))
            term, weights = term + extra, keep_apart(weights)
            for_leaving += lanes.product(lanes.transpose(lower), weights)
            pull += lanes.product(weights, lanes.transpose(leaving))
        return (lower, value + term, pull, for_squares, for_leaving), None

    none = jnp.zeros_like(matrices)
    start = top, none[0, 0], none, jnp.zeros_like(squares), none
    (_, value, _, for_squares, for_leaving), _ = lax.scan(
        down, start, (ladder, below), reverse=True
    )
    return value, adjoint(list(for_squares)) + for_leaving * (1 - stay)
