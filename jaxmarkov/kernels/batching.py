"""Decisions and layouts that span the whole batch of a caller's ``vmap``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array


@custom_vmap
def batch_maximum(values: Array) -> Array:
    """The largest of these integers or flags, over every enclosing ``vmap`` too.

    A ``cond`` on a batched flag runs both of its branches. On this one it runs only one.
    """
    return jnp.max(values, initial=values.dtype.type(0))


@batch_maximum.def_vmap
def _over_the_batch(_size: int, _batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_maximum(values), False


def batch_in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have ``vmap`` add to the lanes, the last axis of every argument and result.

    Left alone, ``vmap`` puts its batch first, and products of small matrices are not vectorised.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def widened(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def merge(array: Array, is_batched: bool) -> Array:
            array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], size * array.shape[-1])

        def split(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, lanes), -2, 0)

        lanes = jax.tree.leaves(arguments)[0].shape[-1]
        results = wrapped(*jax.tree.map(merge, list(arguments), list(batched)))
        return jax.tree.map(split, results), jax.tree.map(lambda _: True, results)

    return wrapped
