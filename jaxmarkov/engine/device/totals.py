"""Sums over blocks and devices. A block that may have underflowed is repeated carefully."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from jaxmarkov.engine.device.arithmetic import Arithmetic, Careful, Plain
from jaxmarkov.engine.device.blocks import Blocks
from jaxmarkov.engine.device.forward import Setting, subject_logs
from jaxmarkov.errors import InputError
from jaxmarkov.maths.kernels.batching import batch_maximum, mesh_of, varying_like
from jaxmarkov.maths.kernels.logs import largest_weight
from jaxmarkov.model.spec import Model

_Tree = TypeVar("_Tree")
Care = Literal["flagged", "guarded"]
"""A block that may have underflowed is flagged, or is repeated at the cost of a larger program."""


def _is_doubted(sensitivity: Array) -> Array:
    """From derivatives with respect to the slack of ``Plain``."""
    return ~(jnp.abs(sensitivity) < largest_weight(sensitivity)).all()


def on_each_device(function: Callable[..., Any], blocks: Any, shared: Any, *, adds: bool) -> Any:
    """``function(blocks, shared)`` on each device's own blocks, so that none is gathered.

    The results are added up, or else joined along their first axis.
    """
    mesh, count, axes = mesh_of(blocks), len(jax.tree.leaves(blocks)[0]), tuple[str, ...]()
    for name in (*mesh.explicit_axes, *mesh.auto_axes):
        if count % np.prod([mesh.shape[axis] for axis in (*axes, name)]) == 0:
            axes += (name,)
    if not axes:
        return function(blocks, varying_like(shared, blocks))

    def local(blocks: Any, shared: Any) -> Any:
        result = function(blocks, varying_like(shared, blocks))
        return lax.psum(result, axes) if adds else result

    split, whole = PartitionSpec(axes), PartitionSpec()
    if mesh.explicit_axes:
        explicit = PartitionSpec(tuple(name for name in axes if name in mesh.explicit_axes) or None)
        blocks = jax.reshard(blocks, jax.NamedSharding(mesh, explicit))
    return jax.shard_map(
        local,
        mesh=mesh,
        in_specs=(split, whole),
        out_specs=whole if adds else split,
        axis_names={*mesh.explicit_axes, *mesh.auto_axes},
    )(blocks, shared)


def summed(
    function: Callable[[Blocks, Any], _Tree], blocks: Blocks, used: Array | None, shared: Any
) -> _Tree:
    """The sum of ``function(block, shared)``. The program is the same for any number of blocks.

    ``used`` (blocks,) marks those that are not empty, which come first on each device.
    """

    def on_device(local: tuple[Blocks, Array | None], shared: Any) -> _Tree:
        blocks, used = local
        # Traced once here, the function is found in the cache when the loop calls it.
        of_block = jax.jit(function)

        def block(number: Array | int) -> Blocks:
            take = partial(lax.dynamic_index_in_dim, index=number, keepdims=False)
            return jax.tree.map(take, blocks)

        def add(number: Array, sums: _Tree) -> _Tree:
            return jax.tree.map(jnp.add, sums, of_block(block(number), shared))

        if not len(blocks.subject):
            raise InputError("data has no blocks. Take a slice that holds at least one.")
        shapes = of_block.eval_shape(block(jnp.int32(0)), shared)
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        count = len(blocks.subject) if used is None else used.sum(dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(0), count, add, varying_like(zeros, blocks, shared))

    return on_each_device(on_device, (blocks, used), shared, adds=True)  # type: ignore[no-any-return]


def mapped(function: Callable[[Blocks, Any], _Tree], blocks: Blocks, shared: Any) -> _Tree:
    """``function(block, shared)`` for each block, stacked."""
    return on_each_device(  # type: ignore[no-any-return]
        lambda share, shared: lax.map(lambda block: function(block, shared), share),
        blocks,
        shared,
        adds=False,
    )


def with_care(
    compute: Callable[[Callable[[Array], Arithmetic]], tuple[_Tree, Array]],
    model: Model,
    care: Care,
) -> tuple[_Tree, Array]:
    """A block's result, and 1 if it is in doubt.

    ``compute`` gets a function from a slack to an arithmetic. It gives its result, and the
    derivative of the log-likelihood with respect to the slack.
    """
    result, sensitivity = compute(partial(Plain, model))
    is_doubted = _is_doubted(sensitivity)
    if care == "flagged":
        return result, is_doubted.astype(jnp.int32)
    result = lax.cond(
        batch_maximum(is_doubted), lambda: compute(lambda _: Careful(model))[0], lambda: result
    )
    return result, 0 * is_doubted.astype(jnp.int32)


def barrier_logs(model: Model, point: Array, block: Blocks) -> Array:
    """The block's part of the sum that keeps a constrained link valid, and otherwise 0."""
    if block._support is None:
        return jnp.zeros((), point.dtype)
    design, is_real = block._support
    logs = model.transitions.barrier(point[:, None], design.T)[0][:, 0]
    return jnp.where(is_real, logs, 0).sum().astype(point.dtype)


