"""The likelihood of count tables at many gaps, climbing from each gap's power to the next."""

from typing import NamedTuple

import numpy as np

from jaxmarkov.kernels import lanes
from jaxmarkov.kernels.arrays import Tensor, fusion_barrier, namespace
from jaxmarkov.kernels.lanes import Matrices
from jaxmarkov.kernels.powers import powers_with_adjoint

# Each squaring doubles the rounding error in a row's sum, until the rows are rescaled.
_RESCALED_EVERY = 4


class Ladder(NamedTuple):
    """Rung ``k`` multiplies the last power by ``P^(2^rise[k])``.

    Attributes:
        visits: The moves seen after that many cycles.
        entries: The moves that end, in just that cycle, in a state entered then. Their rungs rise
            by one cycle. None if there are no such moves.
    """

    rise: Tensor  # (rungs,)
    visits: Tensor  # (rungs, states, states)
    entries: Tensor | None  # (rungs, states, states)


def ladder_rungs(gaps: np.ndarray, entries: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rises of a ladder that passes these ascending gaps, and the rung that reaches each."""
    stops = gaps if entries is None else np.union1d(gaps, gaps[entries.any((1, 2))] - 1)
    steps = np.diff(stops, prepend=0).tolist()
    rise = np.array([bit for step in steps for bit in range(step.bit_length()) if step >> bit & 1])
    return rise, np.searchsorted(np.cumsum(2**rise), gaps)


def _score(counts: Tensor, probabilities: Matrices) -> tuple[Tensor, Matrices]:
    seen = namespace(probabilities).where(counts[..., None] > 0, probabilities, 1)
    return (counts[..., None] * lanes.log(seen)).sum((0, 1)), counts[..., None] / seen


def ladder_value_and_gradient(
    matrices: Matrices, ladder: Ladder, rises: int
) -> tuple[Tensor, Matrices]:
    """The log-likelihood and its gradient in each lane, at three products for each rung."""
    import jax.numpy as jnp
    from jax import lax

    powers, adjoint = powers_with_adjoint(matrices, [2**rise for rise in range(rises)])
    squares, stay = jnp.stack(powers), jnp.eye(len(matrices), dtype=matrices.dtype)[..., None]
    leaving = fusion_barrier(matrices * (1 - stay))

    def up(power: Matrices, rise: Tensor) -> tuple[Matrices, Matrices]:
        return lanes.product(power, squares[rise]), power

    top, below = lax.scan(up, jnp.broadcast_to(stay, matrices.shape), ladder.rise)

    def down(carry: tuple[Tensor, ...], rung: tuple[Ladder, Matrices]) -> tuple:
        (power, value, pull, for_squares, for_leaving), (seen, lower) = carry, rung
        term, weights = _score(seen.visits, power)
        pull, lower = fusion_barrier((pull + weights, lower))
        for_squares = for_squares.at[seen.rise].add(lanes.product(lanes.transpose(lower), pull))
        pull = lanes.product(pull, lanes.transpose(squares[seen.rise]))
        if seen.entries is not None:
            extra, weights = _score(seen.entries, fusion_barrier(lanes.product(lower, leaving)))
            term, weights = term + extra, fusion_barrier(weights)
            for_leaving += lanes.product(lanes.transpose(lower), weights)
            pull += lanes.product(weights, lanes.transpose(leaving))
        return (lower, value + term, pull, for_squares, for_leaving), None

    none = jnp.zeros_like(matrices)
    start = top, none[0, 0], none, jnp.zeros_like(squares), none
    (_, value, _, for_squares, for_leaving), _ = lax.scan(
        down, start, (ladder, below), reverse=True
    )
    return value, adjoint(list(for_squares)) + for_leaving * (1 - stay)


def log_shares(rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The logarithms of the ``seen`` entries over their row's sum, to full precision near 1 too."""
    ones = np.ones((rows.shape[-1], 1))
    totals = rows @ ones
    most = 2 * rows > totals
    rest = np.where(most, 0, rows) @ ones
    with np.errstate(all="ignore"):
        return np.where(seen, np.where(most, np.log1p(-rest / totals), np.log(rows / totals)), 0)


def ladder_on_host(
    matrices: np.ndarray,
    rungs: tuple[np.ndarray, np.ndarray],
    visits: np.ndarray,
    entries: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The same in NumPy, for stochastic matrices (lanes, S, S) and tables (gaps, lanes or 1, S, S).

    ``rungs`` comes from :func:`ladder_rungs`.
    The gradient is analytic in complex matrices, so an imaginary step differentiates it exactly.
    Gradients are carried transposed, which leaves no transposes in the loops.
    """
    (rise, reached), stay, squares = rungs, np.eye(matrices.shape[-1]), [matrices]
    for level in range(1, rise.max() + 1):
        squares.append(squares[-1] @ squares[-1])
        if level % _RESCALED_EVERY == 0:
            squares[-1] /= squares[-1].real.sum(-1, keepdims=True)
    powers, pulls = np.zeros((2, len(rise) + 1, *matrices.shape), matrices.dtype)
    powers[0], powers[1] = stay, squares[rise[0]]
    for rung in range(1, len(rise)):
        np.matmul(powers[rung], squares[rise[rung]], out=powers[rung + 1])

    fitted, seen = powers[reached + 1], visits > 0
    value = np.einsum("glij,glij->l", visits, log_shares(fitted.real, seen))
    pulls[reached + 1] = (visits / np.where(seen, fitted, 1)).mT
    for_squares = np.zeros((len(squares), *matrices.shape), matrices.dtype)
    if entries is not None:
        lower, leaving = powers[reached], matrices * (1 - stay)
        fitted = np.where(entries > 0, lower @ leaving, 1)
        value += np.einsum("glij,glij->l", entries, np.log(fitted.real))
        weights = (entries / fitted).mT
        pulls[reached] += leaving @ weights
        for_squares[0] = (weights @ lower).sum(0) * (1 - stay)
    for rung in range(len(rise) - 1, 0, -1):
        pulls[rung] += squares[rise[rung]] @ pulls[rung + 1]
        for_squares[rise[rung]] += pulls[rung + 1] @ powers[rung]
    for_squares[rise[0]] += pulls[1]
    gradient = for_squares[-1]
    for square, direct in zip(squares[-2::-1], for_squares[-2::-1], strict=True):
        gradient = square @ gradient + gradient @ square + direct
    return value, gradient.mT
