"""The best way to divide a line into segments whose values add, by dynamic programming."""

from collections.abc import Callable
from typing import Protocol, Self

import numpy as np


class Segments(Protocol):
    """The values of the segments between edges."""

    def ending_at(self, end: int, begins: slice) -> np.ndarray:
        """(layers or 1, begins) each segment up to an edge, as the first, second, ... one."""

    def backwards(self, layers: int) -> Self:
        """The same for the line reversed, when it has this many segments."""


def best_prefixes(
    segments: Segments,
    times: np.ndarray,
    least: int,
    layers: int,
    report: Callable[[int], None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The best value of ``k + 1`` segments up to each edge, and where the last of them begins.

    Each segment is valued once, and none is stored. None is shorter than ``least``.
    """
    best, begins = np.full((layers + 1, len(times)), -np.inf), np.zeros((layers, len(times)), int)
    best[0, 0] = 0
    for end, count in enumerate(np.searchsorted(times, times - least, "right").tolist()):
        if count:
            totals = best[:-1, :count] + segments.ending_at(end, slice(count))
            begins[:, end] = totals.argmax(1)
            best[1:, end] = totals[np.arange(layers), begins[:, end]]
        if report is not None:
            report(end + 1)
    return best[1:], begins
