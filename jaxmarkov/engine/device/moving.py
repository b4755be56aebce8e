"""The two ways to carry each lane's distribution of states through the cycles of a slot.

Where every cycle has its own matrix, a vector is pushed through the cycles and touches only the
allowed moves. Where spans repeat, a block's distinct ones get their matrices by squaring.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmarkov.engine.device.arithmetic import Arithmetic, Numbers, select
from jaxmarkov.engine.device.blocks import Blocks, Stretches
from jaxmarkov.kernels.batching import varying_like
from jaxmarkov.kernels.powers import times_powers
from jaxmarkov.model.rows import Cells, StochasticRows, pick
from jaxmarkov.model.spec import Model
from jaxmarkov.model.visits import SILENT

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

    def predictors(self, cells: Cells, design: Array | None, offset: Array | None) -> Predictors:
        """At a design (terms, spans). ``offset`` (intercepts, spans) adds to the moves'."""
        model, points = self.model, self.point[:, None]
        rows = model.zero.astype(points.dtype) if design is None else design.T
        moves = model.transitions.at_cells(cells).predictors(points, rows)[..., 0]
        visits = model.visits.rows.predictors(points, rows)[:, :, 0, :, 0] if model.visits else None
        risk = None if model.design.background is None else rows[:, -1]
        if offset is not None:
            has_intercept = model.transitions.places[..., 0] >= 0
            number = has_intercept.cumsum().reshape(has_intercept.shape) * has_intercept - 1
            moves = moves + pick(offset, number[cells])
        return Predictors(self._of_class(moves), visits, risk)

    def change(self, cells: Cells, moved: Array) -> Predictors:
        """The predictors' change for one (moving terms, spans) in the design."""
        model = self.model

        def of(rows: StochasticRows) -> Array:
            slopes = pick(self.point, rows.places[..., 1 + model.design.moving])
            return jnp.asarray((slopes[..., None] * moved).sum(-2))

        return Predictors(
            self._of_class(of(model.transitions.at_cells(cells))),
            of(model.visits.rows)[:, :, 0] if model.visits else None,
            None if model.design.background is None else moved[-1],
        )

    def matrices(self, cells: Cells, predictors: Predictors) -> tuple[Array, Array | None]:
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
        for number in range(len(self.model.cuts)):
            is_later = start + elapsed >= self.cuts[number]
            values = jnp.where(is_later, by_interval[:, :, number + 1], values)
        return values


def _for_ending(factors: Array, ending: Array) -> Array:
    return jnp.asarray(sum(factors[:, :, k] * (ending == k) for k in range(factors.shape[2])))


def stepping(
    chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None
) -> tuple[Move, Any]:
    """A move that takes one cycle at a time, and the data for each step."""
    cells, most = arithmetic.cells, block._geometry.cycles

    def move(vector: Numbers, data: tuple[Stretches, Array | None]) -> Numbers:
        spans = data[0]
        first = chain.predictors(cells, spans.design, data[1])
        slopes = None if spans.slopes is None else chain.change(cells, spans.slopes)
        is_constant = slopes is None and spans.changes is None
        constant = chain.matrices(cells, first) if is_constant else None

        def matrices(elapsed: Array, moved: Array | None) -> tuple[Array, Array | None]:
            if constant is not None:
                return chain.in_interval(constant[0], spans.start, elapsed), constant[1]
            if moved is None:
                # Beyond the end of its span a clock stands still, since it might overflow.
                run = jnp.where(elapsed < spans.cycles, elapsed, 0).astype(first.moves.dtype)
                now = jax.tree.map(lambda start, slope: start + slope * run, first, slopes)
            else:
                now = jax.tree.map(jnp.add, first, chain.change(cells, moved))
            moves = chain.in_interval(now.moves, spans.start, elapsed)
            return chain.matrices(cells, now._replace(moves=moves))

        def cycle(vector: Numbers, inputs: tuple[Array, Array | None]) -> tuple[Numbers, None]:
            (moves, factors), elapsed = matrices(*inputs), inputs[0]
            is_last, mask = elapsed == spans.cycles - 1, None
            if factors is not None:
                moves = moves * _for_ending(factors, jnp.where(is_last, spans.ending, SILENT))
            if spans.last is not None:
                mask = jnp.where(is_last, spans.last, spans.during is None or spans.during)
            return select(
                elapsed < spans.cycles, arithmetic.push(vector, moves, mask), vector
            ), None

        inputs = np.arange(most, dtype=np.int32), spans.changes
        return lax.scan(cycle, varying_like(vector, first, spans), inputs)[0]

    # The backward pass repeats a step's cycles, so that a long history needs little memory.
    is_long = block._geometry.steps > 1
    return jax.checkpoint(move, prevent_cse=False) if is_long else move, (block._stretches, offset)


def _table(chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None) -> Numbers:
    """(rows, rows, entries) the matrix of each of a block's distinct spans."""
    size, dtype = len(chain.model.parent), chain.point.dtype
    spans, offset = jax.tree.map(lambda part: part[0], (block._stretches, offset))
    cells = Cells.whole(size)
    moves, factors = chain.matrices(cells, chain.predictors(cells, spans.design, offset))
    during, last = moves, None
    if factors is not None:
        during, last = moves * factors[:, :, None, SILENT], _for_ending(factors, spans.ending)
    elif spans.last is not None:
        during = moves if spans.during is None else moves * spans.during[:, None, None]
        last = spans.last[:, None]
    plain = spans.cycles if last is None else jnp.maximum(spans.cycles - 1, 0)
    lengths = plain[None]
    if chain.model.cuts:
        inner = jnp.clip(chain.cuts[:, None] - spans.start, 0, plain)
        lengths = jnp.diff(jnp.concatenate([0 * lengths, inner, lengths]), axis=0).astype(
            plain.dtype
        )

    def through(table: Numbers, interval: tuple[Array, Array]) -> tuple[Numbers, None]:
        how = block._geometry.cycles.bit_length(), arithmetic.product, select
        return times_powers(table, arithmetic.of(interval[0]), interval[1], *how), None

    identity = jnp.broadcast_to(jnp.eye(size, dtype=dtype)[..., None], (size, size, len(plain)))
    table = varying_like(arithmetic.of(identity), during, lengths)
    table = lax.scan(through, table, (jnp.moveaxis(during, 2, 0), lengths))[0]
    if last is None:
        return table
    final = arithmetic.of(chain.in_interval(moves, spans.start, plain) * last)
    return select(spans.cycles > 0, arithmetic.product(table, final), table)


def squaring(
    chain: Chain, arithmetic: Arithmetic, block: Blocks, offset: Array | None
) -> tuple[Move, Any]:
    """A move that looks its matrices up in the block's table, and the data for each step."""
    # XLA gathers and scatters whole rows far faster than single numbers.
    table = jax.tree.map(
        lambda part: jnp.moveaxis(part, -1, 0), _table(chain, arithmetic, block, offset)
    )

    def move(vector: Numbers, entry: Array) -> Numbers:
        def gathered(part: Array) -> Array:
            rows = part.at[entry].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return jnp.moveaxis(rows, 0, -1)

        row = jax.tree.map(lambda part: part[None], vector)
        moved = arithmetic.product(row, jax.tree.map(gathered, table))
        return jax.tree.map(lambda part: part[0], moved)

    return move, block._entry
