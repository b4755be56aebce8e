"""A normal intercept on some moves or an outcome, and the quadrature that integrates it out.

The effect only adds to intercepts. So a subject whose effect is ``z`` standard deviations follows
the plain model at a shifted point, and the rest of the package needs no other notion of it.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor

# Beyond this many, most of Gauss-Hermite's nodes lie where the normal density is nil. An even grid
# has none there, and its error also falls exponentially for these smooth integrands.
_MOST_HERMITE_NODES = 21
_FOR_MEASURES = 33, 65


class Quadrature(NamedTuple):
    """Values of a standard normal variable, and weights that sum to 1."""

    nodes: np.ndarray
    weights: np.ndarray


@cache
def quadrature(count: int) -> Quadrature:
    """A rule with so many nodes. A finer grid also reaches further."""
    if count <= _MOST_HERMITE_NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    else:
        nodes = np.linspace(-1, 1, count) * min(4 + np.log2(count) / 2.5, 7.5)
        weights = np.exp(-(nodes**2) / 2)
    return Quadrature(nodes, weights / weights.sum())


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """The effect's place in a model.

    Attributes:
        moves: (S, S) those whose log odds it adds to.
        intercepts: Their entries in the point.
        entry: That of the standard deviation. The likelihood is the same for either sign.
        nodes: How many the quadrature of the likelihood has.
        by: The column of the groups that share one effect, or None if each subject has its own.
        outcome: In place of moves, the number of the outcome whose level it adds to.
        unit: The reported size of an effect that is 1 in the point.
    """

    moves: np.ndarray
    intercepts: np.ndarray
    entry: int
    nodes: int
    by: str | None = None
    outcome: int | None = None
    unit: float = 1.0

    @property
    def rule(self) -> Quadrature:
        return quadrature(self.nodes)

    @property
    def rule_for_measures(self) -> Quadrature:
        """A measure is smoother than the likelihood of a long history, but it weighs the tails."""
        return quadrature(int(np.clip(self.nodes, *_FOR_MEASURES)))

    def direction(self, size: int) -> np.ndarray:
        """(entries,) how a point moves for an effect of 1."""
        return np.isin(np.arange(size), self.intercepts) * 1.0

    def at_node(self, points: Tensor, node: Tensor) -> Tensor:
        """Points (..., entries) for a subject whose effect is so many standard deviations."""
        return points + node * points[..., self.entry, None] * self.direction(points.shape[-1])
