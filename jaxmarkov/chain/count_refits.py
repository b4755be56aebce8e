"""Count tables as a problem for the profile likelihood, the bootstrap and the posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.chain.objective import Objective
from jaxmarkov.data.count_problem import CountProblem
from jaxmarkov.inference.layout import Layout
from jaxmarkov.inference.maxima import TOLERANCE
from jaxmarkov.inference.model import Model
from jaxmarkov.inference.problem import Problem, Pull, Variation
from jaxmarkov.kernels.ladder import Ladder, ladder_rungs, ladder_value_and_gradient
from jaxmarkov.kernels.links import Rows, static
from jaxmarkov.runtime.devices import Progress
from jaxmarkov.solvers.host import climb_on_host, joined
from jaxmarkov.solvers.multistart import EndPoints
from jaxmarkov.solvers.newton import ValueAndGradient

# The entries of the inverse curvatures of one block of refits, which should stay in the cache.
_CURVATURE_ENTRIES = 2**16


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CountLikelihood:
    """The likelihood in JAX, for the posterior. The weights of the variation are the tables."""

    transitions: Rows
    rungs: tuple[np.ndarray, np.ndarray]
    rises: int = static()
    work: float = static()
    shares: int = static(default=1)

    def bind(self, variation: Variation) -> ValueAndGradient:
        rise, reached = self.rungs
        visits = jnp.zeros((len(rise), *variation.weights.shape[1:]))
        ladder = Ladder(jnp.asarray(rise), visits.at[reached].set(variation.weights), None)

        def evaluate(point: Array) -> tuple[Array, Array]:
            matrix, pull_back = jax.vjp(
                lambda x: self.transitions.at(x, np.zeros((1, 0)))[0, 0], point
            )
            value, gradient = ladder_value_and_gradient(matrix[..., None], ladder, self.rises)
            return value[0], pull_back(gradient[..., 0])[0]

        return evaluate


@dataclass(frozen=True, eq=False, kw_only=True)
class CountRefits(Problem):
    """Refits begin near their maximum, so NumPy ends them before a program could be compiled."""

    objective: Objective

    def climb(
        self,
        starts: np.ndarray,
        vary: Callable[[int], tuple[Variation, Pull]] | None = None,
        *,
        tolerance: float = TOLERANCE,
        max_iterations: int = 1000,
        inverse: np.ndarray | None = None,
        progress: tuple[Progress | None, str] = (None, ""),
    ) -> EndPoints:
        """Climb from each start. ``vary`` gives each its own data, and is called in order."""
        block = int(
            np.clip(_CURVATURE_ENTRIES // starts[0].size ** 2, 1, self.objective.host_lanes)
        )
        parts = []
        for first in range(0, len(starts), block):
            numbers = range(first, min(first + block, len(starts)))
            tasks = [vary(number) if vary else (self.variation, Pull()) for number in numbers]
            limits = tolerance, max_iterations
            parts.append(self._climb_block(starts[numbers], tasks, limits, inverse))
            if progress[0] is not None:
                progress[0](progress[1], numbers.stop, len(starts))
        return joined(parts)

    def _climb_block(
        self,
        starts: np.ndarray,
        tasks: list[tuple[Variation, Pull]],
        limits: tuple[float, int],
        inverse: np.ndarray | None,
    ) -> EndPoints:
        tables = np.stack([variation.weights for variation, _ in tasks], axis=1)
        entry, target, stiffness = np.array([pull for _, pull in tasks]).T[..., None]
        pulled, estimated = np.arange(starts.shape[1]) == entry, self.objective.estimated

        def evaluate(points: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shares = np.ones((len(points), len(estimated)))
            shares[:, estimated] = points
            values, gradients = self.objective.evaluate(shares, tables[:, lanes])
            offset = pulled[lanes] * (points - target[lanes])
            force = stiffness[lanes] * offset
            return values - (force * offset).sum(1) / 2, gradients[:, estimated] - force

        return climb_on_host(evaluate, starts, self.coordinates, limits, inverse=inverse)


def count_model(counts: CountProblem, objective: Objective) -> tuple[Model, Problem]:
    """What the estimated shares mean, and the means to refit them."""
    layout, tables, size = Layout(), counts.tables.counts, objective.size
    slots = np.zeros((1, size, size, 0), int)
    rows = layout.transitions(counts.structure, slots, np.diag(objective.arrays.scale))
    totals = tables.sum(-1, keepdims=True)
    observed = np.where(totals > 0, tables / np.where(totals > 0, totals, 1), 1 / size)
    # A total that is not whole is drawn as the nearest whole number, and scaled back.
    draws = np.maximum(totals.round(), 1)

    def resample(rng: np.random.Generator) -> Variation:
        return Variation(
            rng.multinomial(draws[..., 0].astype(np.int64), observed) * (totals / draws)
        )

    model = Model(
        states=counts.tables.states,
        transitions=rows,
        start=np.eye(size)[0],
        substeps=counts.substeps,
    )
    rungs = ladder_rungs(objective.gaps, None)
    likelihood = CountLikelihood(rows, rungs, int(rungs[0].max()) + 1, objective.step_work)
    return model, CountRefits(
        likelihood, Variation(tables), layout.coordinates, resample, objective=objective
    )
