"""A fast function that takes its derivatives from a slower equal.

``jax.custom_jvp`` would do, but JAX drops that rule when it differentiates a ``scan``. A Hessian
through a caller's own loop would then fail, so the pair is a primitive.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Flat = Callable[..., list[Array]]

_shortcut = Primitive("shortcut")
_shortcut.multiple_results = True


def _run(*arrays: Array, fast: Flat, differentiable: Flat) -> list[Array]:
    return fast(*arrays)


def _shapes(*arrays: Any, fast: Flat, differentiable: Flat) -> list[Any]:
    return list(jax.make_jaxpr(fast)(*arrays).out_avals)


def _tangents(
    arrays: Sequence[Array], tangents: Sequence[Any], *, fast: Flat, differentiable: Flat
) -> tuple[list[Array], list[Array]]:
    return jax.jvp(differentiable, list(arrays), list(map(ad.instantiate_zeros, tangents)))


def _batched(
    _axis: Any, arrays: Sequence[Array], axes: Sequence[int | None], **functions: Flat
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        results = _shortcut.bind(*arrays, **functions)
        return results, [None] * len(results)
    mapped = {name: jax.jit(jax.vmap(own, tuple(axes))) for name, own in functions.items()}
    results = _shortcut.bind(*arrays, **mapped)
    return results, [0] * len(results)


_shortcut.def_impl(_run)
_shortcut.def_abstract_eval(_shapes)
mlir.register_lowering(_shortcut, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_shortcut] = _tangents
batching.fancy_primitive_batchers[_shortcut] = _batched


def shortcut(fast: Callable[..., Any], differentiable: Callable[..., Any], *arguments: Any) -> Any:
    """The leaves of ``fast(*arguments)``. Neither function may close over a traced array."""
    arrays, structure = jax.tree.flatten(arguments)

    def flat(function: Callable[..., Any]) -> Flat:
        return jax.jit(lambda *own: jax.tree.leaves(function(*jax.tree.unflatten(structure, own))))

    return _shortcut.bind(*arrays, fast=flat(fast), differentiable=flat(differentiable))
