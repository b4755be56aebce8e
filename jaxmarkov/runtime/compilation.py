"""Compile options that suit loops of many small operations on a CPU."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Reductions of 4,096 elements or more would go to a library that is slower at these shapes.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first pass would erase `keep_apart` before fusion. The second hands whole loops to an
    # older code generator, which halves their speed on JAX 0.12.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=options)(np.float32(0))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@cache
def tuned_options() -> dict[str, Any]:
    """The options this release of XLA accepts. Their names change, and none alters a result."""
    if jax.default_backend() != "cpu":
        return {}
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


def tuned_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit`` with the tuned options. Keep the result: each call of this starts afresh."""
    return jax.jit(function, compiler_options=tuned_options() or None)


def in_background(work: Callable[[], Any]) -> Future[Any]:
    """Run float64 work on another thread, so that two programs compile side by side."""

    def run() -> Any:
        with jax.enable_x64(True):
            return work()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(run)
    pool.shutdown(wait=False)
    return future
