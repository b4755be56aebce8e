"""The likelihood of labelled sequences and its gradient, by the engine's forward-backward pass.

With few labels and few distinct gaps, a run of several visits has few forms. Each form's product of
moves and emissions is then built once, and the pass takes a whole run in one step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmarkov.kernels.arrays import product
from jaxmarkov.kernels.batching import batch_maximum
from jaxmarkov.kernels.streams import Passed, Streams, log_pass, scaled_pass
from jaxmarkov.runtime.workers import compiled_lanes

_TABLE_NUMBERS = 2**16
_LONGEST_RUN = 6
_STEPS_IN_A_PASS = 160


class HiddenChain(NamedTuple):
    """The probabilities of a hidden chain, or a gradient with respect to them."""

    initial: Float[Array, " states"]
    transition_matrix: Float[Array, "states states"]
    emission_matrix: Float[Array, "states labels"]


class Sequences(NamedTuple):
    """The visits, with a block of subjects in the lanes.

    Attributes:
        operator: 0 at a first visit, and otherwise 1 plus the place of the gap in ``gaps``.
        label: The one after the last label stands for a missing observation.
        weight: 0 for the subjects who fill the last blocks.
        runs: Each run's place in the table of ``_run_operators``, or None if visits go singly.
    """

    operator: Int[Array, "blocks visits lanes"]
    label: Int[Array, "blocks visits lanes"]
    weight: Float[Array, "blocks lanes"]
    gaps: Int[Array, " gaps"]
    runs: Int[Array, "blocks runs lanes"] | None = None


def _run_length(chain: HiddenChain, sequences: Sequences) -> int:
    """The most visits whose every combination of gaps and labels fits in a small table."""
    size, labels = chain.emission_matrix.shape
    kinds, visits = len(sequences.gaps) * (labels + 1), sequences.label.shape[1]
    # The table must stay in the cache, and cost much less to build than a pass over the data.
    room = min(_TABLE_NUMBERS // size**2, sequences.label.size // (4 * size))
    return sum(kinds**length <= room for length in range(1, min(visits, _LONGEST_RUN + 1)))


def sequences_of(chain: HiddenChain, observations: Array, places: Array, gaps: Array) -> Sequences:
    """From observations (subjects, visits), and the place of each gap among the distinct gaps."""
    (subjects, visits), missing = observations.shape, chain.emission_matrix.shape[1]
    width = min(compiled_lanes()[0], -(-subjects // 8) * 8)
    # Many blocks come in fours, so that they can share a pass.
    spare = -subjects % (width * (4 if subjects > 16 * width else 1))

    def split(array: Array, filler: int) -> Array:
        padded = jnp.pad(array.astype(jnp.int32), ((0, spare), (0, 0)), constant_values=filler)
        return padded.reshape(-1, width, visits).swapaxes(1, 2)

    # The passes do not check their indices, and the caller gives NaN for those out of range.
    operator = split(jnp.pad(jnp.minimum(places + 1, len(gaps)), ((0, 0), (1, 0))), 0)
    label = split(jnp.where(observations < 0, missing, jnp.minimum(observations, missing)), missing)
    weight = (jnp.arange(subjects + spare) < subjects).astype(chain.initial.dtype)
    sequences = Sequences(operator, label, weight.reshape(-1, width), gaps)
    if not (length := _run_length(chain, sequences)):
        return sequences
    kinds, opening = len(gaps) * (missing + 1), 1 + (visits - 1) % length
    kind = jnp.maximum(operator - 1, 0) * (missing + 1) + label
    digits = kinds ** jnp.arange(length - 1, -1, -1, dtype=jnp.int32)[:, None]
    first = (kind[:, :opening] * digits[-opening:]).sum(1, keepdims=True)
    later = (kind[:, opening:].reshape(len(kind), -1, length, width) * digits).sum(2)
    later += (missing + 1) * kinds ** (opening - 1)
    return sequences._replace(runs=jnp.concatenate([first, later], axis=1).astype(jnp.int32))


def _operators(initial: Array, matrix: Array, gaps: Array, bits: int) -> Array:
    """(S, S, 1 + gaps, 1) the opening, whose rows are all ``initial``, and each gap's power."""
    size, longest = len(matrix), batch_maximum(gaps)

    def double(carry: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        def multiply(powers: Array, square: Array) -> tuple[Array, Array]:
            taken = (gaps >> bit) & 1 == 1
            return jnp.where(taken, product(powers, square), powers), product(square, square)

        return lax.cond(longest >> bit > 0, multiply, lambda *same: same, *carry), None

    stay = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype)[..., None], (size, size, len(gaps)))
    bits_of_a_gap = jnp.arange(bits, dtype=gaps.dtype)
    powers = lax.scan(double, (stay, matrix[..., None]), bits_of_a_gap)[0][0]
    opening = jnp.broadcast_to(initial[:, None], (size, size, 1))
    return jnp.concatenate([opening, powers], axis=2)[..., None]


