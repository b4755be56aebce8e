"""Compiling: options that suit loops of small operations on a CPU, and programs kept on disk."""

import contextlib
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

from jaxmarkov.runtime.program_cache import read_entry, write_entry

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Reductions of 4,096 elements or more would go to a library that is slower at these shapes.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first pass would erase `fusion_barrier` before fusion. The second hands whole loops to an
    # older code generator, which halves their speed on JAX 0.12.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
}


def _accepted(options: dict[str, Any]) -> bool:
    import jax

    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=options)(np.float32(0))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@cache
def tuned_options() -> dict[str, Any]:
    """The options this release of XLA accepts. Their names change, and none alters a result."""
    import jax

    if jax.default_backend() != "cpu":
        return {}
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


def tuned_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit`` with the tuned options. Keep the result: each call of this starts afresh."""
    import jax

    return jax.jit(function, compiler_options=tuned_options() or None)


def in_background(work: Callable[[], Any]) -> Future[Any]:
    """Run float64 work on another thread, so that two programs compile side by side."""
    import jax

    def run() -> Any:
        with jax.enable_x64(True):
            return work()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(run)
    pool.shutdown(wait=False)
    return future


class CachedProgram:
    """A module-level function, compiled in float64 once for each shape and kept on disk.

    Positional arguments are pytrees of arrays. Keywords are static, and their ``repr`` must tell
    them apart. The program runs on the local device whose number is ``device``.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._loaded: dict[object, Callable[..., Any]] = {}
        self._locks: dict[object, threading.Lock] = {}

    def __call__(self, *arguments: Any, device: int = 0, **static: Any) -> Any:
        import jax

        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        key = structure, shapes, tuple(static.items()), device
        with jax.enable_x64(True):
            if key not in self._loaded:
                with self._locks.setdefault(key[:-1], threading.Lock()):
                    if key not in self._loaded:
                        self._loaded[key] = self._load(repr(key), arguments, static, device)
            return self._loaded[key](*arguments)

    def _load(self, shapes: str, arguments: Any, static: Any, number: int) -> Callable[..., Any]:
        import jax
        from jax.experimental import serialize_executable

        device = jax.local_devices()[number]
        key = f"{self._function.__module__}.{self._function.__qualname__} {device.id} {shapes}"
        if (stored := read_entry(key)) is not None:
            # Whatever keeps an entry from loading or running, compiling again mends it.
            with contextlib.suppress(Exception):
                code, inputs, outputs = pickle.loads(stored)
                program = serialize_executable.deserialize_and_load(
                    code, inputs, outputs, execution_devices=[device]
                )
                jax.block_until_ready(program(*arguments))
                return program  # type: ignore[no-any-return]
        place = jax.sharding.SingleDeviceSharding(device)
        described = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf), sharding=place),
            arguments,
        )
        compiled = tuned_jit(partial(self._function, **static)).lower(*described).compile()  # type: ignore[attr-defined]
        # A program that came from JAX's own cache loses its machine code when serialised again.
        if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            return compiled  # type: ignore[no-any-return]
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            write_entry(key, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled  # type: ignore[no-any-return]


cached_program = cache(CachedProgram)
