"""Count tables as a problem for the profile likelihood, the bootstrap and the posterior."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmarkov.data.count_problem import CountProblem
from jaxmarkov.inference.layout import Layout
from jaxmarkov.inference.model import Model
from jaxmarkov.inference.problem import Problem, Variation
from jaxmarkov.kernels.counts import count_value_and_gradient
from jaxmarkov.kernels.links import Rows, static
from jaxmarkov.kernels.powers import product_count
from jaxmarkov.solvers.newton import ValueAndGradient


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CountLikelihood:
    """The weights of the variation are the tables."""

    transitions: Rows
    steps: tuple[int, ...] = static()

    @property
    def shares(self) -> int:
        return 1

    @property
    def work(self) -> float:
        return float(len(self.transitions.base) ** 3 * (product_count(self.steps) + 1))

    def bind(self, variation: Variation) -> ValueAndGradient:
        def evaluate(point: Any) -> tuple[Any, Any]:
            matrix, pull_back = jax.vjp(
                lambda x: self.transitions.at(x, np.zeros((1, 0)))[0, 0], point
            )
            tables = variation.weights[..., None]
            value, gradient = count_value_and_gradient(matrix[..., None], tables, self.steps)
            return value[0], pull_back(gradient[..., 0])[0]

        return evaluate


def count_model(counts: CountProblem, scale: np.ndarray) -> tuple[Model, Problem]:
    """``scale`` is the count that each row's gradient is measured against."""
    layout, tables, size = Layout(), counts.tables.counts, len(scale)
    rows = layout.transitions(counts.structure, np.zeros((1, size, size, 0), int), np.diag(scale))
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
    likelihood = CountLikelihood(rows, counts.steps)
    return model, Problem(likelihood, Variation(tables), layout.coordinates, resample)