def _run_operators(operators: Array, evidence: Array, opening: int, length: int) -> Array:
    """The product over each form of run. Those of ``opening`` visits, which begin, come first."""
    size = len(operators)
    visits = operators[..., 0].transpose(2, 0, 1)[:, None] * evidence[..., 0].T[:, None]
    single = visits[1:].reshape(-1, size, size)

    def extended(table: Array, times: int) -> Array:
        for _ in range(times):
            table = jnp.einsum("aik,bkj->abij", table, single, precision="highest")
            table = table.reshape(-1, size, size)
        return table

    table = jnp.concatenate([extended(visits[0], opening - 1), extended(single, length - 1)])
    return jnp.moveaxis(table, 0, -1)[..., None]


def _summed(
    one_pass: Callable[[Array, Streams], Passed], streams: Streams, weight: Array
) -> Passed:
    """Add up a pass over all the blocks. Its terms must be logarithms."""

    def run(block: tuple[Array, ...]) -> Passed:
        weights = block[2][..., None]
        found = one_pass(weights, Streams(block[0], block[1], streams.openings))
        return found._replace(terms=(found.terms * weights).sum())

    # Each pass copies the tables, so short histories follow each other in the lanes.
    count, steps, width = streams.operator.shape
    together = max(k for k in range(1, max(_STEPS_IN_A_PASS // steps, 1) + 1) if count % k == 0)
    parts = *streams[:2], jnp.broadcast_to(weight[:, None], streams.operator.shape)
    blocks = tuple(part.reshape(-1, together * steps, width) for part in parts)
    shapes = jax.eval_shape(run, tuple(part[0] for part in blocks))
    nothing = Passed(*(jnp.zeros(like.shape, like.dtype) for like in shapes))
    return lax.scan(lambda sums, b: (Passed(*map(jnp.add, sums, run(b))), None), nothing, blocks)[0]


def _scaled(operators: Array, evidence: Array, weights: Array, streams: Streams) -> Passed:
    found = scaled_pass(operators, evidence, weights, streams, tuned=True)
    return found._replace(terms=jnp.log(found.terms))


def value_and_gradient(
    chain: HiddenChain, sequences: Sequences, bits: int
) -> tuple[Array, HiddenChain]:
    """A probability times its gradient is its expected count."""
    operators, pull_back = jax.vjp(partial(_operators, gaps=sequences.gaps, bits=bits), *chain[:2])
    evidence = jnp.pad(chain.emission_matrix, ((0, 0), (0, 1)), constant_values=1)[..., None]
    singly = Streams(sequences.operator, sequences.label, 1)
    if sequences.runs is None:
        found = _summed(partial(_scaled, operators, evidence), singly, sequences.weight)
    else:
        length, visits = _run_length(chain, sequences), sequences.label.shape[1]
        build = partial(_run_operators, opening=1 + (visits - 1) % length, length=length)
        table, to_visits = jax.vjp(build, operators, evidence)
        openings = table.shape[2] - (len(sequences.gaps) * evidence.shape[1]) ** length
        runs = Streams(sequences.runs, jnp.zeros_like(sequences.runs), openings)
        found = _summed(partial(_scaled, table, evidence[:, -1:]), runs, sequences.weight)
        by_visit = to_visits(found.for_operators)
        found = found._replace(for_operators=by_visit[0], for_evidence=by_visit[1])

    def in_logs() -> tuple[Array, ...]:
        one_pass = partial(log_pass, operators, evidence, jnp.zeros_like(evidence))
        return _summed(one_pass, singly, sequences.weight)[:3]

    doubtful = batch_maximum(~(found.doubt < 1))
    value, for_operators, for_evidence = lax.cond(doubtful, in_logs, lambda: found[:3])
    for_initial, for_matrix = pull_back(for_operators)
    return value, HiddenChain(for_initial, for_matrix, for_evidence[:, :-1, 0])
