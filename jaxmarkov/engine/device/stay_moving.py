"""The way through a slot's cycles where the moves depend on the time in a state.

The vector has the places of ``engine/stays.py``. Unless another clock runs, the matrices of all the
durations that a slot can meet are made once, and each cycle reads a slice of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmarkov.engine.device.arithmetic import Arithmetic, Numbers, select
from jaxmarkov.engine.device.blocks import Blocks, Conditions, Timing
from jaxmarkov.engine.device.moving import Chain, Move, for_ending
from jaxmarkov.engine.stays import UNTIMED, Places
from jaxmarkov.maths.kernels.batching import varying_like
from jaxmarkov.model.rows import MatrixCells
from jaxmarkov.model.visits import SILENT

Table = tuple[Array, Array | None]
"""Moves (origins, rows, intervals, durations, lanes), and any factors for each ending."""


def _table(chain: Chain, origins: np.ndarray, design: Array, factors: Array) -> Table:
    """For a design (terms, lanes), and ``Design.by_duration`` as (terms, durations, lanes)."""
    model = chain.model
    cells = MatrixCells(origins[:, None], np.arange(len(model.parent))[None])
    offset = (model.centre / model.spread).astype(design.dtype)[:, None, None]
    timed = design[:, None] * factors + offset * (factors - 1)
    predictors = chain.predictors(cells, timed.reshape(len(design), -1), None)
    return jax.tree.map(  # type: ignore[no-any-return]
        lambda part: part.reshape(*part.shape[:3], *factors.shape[1:]),
        chain.matrices(cells, predictors),
    )


def _push(
    arithmetic: Arithmetic, places: Places, vector: Numbers, moves: Array, slot: Array
) -> Numbers:
    """After one cycle, in which each place moves by its row of ``moves`` (places, rows, lanes)."""
    is_own = (places.row[:, None] == np.arange(moves.shape[1]))[..., None]
    stays = arithmetic.times(vector, arithmetic.of(jnp.where(is_own, moves, 0).sum(1)))
    exits = arithmetic.of(jnp.where(is_own, 0, moves))
    arrivals = arithmetic.product(jax.tree.map(lambda part: part[None], vector), exits)
    # As in ``Places.targets``.
    has_window = np.isin(places.row, places.entered)[:, None]
    is_inside = has_window & (slot >= 0) & (slot < places.window)
    is_target = places.slot[:, None] == jnp.where(is_inside, slot, -1)
    arrivals = jax.tree.map(lambda part: part[0][places.row], arrivals)
    return select(is_target, arithmetic.plus(stays, arrivals), stays)


def _tables(
    chain: Chain, block: Blocks, design: Array, duration: Array, slot: Array, cycles: int
) -> Callable[[Array | int], list[Table]]:
    """Gives the tables of the opening stays and of the windows, in each of so many cycles."""
    places, by_duration = Places(chain.model, block._geometry.window), block._by_duration
    rows = np.arange(len(chain.model.parent))
    assert by_duration is not None

    def at(origins: np.ndarray, durations: Array) -> Table:
        place = jnp.clip(durations - 1, 0, by_duration.shape[1] - 1)
        return _table(chain, origins, design, by_duration[:, place].astype(design.dtype))

    ahead = np.arange(cycles, dtype=np.int32)[:, None]
    opening = at(rows, jnp.where(duration == UNTIMED, 1, duration + ahead))
    # A later place in the window holds a younger stay, so these durations fall.
    falling = cycles - 1 - np.arange(cycles + places.window - 1, dtype=np.int32)[:, None]
    windows = [at(places.entered, slot + falling)] if len(places.entered) else []

    def part(table: Table, start: Array | int, size: int) -> Table:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, 3), table)  # type: ignore[no-any-return]

    return lambda cycle: [
        part(opening, cycle, 1),
        *(part(table, cycles - 1 - cycle, places.window) for table in windows),
    ]


def through_stays(chain: Chain, arithmetic: Arithmetic, block: Blocks) -> tuple[Move, Any]:
    """A move that takes one cycle at a time, and the data for each step."""
    model, most, tables = chain.model, block._geometry.cycles, partial(_tables, chain, block)
    places, size = Places(model, block._geometry.window), len(model.parent)

    def move(vector: Numbers, data: tuple[Timing, Conditions]) -> Numbers:
        timing, spans = data
        design, duration, slot = (
            jnp.asarray(a) for a in (spans.design, spans.duration, spans.slot)
        )
        design = design.astype(chain.point.dtype)
        is_constant = spans.slopes is None and spans.changes is None
        constant = tables(design, duration, slot, most) if is_constant else None

        def tables_now(elapsed: Array, moved: Array | None) -> list[Table]:
            if constant is not None:
                return constant(elapsed)
            if moved is None:
                # Beyond the end of its span a clock stands still, since it might overflow.
                moved = spans.slopes * jnp.where(elapsed < timing.cycles, elapsed, 0)
            now = design.at[model.design.moving].add(moved.astype(design.dtype))
            older = jnp.where(duration == UNTIMED, UNTIMED, duration + elapsed)
            return tables(now, older, slot + elapsed, 1)(0)

        def cycle(vector: Numbers, inputs: tuple[Array, Array | None]) -> tuple[Numbers, None]:
            elapsed, by_place = inputs[0], []
            is_last, mask = elapsed == timing.cycles - 1, spans.during
            for by_interval, endings in tables_now(*inputs):
                moves = chain.in_interval(by_interval, timing.start, elapsed)
                if endings is not None and spans.ending is not None:
                    moves = moves * for_ending(endings, jnp.where(is_last, spans.ending, SILENT))
                by_place.append(moves.swapaxes(1, 2).reshape(-1, size, moves.shape[3]))
            moves = jnp.concatenate(by_place)
            if spans.last is not None:
                mask = spans.last | ~is_last
            if mask is not None:
                moves = jnp.where(mask[places.row, None], moves, 0)
            moved = _push(arithmetic, places, vector, moves, slot + elapsed)
            return select(elapsed < timing.cycles, moved, vector), None

        inputs = np.arange(most, dtype=np.int32), spans.changes
        start = varying_like(vector, chain.point, data)
        return lax.scan(jax.checkpoint(cycle, prevent_cse=False), start, inputs)[0]

    return move, (block._timing, block._conditions)
