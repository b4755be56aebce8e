"""The way through a slot's cycles where the moves depend on the time in a state.

The vector has the places of ``engine/stays.py``. Unless another clock runs, the matrices of all the
durations that a slot can meet are made once, and each cycle reads a slice of them.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmarkov.engine.device.arithmetic import Arithmetic, Numbers, possible_moves, select
from jaxmarkov.engine.device.blocks import Blocks, Conditions, Timing
from jaxmarkov.engine.device.moving import Chain, Move, for_ending
from jaxmarkov.engine.stays import Places
from jaxmarkov.maths.kernels.arrays import fusion_barrier
from jaxmarkov.maths.kernels.batching import varying_like
from jaxmarkov.model.rows import MatrixCells
from jaxmarkov.model.visits import SILENT

Table = tuple[Array, Array | None]
"""A row's moves (1, destinations, intervals, durations, lanes), and any factors for endings."""


class _Source(NamedTuple):
    """Some consecutive places of one row, and the rows that they can go to, their own first."""

    places: slice
    destinations: np.ndarray
    is_window: bool = False

    @property
    def row(self) -> int:
        return int(self.destinations[0])


def _sources(places: Places) -> list[_Source]:
    model, size = places.model, len(places.model.parent)
    is_exit = possible_moves(model) & ~np.eye(size, dtype=bool)
    ends = [np.r_[row, np.flatnonzero(is_exit[row])] for row in range(size)]
    starts = size + places.window * np.arange(len(places.entered))
    return [_Source(slice(row, row + 1), ends[row]) for row in range(size)] + [
        _Source(slice(start, start + places.window), ends[row], is_window=True)
        for start, row in zip(starts, places.entered, strict=True)
    ]


def _table(chain: Chain, source: _Source, design: Array, factors: Array) -> Table:
    """For a design (terms, lanes), and ``Design.by_duration`` as (terms, durations, lanes)."""
    model, cells = chain.model, MatrixCells(np.array([[source.row]]), source.destinations[None])
    offset = (model.centre / model.spread).astype(design.dtype)[:, None, None]
    timed = design[:, None] * factors + offset * (factors - 1)
    predictors = chain.predictors(cells, timed.reshape(len(design), -1), None)
    table = chain.matrices(cells, fusion_barrier(predictors))

    def by_duration(part: Array) -> Array:
        """A part without terms has one value for all."""
        part = jnp.broadcast_to(part, (*part.shape[:3], factors[0].size))
        return fusion_barrier(part.reshape(*part.shape[:3], *factors.shape[1:]))

    return jax.tree.map(by_duration, table)  # type: ignore[no-any-return]


def _tables(
    chain: Chain, block: Blocks, design: Array, duration: Array, slot: Array, cycles: int
) -> Callable[[Array | int], list[Table]]:
    """For each of so many cycles, gives each source's table with a duration for each place."""
    places, by_duration = Places(chain.model, block._geometry.window), block._by_duration
    assert by_duration is not None
    ahead = np.arange(cycles, dtype=np.int32)[:, None]
    # A later place in the window holds a younger stay, so its durations fall.
    falling = cycles - 1 - np.arange(cycles + places.window - 1, dtype=np.int32)[:, None]

    def reader(source: _Source) -> Callable[[Array | int], Table]:
        is_timed = chain.model.timed[source.row]
        durations = (
            slot + falling if source.is_window else duration + ahead[: None if is_timed else 1]
        )
        factors = by_duration[:, jnp.clip(durations - 1, 0, by_duration.shape[1] - 1)]
        table = _table(chain, source, design, factors.astype(design.dtype))

        def in_cycle(cycle: Array | int) -> Table:
            part = (cycles - 1 - cycle, places.window) if source.is_window else (cycle, 1)
            return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, *part, 3), table)  # type: ignore[no-any-return]

        return in_cycle if is_timed else lambda _: table

    readers = [reader(source) for source in _sources(places)]
    return lambda cycle: [read(cycle) for read in readers]


def _push(
    arithmetic: Arithmetic, places: Places, vector: Numbers, moves: list[Array], slot: Array
) -> Numbers:
    """After one cycle, under each source's moves (destinations, places, lanes).

    Slices keep the work to the allowed moves. Gathering the places' rows takes ten times as long.
    """
    sources, stays, arrivals = _sources(places), [], dict[int, Numbers]()
    for source, own in zip(sources, moves, strict=True):
        held = jax.tree.map(operator.itemgetter(source.places), vector)
        stays.append(arithmetic.times(held, arithmetic.of(own[0])))
        for row, chances in zip(source.destinations[1:], own[1:], strict=True):
            flow = arithmetic.total(arithmetic.times(held, arithmetic.of(chances)))
            arrivals[row] = arithmetic.plus(arrivals[row], flow) if row in arrivals else flow
    for number, source in enumerate(sources):
        if source.row in arrivals:
            # As in ``Places.targets``.
            is_inside = (source.row in places.entered) & (slot >= 0) & (slot < places.window)
            is_target = places.slot[source.places, None] == jnp.where(is_inside, slot, -1)
            joined = arithmetic.plus(stays[number], arrivals[source.row])
            stays[number] = select(is_target, joined, stays[number])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *stays)


def through_stays(chain: Chain, arithmetic: Arithmetic, block: Blocks) -> tuple[Move, Any]:
    """A move that takes one cycle at a time, and the data for each step."""
    model, most, tables = chain.model, block._geometry.cycles, partial(_tables, chain, block)
    places = Places(model, block._geometry.window)
    sources = _sources(places)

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
                assert spans.slopes is not None
                # Beyond the end of its span a clock stands still, since it might overflow.
                moved = spans.slopes * jnp.where(elapsed < timing.cycles, elapsed, 0)
            now = design.at[model.design.moving].add(moved.astype(design.dtype))
            return tables(now, duration + elapsed, slot + elapsed, 1)(0)

        def cycle(vector: Numbers, inputs: tuple[Array, Array | None]) -> tuple[Numbers, None]:
            elapsed, by_source = inputs[0], []
            is_last = elapsed == timing.cycles - 1
            mask = spans.during if spans.last is None else spans.last | ~is_last
            for source, (by_interval, endings) in zip(sources, tables_now(*inputs), strict=True):
                moves = chain.in_interval(by_interval, timing.start, elapsed)
                if endings is not None and spans.ending is not None:
                    moves = moves * for_ending(endings, jnp.where(is_last, spans.ending, SILENT))
                by_source.append(
                    moves[0] if mask is None else jnp.where(mask[source.row], moves[0], 0)
                )
            moved = _push(arithmetic, places, vector, by_source, slot + elapsed)
            return select(elapsed < timing.cycles, moved, vector), None

        inputs = np.arange(most, dtype=np.int32), spans.changes
        start = varying_like(vector, chain.point, data)
        return lax.scan(jax.checkpoint(cycle, prevent_cse=False), start, inputs)[0]

    return move, (block._timing, block._conditions)
