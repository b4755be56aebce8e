"""The three ways to carry each lane's distribution of states through the cycles of a slot.

Where every cycle has its own matrix, or gaps are short, a vector is pushed through the cycles and
touches only the allowed moves. Where a matrix holds for many cycles, the vector is multiplied by
its powers: from a table if many slots share the matrix, and otherwise by repeated squaring.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmarkov.engine.device.arithmetic import Arithmetic, Numbers, select
from jaxmarkov.engine.device.blocks import Blocks, Conditions, Timing
from jaxmarkov.maths.kernels.arrays import WORTH_KEEPING
from jaxmarkov.maths.kernels.batching import varying_like
from jaxmarkov.model.rows import MatrixCells, StochasticRows, pick
from jaxmarkov.model.spec import Model
from jaxmarkov.model.visits import SILENT

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

Move = Callable[[Numbers, Any], Numbers]
"""From the vectors before a step, and that step's part of some data, to those after it."""


class Predictors(NamedTuple):
    """All that a cycle's matrix takes from the covariates, in which it is linear.

    Attributes:
        moves: (origins, destinations, intervals, spans).
        visits: (states, 2, spans) under a visit process.
        risk: (spans,) under background mortality.
    """

    moves: Array
    visits: Array | None
    risk: Array | None


@dataclass(frozen=True, eq=False)
class Chain:
    """One latent class at one point, which may be shifted by a random effect.

    Attributes:
        number: Which class.
        cuts: They are data, so that one program serves all candidates.
    """

    model: Model
    point: Array
    number: Array | int
    cuts: Array

    def _of_class(self, by_regime: Array) -> Array:
        shape = by_regime.shape
        by_class = by_regime.reshape(*shape[:2], self.model.classes, -1, *shape[3:])
        return by_class[:, :, self.number]

    def predictors(
        self, cells: MatrixCells, design: Array | None, offset: Array | None
    ) -> Predictors:
        """At a design (terms, spans). ``offset`` (intercepts, spans) adds to the moves'."""
        model, points = self.model, self.point[:, None]
        rows = model.zero.astype(points.dtype) if design is None else design.T
        moves = model.transitions.at_cells(cells).predictors(points, rows)[..., 0]
        visits = model.visits.rows.predictors(points, rows)[:, :, 0, :, 0] if model.visits else None
        risk = None if model.design.background is None else jnp.asarray(rows[:, -1])
        if offset is not None:
            has_intercept = model.transitions.places[..., 0] >= 0
            number = has_intercept.cumsum().reshape(has_intercept.shape) * has_intercept - 1
            moves = moves + pick(offset, number[cells])
        return Predictors(self._of_class(moves), visits, risk)

    def change(self, cells: MatrixCells, moved: Array) -> Predictors:
        """The predictors' change for one (moving terms, spans) in the design."""
        model = self.model

        def of(rows: StochasticRows) -> Array:
            slopes = pick(self.point, rows.factors[..., 1 + model.design.moving])
            return jnp.asarray((slopes[..., None] * moved).sum(-2))

        return Predictors(
            self._of_class(of(model.transitions.at_cells(cells))),
            of(model.visits.rows)[:, :, 0] if model.visits else None,
            None if model.design.background is None else moved[-1],
        )

    def matrices(self, cells: MatrixCells, predictors: Predictors) -> tuple[Array, Array | None]:
        """The cells' probabilities, and under a visit process their factor for each ending."""
        model, factors = self.model, None
        moves = model.transitions.at_cells(cells).probabilities(predictors.moves)
        if predictors.risk is not None:
            moves = model.with_background(moves, predictors.risk, cells)[0]
        if model.visits is not None:
            chances = model.visits.rows.probabilities(predictors.visits)
            factors = model.visits.factors(chances, model.parent, cells).astype(self.point.dtype)
        return moves.astype(self.point.dtype), factors

    def in_interval(self, by_interval: Array, start: Array | None, elapsed: Array) -> Array:
        """From (origins, destinations, intervals, spans), the values so many cycles on."""
        values = by_interval[:, :, 0]
        if start is None:
            return values
        for number in range(len(self.model.cuts)):
            is_later = start + elapsed >= self.cuts[number]
            values = jnp.where(is_later, by_interval[:, :, number + 1], values)
        return values


