"""Visits whose chance depends on the state.

A cycle ends in silence, in a visit, or in a visit that was planned and so says nothing by itself.
Each kind multiplies the one-cycle matrix, entry by entry, by the chance of that ending.
"""

from dataclasses import dataclass

import numpy as np

from jaxmarkov.kernels.arrays import Tensor, namespace
from jaxmarkov.model.rows import PullBack, StochasticRows

SILENT, VISITED, PLANNED = ENDINGS = range(3)


@dataclass(frozen=True, eq=False)
class VisitProcess:
    """Each state's chance of a visit in a cycle.

    Attributes:
        rows: (S, 2) the probabilities of silence and of a visit.
        exact: The states whose entry is always seen at once.
    """

    rows: StochasticRows
    exact: np.ndarray

    def in_lanes(
        self, points: Tensor, design: np.ndarray, parent: np.ndarray
    ) -> tuple[Tensor, PullBack]:
        """The factors (rows, rows, endings, patterns, batch), and the pull-back to the points.

        ``parent`` is the state of each row of the transition matrix.
        """
        xp, (chances, pull_back) = namespace(points), self.rows.in_lanes(points, design)
        ordinary = ~(self.exact[parent] & (parent[:, None] != parent))[..., None, None, None]
        by_ending = xp.where(ordinary, chances[parent, :, 0], np.array([0.0, 1.0])[:, None, None])
        members = np.eye(len(self.exact))[parent].T

        def to_point(gradient: Tensor) -> Tensor:
            by_state = xp.tensordot(members, (ordinary * gradient[:, :, :PLANNED]).sum(0), 1)
            return self.rows.to_point(pull_back(by_state[:, :, None]), design, len(points))

        return xp.concatenate([by_ending, xp.ones_like(by_ending[:, :, :1])], axis=2), to_point
