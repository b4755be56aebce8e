"""Leaving out the lanes that have no weight, as over a third have in a bootstrap replicate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.engine.device.blocks import Blocks
from jaxmarkov.engine.device.totals import on_each_device
from jaxmarkov.engine.units import Units

_LEAST_IDLE_SHARE = 0.2


def has_idle_lanes(units: Units, blocks: Blocks, weights: np.ndarray) -> bool:
    """Whether many units have no weight, and each is one lane that needs nothing of its block."""
    geometry, shared = blocks._geometry, (blocks._timing.entry, blocks._members, blocks._support)
    is_movable = (
        geometry.steps == 1
        and units.count == len(units.moves.span)
        and geometry.lanes <= blocks.subject.shape[1]
        and not jax.tree.leaves(shared)
    )
    return is_movable and weights.shape[1] == 1 and np.mean(weights == 0) >= _LEAST_IDLE_SHARE


def _on_one_device(blocks: Blocks, _: None) -> tuple[Blocks, Array]:
    member, (count, places) = blocks._member[:, 0], blocks.subject.shape
    weights = jnp.take_along_axis(blocks.weights[:, 0], member, 1)
    order = jnp.argsort(weights == 0, axis=None, stable=True).reshape(count, -1)
    block, lane = jnp.divmod(order, member.shape[1])

    def moved(array: Array) -> Array:
        return jnp.moveaxis(array[block, ..., lane], 1, -1)

    spare = (0, 0), (0, places - member.shape[1])
    rows, timing, conditions = jax.tree.map(
        moved, (blocks._rows, blocks._timing, blocks._conditions)
    )
    packed = replace(
        blocks,
        weights=jnp.pad(weights := moved(weights), spare)[:, None],
        subject=jnp.pad(
            moved(jnp.take_along_axis(blocks.subject, member, 1)), spare, constant_values=-1
        ),
        _rows=rows,
        _timing=timing,
        _conditions=conditions,
        _member=0 * blocks._member + jnp.arange(member.shape[1], dtype=member.dtype),
    )
    return packed, (weights != 0).any(1)


def weighted_first(blocks: Blocks) -> tuple[Blocks, Array]:
    """Blocks of the same shapes and total, and which of them still hold any weight."""
    return on_each_device(_on_one_device, blocks, None, adds=False)  # type: ignore[no-any-return]
