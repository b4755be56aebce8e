"""How starts and subjects are laid out: over devices, and in lanes within each."""

from typing import NamedTuple, TypeVar

import numpy as np

from jaxmarkov.runtime.workers import has_accelerator

LAYOUTS = ("auto", "blocked", "wide")

_Tree = TypeVar("_Tree")
_WIDE_BYTES = 2**28


def is_wide(layout: str = "auto") -> bool:
    """Whether to run one wide batch, as a GPU wants, rather than blocks that fit a CPU's cache."""
    return layout == "wide" or (layout == "auto" and has_accelerator())


def start_lanes(parameters: int, *, wide: bool) -> int:
    """How many starts advance side by side on one device."""
    if wide:
        per_lane = 8 * parameters * 64
        return min(max(2 ** (_WIDE_BYTES // per_lane).bit_length() // 2, 32), 16384)
    # Fewer lanes leave the cost of each kernel launch unshared; more overflow the cache.
    if parameters <= 25:
        return 64
    if parameters <= 36:
        return 32
    return 16 if parameters < 400 else 2


class BlockSizes(NamedTuple):
    """What suits a device, for the blocks of a cohort and the points that climb on them.

    Attributes:
        lanes: Steps of different histories that are taken at once.
        slots: The steps in a block whose matrices come from a table.
        points: The most starts or replicates side by side.
        directions: The most columns of a Hessian in one pass.
    """

    lanes: int
    slots: int
    points: int
    directions: int


def block_sizes() -> BlockSizes:
    """A CPU wants one point and one block within its cache, and a GPU wants all it can get."""
    return BlockSizes(8192, 2**17, 16, 16) if is_wide() else BlockSizes(256, 12288, 1, 4)


def padded_size(size: int, least: int = 8) -> int:
    """Round up to one of a few sizes, so that new data seldom need a new compiled program."""
    step = 2 ** max(int(size).bit_length() - (2 if size < 256 else 3), 0)
    return max(-(-int(size) // step) * step, least)


def deal(items: np.ndarray, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Deal items to the devices in turn, so that each gets a like mix of easy and hard ones.

    Returns them shaped (devices, capacity, ...), padded with zeros, and each device's count.
    """
    import jax

    devices = jax.local_device_count()
    padded = np.zeros((capacity * devices, *items.shape[1:]), items.dtype)
    padded[: len(items)] = items
    counts = (len(items) - np.arange(devices) + devices - 1) // devices
    return padded.reshape(capacity, devices, *items.shape[1:]).swapaxes(0, 1), counts


def collect(results: _Tree, count: int) -> _Tree:
    """Bring the results for dealt items to the host, in the items' order."""
    import jax

    return jax.tree.map(
        lambda part: np.asarray(part).swapaxes(0, 1).reshape(-1, *part.shape[2:])[:count], results
    )