def block_gradient(
    model: Model,
    arithmetic: Callable[[Array], Arithmetic],
    block: Blocks,
    setting: Setting,
    barrier: Array,
    point: Array,
    offset: Array | None = None,
) -> tuple[tuple[Array, Array, Array | None], Array]:
    """The block's total with its gradients for the point and the offset, and that for the slack."""

    def total(point: Array, offset: Array | None, slack: Array) -> Array:
        logs = subject_logs(model, point, block, setting, arithmetic(slack), offset)
        return (block.weights * logs).sum() + barrier * barrier_logs(model, point, block)

    inputs = varying_like((point, offset, jnp.zeros((), point.dtype)), block)
    value, (gradient, for_offset, for_slack) = jax.value_and_grad(total, (0, 1, 2))(*inputs)
    return (value, gradient, for_offset), for_slack


def value_and_gradient(
    model: Model,
    care: Care,
    blocks: Blocks,
    used: Array | None,
    setting: Setting,
    barrier: Array,
    point: Float[Array, " entries"],
) -> tuple[Array, Array, Array]:
    """The total, its gradient, and how many blocks are in doubt."""

    def of_block(block: Blocks, shared: tuple[Setting, Array, Array]) -> Any:
        return with_care(lambda how: block_gradient(model, how, block, *shared), model, care)

    (value, gradient, _), doubted = summed(of_block, blocks, used, (setting, barrier, point))
    return value, gradient, worth_repeating(model, value, doubted)


def worth_repeating(model: Model, value: Array, doubted: Array) -> Array:
    """Outside a constrained link's range there is nothing that more care could find."""
    return doubted * ~(jnp.isnan(value) & model.transitions.is_constrained)


def sound_logs(
    model: Model, point: Float[Array, " entries"], blocks: Blocks
) -> Float[Array, "blocks places"]:
    """Each place's log-likelihood, which any transformation of JAX can differentiate.

    A first pass finds whether plain floats will do for a block. The backward pass repeats the
    block, so its memory does not grow with the cohort.
    """
    setting = Setting.of(model)

    def plain(point: Array, block: Blocks, slack: Array) -> Array:
        return subject_logs(model, point, block, setting, Plain(model, slack))

    def careful(point: Array, block: Blocks, _: Array) -> Array:
        return subject_logs(model, point, block, setting, Careful(model))

    def of_block(block: Blocks, point: Array) -> Array:
        slack = varying_like(jnp.zeros((), point.dtype), point, block)
        fixed = lax.stop_gradient((point, block))
        logs, sensitivity = jax.jvp(partial(plain, *fixed), (slack,), (slack + 1,))
        is_doubted = batch_maximum(_is_doubted(sensitivity + 0 * logs))
        branches = map(jax.checkpoint, (careful, plain))
        return lax.cond(is_doubted, *branches, point, block, slack)  # type: ignore[no-any-return]

    return mapped(of_block, blocks, point)


def sound_total(model: Model, point: Float[Array, " entries"], blocks: Blocks) -> Float[Array, ""]:
    """The weighted sum of ``sound_logs``."""
    return (blocks.weights * sound_logs(model, point, blocks)).sum()
