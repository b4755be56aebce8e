"""The observed Hessian on a device, in one pass for each predictor and not for each coefficient.

A column is the change in the gradient along one entry of the point. A covariate that is constant
within each unit moves that unit as the intercept does, times the covariate. So the intercepts'
passes also give the block of those covariates' coefficients, and symmetry gives the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.engine.device.blocks import Blocks
from jaxmarkov.engine.device.forward import Setting
from jaxmarkov.engine.device.totals import Care, block_gradient, summed, with_care
from jaxmarkov.engine.likelihood import lifted
from jaxmarkov.model.spec import Model


class Columns(NamedTuple):
    """The derivatives along some directions.

    Attributes:
        changes: (directions, entries) those of the gradient.
        products: (directions, intercepts, steady terms, steady terms) those of each span's score
            for an intercept, times two of its covariates, summed over the spans.
    """

    value: Any
    gradient: Any
    changes: Any
    products: Any


class HessianPlan(NamedTuple):
    """Which entries need a pass of their own.

    Attributes:
        terms: The steady columns of the design.
        intercepts: The entry of each move's intercept, in each regime.
        slots: (intercepts, steady terms) the entries of their coefficients, or -1.
    """

    terms: np.ndarray
    intercepts: np.ndarray
    slots: np.ndarray
    direct: np.ndarray

    @classmethod
    def of(cls, model: Model, steady_terms: tuple[int, ...], size: int) -> "HessianPlan":
        rows = model.transitions
        places = rows.places[rows.places[..., 0] >= 0]
        terms = np.array(() if rows.is_constrained else steady_terms, int)
        terms = terms[(places[:, 1 + terms] >= 0).any(0)]
        slots = places[:, 1 + terms]
        return cls(terms, places[:, 0], slots, np.setdiff1d(np.arange(size), slots))

    def hessian(self, changes: np.ndarray, products: np.ndarray) -> np.ndarray:
        """From the ``Columns`` along every direct entry."""
        size = changes.shape[1]
        hessian = np.zeros((size + 1, size + 1))
        if len(self.terms):
            own = products[self.direct.searchsorted(self.intercepts)]
            np.add.at(hessian, (self.slots[:, None, :, None], self.slots[None, :, None, :]), own)
        hessian = hessian[:size, :size]
        hessian[self.direct], hessian[:, self.direct] = changes, changes.T
        return (hessian + hessian.T) / 2


def columns(
    model: Model,
    plan: HessianPlan,
    care: Care,
    blocks: Blocks,
    used: Array,
    given: tuple[Setting, Array, Array, Array],
) -> tuple[Columns, Array]:
    """For a setting, a barrier's weight, a point and directions; and the blocks in doubt."""

    def of_block(block: Blocks, shared: tuple[Setting, Array, Array, Array]) -> Any:
        (setting, barrier, point, directions), offset = shared, None
        if len(plan.terms):
            rows, _, spans = block._conditions.design.shape  # type: ignore[union-attr]
            offset = jnp.zeros((rows, len(plan.intercepts), spans), point.dtype)

        def compute(arithmetic: Any) -> tuple[Columns, Array]:
            def gradients(at: Array) -> tuple[Any, Any]:
                found = block_gradient(model, arithmetic, block, setting, barrier, at, offset)
                return found[0][1:], (found[0][0], found[1])

            def along(direction: Array) -> Any:
                return jax.jvp(gradients, (lifted(model, point),), (direction,), has_aux=True)

            passes = jax.vmap(along, out_axes=(None, 0, None))(directions)
            (gradient, _), (changes, scores), (value, sensitivity) = passes
            products = jnp.zeros((len(directions), 0))
            if scores is not None:
                design = block._conditions.design[:, plan.terms]  # type: ignore[index]
                weighted = scores[:, :, :, None] * design[:, None]
                products = jnp.einsum("drijs,rks->dijk", weighted, design, precision="highest")
            return Columns(value, gradient, changes, products), sensitivity

        return with_care(compute, model, care)

    return summed(of_block, blocks, used, given)  # type: ignore[no-any-return]
