"""Giving each parameter of a model its place in one flat point."""

from dataclasses import dataclass, field

import numpy as np

from jaxmarkov.maths.solvers.newton import Coordinates
from jaxmarkov.model.rows import OFFSET, StochasticRows
from jaxmarkov.model.structure import Structure

_SMALLEST = 1e-12


@dataclass
class Layout:
    """The parameters placed so far."""

    simplex: list[int] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)

    @property
    def coordinates(self) -> Coordinates:
        numbers = np.arange(len(self.simplex))
        return Coordinates(numbers, np.array(self.simplex, int), np.array(self.scale, float))  # type: ignore[arg-type]

    def place(self, scale: np.ndarray, *, simplex: bool = False) -> np.ndarray:
        """Add entries, each with the count that its gradient is measured against."""
        first = len(self.simplex)
        self.simplex += [first if simplex else -1] * np.size(scale)
        self.scale += list(np.ravel(scale))
        return first + np.arange(np.size(scale)).reshape(np.shape(scale))

    def rows(
        self,
        free: np.ndarray,
        base: np.ndarray,
        slots: np.ndarray,
        counts: np.ndarray,
        *,
        link: str = "logit",
        preferred: np.ndarray | None = None,
        linked: bool = False,
        equal_to: np.ndarray | None = None,
    ) -> StochasticRows:
        """Add a block of rows. It is ``linked`` in any case if a slot holds a term.

        ``counts`` roughly says how often each entry occurs, and the free entry of each row with
        the highest ``preferred`` is its reference. ``equal_to`` has, for each entry, the
        flat position of the one whose intercept it takes.
        """
        order = np.where(free, counts if preferred is None else preferred, -np.inf)
        reference = np.arange(free.shape[1]) == order.argmax(1)[:, None]
        entries, linked = np.full(slots.shape[:3], -1), linked or bool((slots != -1).any())
        least = max(1e-4 * counts.sum(), _SMALLEST)
        leader = np.arange(free.size) if equal_to is None else equal_to.ravel()
        leads = (leader == np.arange(free.size)).reshape(free.shape)
        for regime, row in np.ndindex(*slots.shape[:2]):
            if linked:
                row_moves = free[row] & ~reference[row] & leads[row]
                entries[regime, row, row_moves] = self.place(
                    np.maximum(counts[row, row_moves], 10 * least)
                )
            elif free[row].sum() > 1:
                scale = np.full(free[row].sum(), max(counts[row].sum(), least))
                entries[regime, row, free[row]] = self.place(scale, simplex=True)
        entries = entries.reshape(len(entries), -1)[:, leader].reshape(entries.shape)
        used = slots >= 0
        events = np.broadcast_to(np.maximum(counts, 10 * least)[..., None], slots.shape)
        placed = np.full(slots.shape, -1)
        placed[used] = self.place(np.bincount(slots[used], events[used]))[slots[used]]
        room = np.maximum(1 - base.sum(1, keepdims=True), 0)
        offsets = slots == OFFSET if OFFSET in slots else None
        return StochasticRows(
            base, room, free, reference, entries, placed, link if linked else None, None, offsets
        )

    def transitions(
        self,
        structure: Structure,
        slots: np.ndarray,
        counts: np.ndarray,
        link: str = "logit",
        *,
        linked: bool = False,
        equal_to: np.ndarray | None = None,
    ) -> StochasticRows:
        """Add transition matrices, whose moves are measured against staying."""
        stay = np.eye(len(counts))
        return self.rows(
            structure.free,
            structure.base,
            slots,
            counts,
            link=link,
            preferred=stay,
            linked=linked,
            equal_to=equal_to,
        )


def dimension(coordinates: Coordinates) -> int:
    """The number of free parameters: each simplex has one fewer than its entries."""
    simplex = np.asarray(coordinates.simplex)
    return len(simplex) - len(np.unique(simplex[simplex >= 0]))
