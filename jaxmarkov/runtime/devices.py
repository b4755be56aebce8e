"""How work is laid out: over devices, and in blocks within each."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxmarkov.runtime.compilation import tuned_jit

Progress = Callable[[str, int, int], None]
"""Called with a label, the work done and the total."""

LAYOUTS = ("auto", "blocked", "wide")

_Tree = TypeVar("_Tree")
_AXIS = "workers"
_WIDE_BYTES = 2**28
_SPLIT_STEPS = 60_000


def is_wide(layout: str = "auto") -> bool:
    """Whether to run one wide batch, as a GPU wants, rather than blocks that fit a CPU's cache."""
    return layout == "wide" or (layout == "auto" and jax.default_backend() != "cpu")


def start_lanes(parameters: int, *, wide: bool) -> int:
    """How many starts advance side by side on one device."""
    if wide:
        per_lane = 8 * parameters * 64
        return min(max(2 ** (_WIDE_BYTES // per_lane).bit_length() // 2, 32), 16384)
    # Fewer lanes leave the cost of each kernel launch unshared; more overflow the cache.
    if parameters <= 16:
        return 64
    if parameters <= 36:
        return 32
    return 16 if parameters < 400 else 2


def over_devices(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Compile ``function(own, shared)`` to run on each of this process's devices.

    The arrays in ``own`` and in the result have a first axis with one entry per device.
    """

    def on_one(own: Any, shared: Any) -> Any:
        result = function(jax.tree.map(lambda array: array[0], own), shared)
        return jax.tree.map(lambda array: array[None], result)

    split = PartitionSpec(_AXIS)
    return tuned_jit(
        jax.shard_map(
            on_one,
            mesh=Mesh(jax.local_devices(), (_AXIS,)),
            in_specs=(split, PartitionSpec()),
            out_specs=split,
            check_vma=False,
        )
    )


def over_subjects(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function to run on every device of every process, all with the same arguments.

    Inside it, ``own_share`` picks a device's subjects and ``summed`` adds up over the devices.
    """
    whole, mesh = PartitionSpec(), Mesh(jax.devices(), (_AXIS,))
    return tuned_jit(
        jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    )


def subject_shares(steps: int) -> int:
    """How many parts to split a cohort into. For a small one, meeting costs more than it saves."""
    return jax.device_count() if steps >= _SPLIT_STEPS or jax.process_count() > 1 else 1


def own_share(array: Any) -> Any:
    """This device's entry of the first axis."""
    return array[jax.lax.axis_index(_AXIS) if len(array) > 1 else 0]


def summed(values: _Tree, shares: int) -> _Tree:
    """The sum over the devices, if the work was split."""
    return jax.lax.psum(values, _AXIS) if shares > 1 else values


def subject_lanes(steps: int, longest: int) -> int:
    """How many histories advance side by side on one device; few, if one is most of the data."""
    most = 16384 if is_wide() else 128
    return int(np.clip(2 ** (steps // max(longest, 4)).bit_length() // 2, 1, most))


def padded_size(size: int, least: int = 8) -> int:
    """Round up to one of a few sizes, so that new data seldom need a new compiled program."""
    step = 2 ** max(int(size).bit_length() - (2 if size < 256 else 3), 0)
    return max(-(-int(size) // step) * step, least)


def deal(items: np.ndarray, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Deal items to the devices in turn, so that each gets a like mix of easy and hard ones.

    Returns them shaped (devices, capacity, ...), padded with zeros, and each device's count.
    """
    devices = jax.local_device_count()
    padded = np.zeros((capacity * devices, *items.shape[1:]), items.dtype)
    padded[: len(items)] = items
    counts = (len(items) - np.arange(devices) + devices - 1) // devices
    return padded.reshape(capacity, devices, *items.shape[1:]).swapaxes(0, 1), counts


def collect(results: _Tree, count: int) -> _Tree:
    """Bring the results for dealt items to the host, in the items' order."""
    return jax.tree.map(
        lambda part: np.asarray(part).swapaxes(0, 1).reshape(-1, *part.shape[2:])[:count], results
    )
