"""The forward-backward pass of a whole cohort, as one loop over steps with subjects in lanes.

Each step multiplies by an operator and a row of evidence, both looked up in tables. A subject
begins with an operator whose rows are all its initial distribution, so histories follow each other
in a lane with no padding between them, and memory grows with the rows alone.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmarkov.kernels import lanes
from jaxmarkov.kernels.lanes import keep_apart

# Up to this many rows of evidence, selecting in vector registers beats gathering.
_SELECTED = 10
# Sums are kept for this many lanes: all of them overflow the cache, and one is not vectorised.
_SUMMED_LANES = 8
# Behind a state of probability zero the backward weight can grow without bound.
_LARGEST_WEIGHT = 1e100
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Streams(NamedTuple):
    """For each step and lane: the rows of the two tables, and the weight of its subject."""

    operator: Int[Array, "steps lanes"]
    evidence: Int[Array, "steps lanes"]
    weight: Float[Array, "steps lanes"]


def _gathered(table: Array, index: Array) -> Array:
    return keep_apart(jnp.moveaxis(table.at[index].get(**_IN_BOUNDS), 0, -1))


def _scattered(sums: Array, index: Array, values: Array) -> Array:
    return sums.at[index].add(jnp.moveaxis(values, -1, 0), **_IN_BOUNDS)


def _outer_sums(left: Array, right: Array) -> Array:
    """Outer products, summed down to a few lanes."""
    kept = math.gcd(left.shape[-1], _SUMMED_LANES)
    left, right = (keep_apart(part).reshape(len(part), -1, kept) for part in (left, right))
    return keep_apart((left[:, None] * right).sum(2))


class _Operators(NamedTuple):
    """Any number of operators, gathered for each step."""

    table: Array

    def at(self, index: Array) -> Any:
        return _gathered(self.table, index)

    def forward(self, before: Array, found: Any) -> Array:
        return (before[:, None] * found).sum(0)

    def backward(self, pulled: Array, found: Any) -> Array:
        return (found * pulled).sum(1)

    def no_sums(self, width: int) -> Any:
        return jnp.zeros_like(self.table)

    def add(self, sums: Any, step: Streams, before: Array, pulled: Array) -> Any:
        return _scattered(sums, step.operator, (before * step.weight)[:, None] * pulled)

    def gradient(self, sums: Any) -> Array:
        return sums


class _TwoOperators(_Operators):
    """One opening and one gap, as with regular visits: nothing needs gathering."""

    def at(self, index: Array) -> Any:
        return index == 0

    def forward(self, before: Array, found: Any) -> Array:
        moved = keep_apart((before[:, None] * self.table[1, :, :, None]).sum(0))
        return jnp.where(found, self.table[0, 0, :, None], moved)

    def backward(self, pulled: Array, found: Any) -> Array:
        return keep_apart((pulled[:, None] * self.table[1].T[:, :, None]).sum(0))

    def no_sums(self, width: int) -> Any:
        none = jnp.zeros((len(self.table[0]), width), self.table.dtype)
        return none, _outer_sums(none, none)

    def add(self, sums: Any, step: Streams, before: Array, pulled: Array) -> Any:
        opening = keep_apart(jnp.where(step.operator == 0, step.weight, 0))
        moves = _outer_sums(before * (step.weight - opening), pulled)
        return sums[0] + opening * pulled, sums[1] + moves

    def gradient(self, sums: Any) -> Array:
        return jnp.zeros_like(self.table).at[0, 0].set(sums[0].sum(1)).at[1].set(sums[1].sum(2))


def _evidence_at(table: Array, index: Array) -> Array:
    if len(table) > _SELECTED:
        return _gathered(table, index)
    found = jnp.broadcast_to(table[0, :, None], (table.shape[1], len(index)))
    for row in range(1, len(table)):
        found = jnp.where(index == row, table[row, :, None], found)
    return keep_apart(found)


def _add_evidence(sums: Array, step: Streams, values: Array) -> Array:
    if len(sums) > _SELECTED:
        return _scattered(sums, step.evidence, values * step.weight)
    rows = jnp.arange(len(sums), dtype=step.evidence.dtype)[:, None]
    return sums + _outer_sums((rows == step.evidence) * step.weight, values)


def stream_value_and_gradient(
    operators: Float[Array, "operators states states"],
    evidence: Float[Array, "observations states"],
    streams: Streams,
    openings: int,
) -> tuple[Array, Array, Array]:
    """The log-likelihood, and its gradients with respect to the two tables.

    The first ``openings`` operators begin a history, as the first step of every lane must. A
    table times its gradient holds the expected counts of Baum-Welch.
    """
    size, width = evidence.shape[1], streams.operator.shape[1]
    moves = (_TwoOperators if len(operators) == 2 else _Operators)(operators)

    def advance(before: Array, step: Streams) -> tuple[Array, tuple[Array, Array]]:
        step = keep_apart(step)
        predicted = moves.forward(before, moves.at(step.operator))
        joint = keep_apart(predicted * _evidence_at(evidence, step.evidence))
        total = joint.sum(0)
        inverse = keep_apart(jnp.where(total > 0, 1 / total, 0))
        return jnp.where(inverse > 0, joint * inverse, 1 / size), (before, inverse)

    even = jnp.full((size, width), 1 / size, evidence.dtype)
    scanned: Any = lax.scan(advance, even, streams)
    filtered, inverses = scanned[1]

    def retreat(carry: tuple[Any, ...], saved: tuple[Streams, Array, Array]) -> tuple:
        (after, for_moves, for_evidence), (step, before, inverse) = carry, keep_apart(saved)
        found, scaled = moves.at(step.operator), after * inverse
        pulled = keep_apart(scaled * _evidence_at(evidence, step.evidence))
        earlier = jnp.minimum(moves.backward(pulled, found), _LARGEST_WEIGHT)
        return (
            jnp.where(step.operator < openings, 1, earlier),
            moves.add(for_moves, step, before, pulled),
            _add_evidence(for_evidence, step, moves.forward(before, found) * scaled),
        ), None

    kept = (math.gcd(width, _SUMMED_LANES),) * (len(evidence) <= _SELECTED)
    start = jnp.ones_like(even), moves.no_sums(width), jnp.zeros(evidence.shape + kept, even.dtype)
    (_, *sums), _ = lax.scan(retreat, start, (streams, filtered, inverses), reverse=True)
    terms = jnp.where(inverses > 0, -lanes.log(inverses), -jnp.inf)
    value = (streams.weight * jnp.where(streams.weight > 0, terms, 0)).sum()
    return value, moves.gradient(sums[0]), sums[1].reshape(*evidence.shape, -1).sum(-1)
