"""The laws of a model's moves: from their linear predictors to their log hazards in a cycle."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, namespace, put
from jaxmarkov.maths.kernels.pooling import pooled, ranked
from jaxmarkov.model.laws import LAWS, AcceleratedLaw, Law

NO_LAW = -1
_MANY_PATTERNS = 256


@dataclass(frozen=True, eq=False)
class Hazards:
    """Intervals, latent classes and substates share a move's shapes.

    Attributes:
        names: The laws that are used.
        law: (rows, columns) each move's place among them, or ``NO_LAW``.
        shapes: (rows, columns, shapes) the entries of the raw shapes in the point, or -1.
        typical: A usual duration of a stay, on which the shapes are centred.
        column: That of the design which holds the duration, if any law needs it.
    """

    names: tuple[str, ...]
    law: np.ndarray
    shapes: np.ndarray
    typical: float
    column: int

    @property
    def is_shaped(self) -> np.ndarray:
        """(rows, columns) the moves whose hazard changes with the time in the state."""
        return np.asarray(self.shapes[..., 0] >= 0)

    def at_cells(self, cells: tuple[np.ndarray, np.ndarray]) -> "Hazards":
        return replace(self, law=self.law[cells], shapes=self.shapes[cells])

    def moves(self, chosen: np.ndarray | bool = True) -> Iterator[tuple[int, int, Law, np.ndarray]]:
        """Each move's row and column, its law, and the entries of its shapes."""
        for i, j in np.argwhere((self.law != NO_LAW) & chosen):
            entries = self.shapes[i, j]
            yield i, j, LAWS[self.names[self.law[i, j]]], entries[entries >= 0]

    def log_hazards(
        self, speeds: Tensor, points: Tensor, design: Tensor, terms: np.ndarray
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """From linear predictors (rows, columns, regimes, patterns, batch) of some ``terms``.

        The pull-back's columns are those for the predictors, and then as many for each shape.
        """
        xp, effects, slopes = namespace(speeds), speeds.copy(), {}
        for i, j, law, entries in self.moves(self.is_shaped):
            # With all covariates at zero, a stay is in its first cycle.
            duration = xp.maximum(design[:, self.column, None], 1)
            shapes = [points[entry] for entry in entries]
            if isinstance(law, AcceleratedLaw) and xp is np and len(design) > _MANY_PATTERNS:
                # These laws are costly, and a clock makes many patterns that are alike to them.
                columns = [duration[:, 0], *design[:, terms[:, i, j].any(0)].T]
                example, alike = pooled(*map(ranked, columns))
                given = speeds[i, j][:, example], shapes, duration[example], self.typical
                value, own = law.log_hazard(*given)
                value, slopes[i, j] = value[:, alike], tuple(slope[:, alike] for slope in own)
            else:
                value, slopes[i, j] = law.log_hazard(speeds[i, j], shapes, duration, self.typical)
            effects = put(effects, (i, j), value.astype(effects.dtype))

        def pull_back(gradient: Tensor) -> Tensor:
            parts = xp.concatenate([gradient, *[0 * gradient] * self.shapes.shape[2]], axis=1)
            for (i, j), move_slopes in slopes.items():
                for number, slope in enumerate(move_slopes):
                    place = i, j + number * gradient.shape[1]
                    parts = put(parts, place, gradient[i, j] * slope)
            return parts

        return effects, pull_back