def for_ending(factors: Array, ending: Array) -> Array:
    """From (origins, destinations, endings, ...), those of each span's own ending."""
    return jnp.asarray(sum(factors[:, :, k] * (ending == k) for k in range(factors.shape[2])))


def stepping(
    chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None
) -> tuple[Move, Any]:
    """A move that takes one cycle at a time, and the data for each step."""
    cells, most = arithmetic.cells, block._geometry.cycles

    def move(vector: Numbers, data: tuple[Timing, Conditions, Array | None]) -> Numbers:
        timing, spans, offset = data
        first = chain.predictors(cells, spans.design, offset)
        slopes = None if spans.slopes is None else chain.change(cells, spans.slopes)
        is_constant = slopes is None and spans.changes is None
        constant = chain.matrices(cells, first) if is_constant else None

        def matrices(elapsed: Array, moved: Array | None) -> tuple[Array, Array | None]:
            if constant is not None:
                return chain.in_interval(constant[0], timing.start, elapsed), constant[1]
            if moved is None:
                # Beyond the end of its span a clock stands still, since it might overflow.
                run = jnp.where(elapsed < timing.cycles, elapsed, 0).astype(first.moves.dtype)
                now = jax.tree.map(lambda start, slope: start + slope * run, first, slopes)
            else:
                now = jax.tree.map(jnp.add, first, chain.change(cells, moved))
            moves = chain.in_interval(now.moves, timing.start, elapsed)
            return chain.matrices(cells, now._replace(moves=moves))

        def cycle(vector: Numbers, inputs: tuple[Array, Array | None]) -> tuple[Numbers, None]:
            (moves, factors), elapsed = matrices(*inputs), inputs[0]
            is_last, mask = elapsed == timing.cycles - 1, spans.during
            if factors is not None and spans.ending is not None:
                moves = moves * for_ending(factors, jnp.where(is_last, spans.ending, SILENT))
            if spans.last is not None:
                mask = spans.last | ~is_last
            return select(
                elapsed < timing.cycles, arithmetic.push(vector, moves, mask), vector
            ), None

        inputs = np.arange(most, dtype=np.int32), spans.changes
        # The backward pass is fastest if it keeps the link's shares and repeats the rest.
        kept = jax.checkpoint_policies.save_only_these_names(WORTH_KEEPING)
        cycle = jax.checkpoint(cycle, prevent_cse=False, policy=kept)
        return lax.scan(cycle, varying_like(vector, first, data), inputs)[0]

    return move, (block._timing, block._conditions, offset)


def _whole_matrices(chain: Chain, spans: Conditions, offset: Array | None) -> Array:
    """(rows, rows, intervals, spans) for spans whose cycles are all of one kind."""
    cells = MatrixCells.whole(len(chain.model.parent))
    moves, factors = chain.matrices(cells, chain.predictors(cells, spans.design, offset))
    if factors is not None and spans.ending is not None:
        moves = moves * for_ending(factors, spans.ending)[:, :, None]
    return moves if spans.during is None else moves * spans.during[:, None, None]


def _cycles_by_interval(chain: Chain, timing: Timing) -> Array:
    """(steps, intervals, lanes)."""
    lengths = timing.cycles[:, None]
    if timing.start is None:
        return jnp.asarray(lengths)
    inner = jnp.clip(chain.cuts[:, None] - timing.start[:, None], 0, lengths)
    return jnp.diff(jnp.concatenate([0 * lengths, inner, lengths], axis=1), axis=1)


