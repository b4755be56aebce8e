"""The matrices of a batch's spans, from a model's parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxmarkov.engine.steps import Runs, Spans
from jaxmarkov.kernels.arrays import Tensor, namespace
from jaxmarkov.kernels.products import ProductPlan
from jaxmarkov.model.spec import Model

MovingDesign = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From patterns and the cycles that their clocks have run to distinct rows, and each one's."""


@dataclass(frozen=True, eq=False)
class Operators:
    """A table that holds the masks, then the one-cycle matrices, then their products.

    Attributes:
        design: (patterns, terms), standardised.
        masks: (S, S, masks, 1) diagonal matrices, of which the first is the identity.
        entry: Each span's place in the table.
    """

    design: np.ndarray
    masks: np.ndarray
    plan: ProductPlan
    entry: np.ndarray

    @classmethod
    def of(
        cls, spans: Spans, masks: np.ndarray, design: np.ndarray | MovingDesign, cuts: np.ndarray
    ) -> "Operators":
        """``design`` has the patterns of the whole cohort."""
        runs = Runs.of(spans, cuts, by_cycle=callable(design))
        if callable(design):
            patterns, pattern = design(runs.pattern, runs.elapsed)
        else:
            used, pattern = np.unique(runs.pattern, return_inverse=True)
            patterns = design[used]
        plan = ProductPlan(len(masks) + (len(cuts) + 1) * len(patterns))
        cycle = plan.multiply(runs.mask, len(masks) + runs.interval * len(patterns) + pattern)
        entry = plan.chain(plan.power(cycle, runs.cycles), np.bincount(runs.span))
        diagonals = np.eye(masks.shape[1])[:, :, None] * masks.T
        return cls(patterns, diagonals[..., None], plan, entry)

    def at(self, model: Model, points: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The table (S, S, entries, classes x batch), and its pull-back to the predictors."""
        xp, size, batch = namespace(points), len(model.parent), points.shape[1]
        matrices, pull_back = model.transitions.in_lanes(points, self.design)
        spared: np.ndarray | None = None
        if model.design.background is not None:
            risk, death = model.background(self.design)
            spared, dead = (
                part.transpose(1, 2, 0)[:, :, None, :, None] for part in (1 - risk, risk * death)
            )
            matrices = spared * matrices + dead
        by_class = matrices.reshape(size, size, model.classes, -1, batch).swapaxes(2, 3)
        flat = by_class.reshape(size, size, -1, model.classes * batch)
        masks = xp.broadcast_to(self.masks, (*self.masks.shape[:3], flat.shape[3]))
        table, from_table = self.plan.evaluate(xp.concatenate([masks, flat], axis=2))

        def to_predictors(gradient: Tensor) -> Tensor:
            found = from_table(gradient)[:, :, masks.shape[2] :].reshape(by_class.shape)
            found = found.swapaxes(2, 3).reshape(matrices.shape)
            return pull_back(found if spared is None else spared * found)

        return table, to_predictors
