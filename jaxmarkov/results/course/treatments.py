"""A treatment as a ratio of hazards, odds or risks on some moves, or a fitted effect that ends."""

from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, fusion_barrier, namespace
from jaxmarkov.model.rows import like_cells
from jaxmarkov.results.course.members import Members, Profile


class TreatmentEffect(NamedTuple):
    """A ratio that acts on the fitted moves, and not on background mortality.

    Attributes:
        kind: ``"hazard_ratio"``, ``"odds_ratio"`` or ``"risk_ratio"``.
        moves: (states, states) those that it acts on.
        ratio: One for all of a question's points, or (points,) one for each.
        strength: (cycles,) the power that the ratio is raised to in each cycle.
    """

    kind: str
    moves: np.ndarray
    ratio: np.ndarray | float
    strength: np.ndarray

    def ratios(self, cycles: np.ndarray, draw: np.ndarray) -> np.ndarray | None:
        """(cycles or 1, lanes or 1) for lanes of the given points. None if it is off throughout."""
        if not (powers := self.strength[cycles]).any():
            return None
        powers = powers[:1] if (powers == powers[0]).all() else powers
        ratio = self.ratio[draw] if isinstance(self.ratio, np.ndarray) else self.ratio
        return np.asarray(np.power(ratio, powers[:, None]))


class Waning(NamedTuple):
    """The design moves from the members' own towards that with some other covariates.

    So the logarithm of a fitted ratio shrinks in every draw, which keeps its covariance with the
    rest of the fit.

    Attributes:
        strength: (cycles,) the weight of the members' own design.
    """

    to: Profile
    strength: np.ndarray

    def design_at(self, members: Members, cycles: np.ndarray) -> np.ndarray:
        """In place of ``Members.design_at``."""
        own, weights = members.design_at(cycles), self.strength[cycles][..., None]
        if (weights == 1).all():
            return np.asarray(own)
        other = members.with_values(self.to).design_at(cycles)
        return np.asarray(other + weights * (own - other) if weights.any() else other)


def with_ratios(
    matrices: Tensor, leaves: np.ndarray, treated: np.ndarray, kind: str, ratio: Tensor
) -> Tensor:
    """Matrices (rows, S, ...) with a ratio on the ``treated`` moves. ``leaves`` marks all moves.

    A hazard ratio takes the competing hazards as constant through the cycle. Under a risk ratio,
    staying becomes negative if the moves add up to more than 1.
    """
    xp, is_same = namespace(matrices, ratio), np.eye(*leaves.shape)
    rows = [matrices[k : k + 1] for k in range(len(leaves))]
    for k in np.flatnonzero(treated.any(1)):
        rows[k] = _with_ratio(rows[k], leaves[[k]], treated[[k]], is_same[[k]], kind, ratio)
    return xp.concatenate(xp.broadcast_arrays(*rows))


def _with_ratio(
    row: Tensor,
    leaves: np.ndarray,
    treated: np.ndarray,
    is_same: np.ndarray,
    kind: str,
    ratio: Tensor,
) -> Tensor:
    xp, moves = namespace(row, ratio), row * like_cells(leaves, row)
    scaled = moves * xp.where(like_cells(treated, row), ratio, 1)
    before, after = moves.sum(1, keepdims=True), scaled.sum(1, keepdims=True)
    stay = xp.maximum(1 - before, 1e-300)
    if kind == "hazard_ratio":
        leaving = -xp.expm1(xp.log(stay) * after / xp.maximum(before, 1e-300))
    else:
        leaving = after / (stay + after) if kind == "odds_ratio" else after
    leaving = fusion_barrier(leaving)
    staying = xp.where(before < 1, (row - moves) / stay, like_cells(is_same, row))
    return scaled * (leaving / xp.maximum(after, 1e-300)) + staying * (1 - leaving)
