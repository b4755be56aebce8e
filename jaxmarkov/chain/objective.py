"""A likelihood of one transition matrix, in the forms that the solvers need."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from jaxmarkov.data.count_problem import CountProblem
from jaxmarkov.data.structure import Structure
from jaxmarkov.errors import InputError
from jaxmarkov.inference.estimate import Estimate
from jaxmarkov.inference.information import information
from jaxmarkov.inference.maxima import Peak
from jaxmarkov.kernels.counts import count_log_likelihood, count_value_and_gradient
from jaxmarkov.kernels.lanes import Matrices, keep_apart
from jaxmarkov.kernels.powers import product_count
from jaxmarkov.runtime.compilation import tuned_jit
from jaxmarkov.solvers.newton import Coordinates, Solution, newton
from jaxmarkov.solvers.simplex import Slope, shares_from_roots, slope_in_roots
from jaxmarkov.solvers.status import Status

MAX_PARAMETERS = 2500
# Past this many cycles, rounding in the gradient grows in step with them.
_LONG_GAP = 100


class Likelihood(Hashable, Protocol):
    """The hashable part of a likelihood, which selects the compiled program."""

    def in_lanes(self, matrices: Matrices, data: Any) -> tuple[Array, Matrices]:
        """The value and the gradient for each lane's matrix."""

    def of_one(self, matrix: Array, data: Any) -> tuple[Array, Array]:
        """The same for one matrix, with a gradient that forward mode can differentiate."""


@dataclass(frozen=True)
class TableLikelihood:
    """Count tables seen ``steps`` cycles apart. The data are the stacked tables."""

    steps: tuple[int, ...]

    def in_lanes(self, matrices: Matrices, data: Array) -> tuple[Array, Matrices]:
        return count_value_and_gradient(matrices, data[..., None], self.steps)

    def of_one(self, matrix: Array, data: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(count_log_likelihood)(matrix, data, self.steps)


class Arrays(NamedTuple):
    """Everything that a compiled program takes as an argument."""

    data: Any
    base: Any  # (S, S)
    room: Any  # (S, S): the row's room at its free entries, and zero elsewhere
    scale: Any  # (S,): the count that a row's gradient is measured against

    def in_shares(self, likelihood: Likelihood, shares: Matrices) -> tuple[Array, Matrices]:
        """The value, and the gradient with respect to the shares, in each lane."""
        room = self.room[..., None]
        matrices = keep_apart(self.base[..., None] + room * shares)
        value, gradient = likelihood.in_lanes(matrices, self.data)
        return value, gradient * room

    def slope(self, likelihood: Likelihood, points: Array) -> Slope:
        """The same with respect to the flattened square roots of the shares."""
        roots = points.reshape(*self.base.shape, -1)
        value, gradient = self.in_shares(likelihood, shares_from_roots(roots))
        return slope_in_roots(value, roots, gradient, self.scale[:, None, None])


@cache
def _newton_program(likelihood: Likelihood) -> Callable[..., Solution]:
    def solve(shares: Array, arrays: Arrays, coordinates: Coordinates, limit: Array) -> Solution:
        def value_and_gradient(point: Array) -> tuple[Array, Array]:
            matrix = arrays.base + arrays.room * point.reshape(arrays.base.shape)
            value, gradient = likelihood.of_one(matrix, arrays.data)
            return value, (gradient * arrays.room).ravel()

        return newton(value_and_gradient, shares, coordinates, max_iterations=limit)

    return tuned_jit(solve)


@cache
def _gradient_program(likelihood: Likelihood) -> Callable[..., Array]:
    return jax.jit(
        lambda matrices, data: jax.lax.map(lambda one: likelihood.of_one(one, data)[1], matrices)
    )


@dataclass(frozen=True, eq=False)
class Objective:
    """A likelihood with its data and its structure.

    Attributes:
        likelihood: The formula.
        data: Its arrays.
        structure: The permitted matrices.
        moves: (gaps, S, S) the observed moves, by gap, from which starts are made.
        gaps: The steps between observations, ascending.
        products: How many matrix products one value takes.
        bound: A log-likelihood that no matrix can exceed.
        varied_gaps: Whether many unrelated gaps share the data. That rules out the periodic
            matrices behind most local maxima, so fewer starts are needed.
    """

    likelihood: Likelihood
    data: Any
    structure: Structure
    moves: np.ndarray
    gaps: np.ndarray
    products: int
    bound: float
    varied_gaps: bool = False

    def __post_init__(self) -> None:
        if self.structure.n_parameters > MAX_PARAMETERS:
            raise InputError(
                f"The model has {self.structure.n_parameters:,} free probabilities, and the "
                f"limit is {MAX_PARAMETERS:,}. Merge states, or forbid moves with --allow."
            )

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.structure.states)

    @cached_property
    def total(self) -> float:
        """The total count."""
        return float(self.moves.sum())

    @cached_property
    def arrays(self) -> Arrays:
        """The arguments of the compiled programs."""
        structure = self.structure
        scale = np.maximum(self.gaps / _LONG_GAP, 1) @ self.moves.sum(2)
        # A sparse row still carries the paths of the others, whose rounding would swamp it.
        scale = np.maximum(np.where(scale > 0, scale, scale.mean()), 1e-4 * scale.mean())
        return Arrays(self.data, structure.base, structure.room[:, None] * structure.free, scale)

    @cached_property
    def coordinates(self) -> Coordinates:
        """The free shares, row by row."""
        index: Any = np.flatnonzero(self.structure.free)
        return Coordinates(index, index // self.size, self.arrays.scale[index // self.size])

    def matrix(self, point: np.ndarray) -> np.ndarray:
        """The transition matrices of flattened shares."""
        return self.structure.matrix(point.reshape(*point.shape[:-1], self.size, self.size))

    def gradients(self, matrices: np.ndarray) -> np.ndarray:
        """The gradient of the log-likelihood at each of some matrices."""
        return np.asarray(_gradient_program(self.likelihood)(matrices, self.data))

    def finish(self, point: np.ndarray, max_iterations: int = 60) -> Peak:
        """Newton's method from flattened shares."""
        program = _newton_program(self.likelihood)
        end = jax.device_get(program(point, self.arrays, self.coordinates, max_iterations))
        return Peak(
            end.point,
            float(end.value),
            float(end.residual),
            Status(int(end.status)),
            information(end, self.coordinates),
            solution=end,
        )

    def estimate(self, peak: Peak) -> Estimate:
        """A finished peak in the entries that are estimated: those of rows with a choice."""
        free = self.structure.free
        kept = (free & (free.sum(1, keepdims=True) > 1))[free]
        end: Any = peak.solution
        end = end._replace(gradient=end.gradient[kept], hessian=end.hessian[np.ix_(kept, kept)])
        return Estimate.of(end, Coordinates(*(part[kept] for part in self.coordinates)))

    def compile_finish(self) -> None:
        """Have ``finish`` compiled."""
        self.finish(self.structure.shares(self.structure.free).ravel(), 0)


def saturated_log_likelihood(counts: np.ndarray) -> float:
    """The log-likelihood of the row proportions themselves."""
    totals = np.broadcast_to(counts.sum(-1, keepdims=True), counts.shape)
    seen = counts > 0
    return float(counts[seen] @ np.log(counts[seen] / totals[seen]))


def count_objective(problem: CountProblem) -> Objective:
    """The likelihood of count tables."""
    counts, steps = problem.tables.counts, problem.steps
    return Objective(
        TableLikelihood(steps),
        counts,
        problem.structure,
        counts,
        np.array(steps),
        product_count(steps),
        saturated_log_likelihood(counts),
    )
