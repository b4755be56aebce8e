"""Coxian phase-type fits to the times of absorption, which suggest how many intervals to use."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmarkov.cohort.maximise import explore
from jaxmarkov.cohort.product_limit import Curve
from jaxmarkov.inference.comparison import Candidate
from jaxmarkov.inference.layout import Layout, dimension
from jaxmarkov.inference.problem import Problem, Variation
from jaxmarkov.kernels.counts import weighted_log
from jaxmarkov.kernels.links import Rows
from jaxmarkov.kernels.measures import propagate
from jaxmarkov.runtime.devices import padded_size

_STARTS = 24


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Coxian:
    """A forward hidden chain with one living label. The weights are deaths and survivals."""

    transitions: Rows
    shares = 1
    work = 1e5

    def bind(self, variation: Variation) -> Any:
        deaths, survivals = variation.weights

        def value(point: Any) -> Any:
            matrix = self.transitions.at(point, np.zeros((1, 0)))[0, 0]
            living = propagate(jnp.eye(len(matrix))[0], matrix, jnp.zeros(len(deaths) - 1, int))[
                :, :-1
            ]
            hazard = living @ matrix[:-1, -1] / (living.sum(1) + 1e-300)
            return (weighted_log(deaths, hazard) + weighted_log(survivals, 1 - hazard)).sum()

        return jax.value_and_grad(value)


def phase_fits(curve: Curve, most: int, subjects: float, seed: int) -> tuple[Candidate, ...]:
    """Chains of 1 to ``most`` phases in a row, each of which can lead to absorption."""
    weights = np.stack([curve.events, curve.at_risk - curve.events])
    weights = np.pad(weights, [(0, 0), (0, padded_size(len(curve.times)) - len(curve.times))])
    rng, rate, fits = (
        np.random.default_rng(seed),
        min(curve.events.sum() / curve.at_risk.sum(), 0.5),
        [],
    )
    for phases in range(1, most + 1):
        stay, layout = np.eye(phases + 1, dtype=bool), Layout()
        free = stay | np.eye(phases + 1, k=1, dtype=bool) | stay[-1]
        rows = layout.rows(free, 0.0 * free, np.zeros((1, *free.shape, 0), int), stay * subjects)
        shares = np.where(stay, 1, rate * np.exp(rng.normal(0, 1.5, (_STARTS, *free.shape)))) * free
        starts = (shares / shares.sum(-1, keepdims=True))[:, rows.entries[0] >= 0]
        problem = Problem(_Coxian(rows), Variation(weights), layout.coordinates)
        best, size = explore(problem, starts).tops[0], dimension(layout.coordinates)
        converged = bool(problem.climb(best.point[None], max_iterations=1).residual[0] <= 1e-5)
        name = f"{phases} phase{'s' * (phases > 1)}"
        fits.append(Candidate.scored(name, best.value, size, subjects, converged))
    return tuple(fits)