def squaring(
    chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None
) -> tuple[Move, Any]:
    """A move that takes a power of two for each interval and binary digit, and each step's data."""
    digits = np.arange(block._geometry.digits, dtype=np.int32)[:, None]

    def times_square(carry: tuple[Numbers, Numbers], is_taken: Array) -> tuple[Any, None]:
        vector, power = carry
        moved = arithmetic.product(jax.tree.map(lambda part: part[None], vector), power)
        vector = select(is_taken, jax.tree.map(operator.itemgetter(0), moved), vector)
        return (vector, arithmetic.product(power, power)), None

    def through_interval(vector: Numbers, inputs: tuple[Array, Array]) -> tuple[Numbers, None]:
        start = varying_like((vector, arithmetic.of(inputs[0])), inputs)
        return lax.scan(times_square, start, (inputs[1] >> digits) & 1 > 0)[0][0], None

    def move(vector: Numbers, data: tuple[Array, Conditions, Array | None]) -> Numbers:
        matrices = jnp.moveaxis(_whole_matrices(chain, *data[1:]), 2, 0)
        return lax.scan(through_interval, vector, (matrices, data[0]))[0]

    return move, (_cycles_by_interval(chain, block._timing), block._conditions, offset)


def _powers(chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None) -> Numbers:
    """(digits, base, matrices, rows, rows) each matrix to the power ``k * base**digit``.

    There is a matrix for each interval under each of the block's conditions.
    """
    size, geometry = len(chain.model.parent), block._geometry
    spans, offset = jax.tree.map(lambda part: part[0], (block._conditions, offset))
    moves = _whole_matrices(chain, spans, offset).reshape(size, size, -1)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=moves.dtype)[..., None], moves.shape)
    identity = varying_like(arithmetic.of(identity), moves)

    def digit(matrices: Numbers, _: None) -> tuple[Numbers, Numbers]:
        def multiply(power: Numbers, _: None) -> tuple[Numbers, Numbers]:
            return arithmetic.product(power, matrices), power

        return lax.scan(multiply, identity, length=geometry.base)

    powers = lax.scan(digit, arithmetic.of(moves), length=geometry.digits)[1]
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 2), powers)


def looking_up(
    chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None
) -> tuple[Move, Any]:
    """A move that takes a power for each interval and digit, and their places for each step."""
    table, entry = _powers(chain, arithmetic, block, offset), block._timing.entry
    assert entry is not None
    if block._geometry.is_joined:
        low, high = (jax.tree.map(operator.itemgetter(digit), table) for digit in range(2))
        table = arithmetic.all_products(high, low)
        table = jax.tree.map(lambda part: part.reshape(1, -1, *part.shape[2:]), table)
    digits, base, matrices = jax.tree.leaves(table)[0].shape[:3]
    table = jax.tree.map(lambda part: part.reshape(-1, *part.shape[3:]), table)

    lengths = _cycles_by_interval(chain, block._timing)
    intervals, digit = lengths.shape[1], np.arange(digits, dtype=np.int32)[:, None]
    matrix = np.arange(0, matrices, matrices // intervals, dtype=np.int32)[:, None] + entry[:, None]
    power = digit * base + (
        lengths[:, :, None] // base**digit % base if digits > 1 else lengths[:, :, None]
    )
    places = (power * matrices + matrix[:, :, None]).reshape(len(entry), intervals * digits, -1)

    def move(vector: Numbers, place: Array) -> Numbers:
        # XLA gathers and scatters whole matrices far faster than single numbers. Inside the loop
        # below, the backward pass would make a new table of zeros for each step.
        powers = jax.tree.map(lambda part: part.at[place].get(**_IN_BOUNDS), table)
        return lax.scan(lambda *pair: (arithmetic.times_each(*pair), None), vector, powers)[0]

    return move, places


def way_to_move(
    chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None
) -> tuple[Move, Any]:
    """The one for which the block was laid out."""
    geometry = block._geometry
    way = looking_up if geometry.has_tables else squaring if geometry.base else stepping
    return way(chain, arithmetic, block, offset)
