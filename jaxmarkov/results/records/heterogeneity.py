"""What a fit reports about its random effect and its visit process."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmarkov.fitting.chi_squared import ChiSquaredTest, chi_squared_test
from jaxmarkov.fitting.estimate import Estimate, delta_interval
from jaxmarkov.fitting.problem import Problem
from jaxmarkov.fitting.profile import near_boundary, profile_limits
from jaxmarkov.fitting.quadrature import SETTLED, doubling_change
from jaxmarkov.fitting.uninformed_moves import move_names
from jaxmarkov.frozen import FrozenData
from jaxmarkov.model.spec import Model
from jaxmarkov.model.visits import VISITED
from jaxmarkov.runtime.workers import Progress


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomEffects(FrozenData):
    """A normal intercept on the log odds of some moves, or on the level of an outcome.

    Attributes:
        column: The outcome, if it acts on one.
        by: The column of the groups that share an effect, or None for one in each subject.
        sd: Its standard deviation, with the 95% limits ``lower`` and ``upper``.
        statistic: Twice the gain in log-likelihood over the model without it.
        p_value: From an equal mixture of 0 and chi-squared with one degree of freedom.
        nodes: Those of the quadrature.
        quadrature_error: How far doubling them moves the log-likelihood.
    """

    moves: tuple[str, ...]
    by: str | None
    sd: float
    standard_error: float
    lower: float
    upper: float
    statistic: float
    p_value: float
    nodes: int
    quadrature_error: float
    column: str | None = None

    @property
    def target(self) -> str:
        """What it acts on."""
        return ", ".join(self.moves) if self.column is None else f"the level of {self.column}"

    def _json_items(self) -> dict[str, Any]:
        return {k: v for k, v in super()._json_items().items() if k != "column" or v is not None}

    @property
    def notices(self) -> list[str]:
        coarse = (
            f"Doubling the {self.nodes} quadrature nodes moves the log-likelihood by "
            f"{self.quadrature_error:.2g}, so the fit is approximate. Raise --quadrature, or give "
            "very large groups a covariate in place of a random effect."
        )
        absent = "The random effect's deviation is estimated as 0, so the fit is that without it."
        return ([coarse] if not self.quadrature_error <= SETTLED else []) + (
            [absent] if self.sd == 0 else []
        )


def random_effects(
    problem: Problem, estimate: Estimate, gain: float, progress: Progress | None
) -> RandomEffects:
    """``gain`` is the log-likelihood less that of the model without the effect."""
    model = problem.likelihood.model
    assert model.random is not None
    entry, statistic = model.random.entry, 2 * gain if gain > 1e-6 else 0.0
    sd, error, lower, upper = delta_interval(
        lambda at: np.abs(at[:, entry]), estimate, "deviation", 0.95
    )
    if entry in near_boundary(estimate, entry):
        limits = profile_limits(problem, estimate, np.array([entry]), 0.95, progress)
        lower, upper = np.where(limits.unbounded[0], [0, np.inf], limits.points[0, :, entry])
    unit, number = model.random.unit, model.random.outcome
    return RandomEffects(
        moves=tuple(move_names(model.states, model.random.moves)),
        by=model.random.by,
        column=None if number is None else model.outcome_columns[number],
        sd=float(sd * unit) if sd > 1e-6 else 0.0,
        standard_error=float(error * unit) if sd > 1e-6 else math.nan,
        lower=float(lower * unit),
        upper=float(upper * unit),
        statistic=statistic,
        p_value=math.erfc(math.sqrt(statistic / 2)) / 2 if statistic else 1.0,
        nodes=model.random.nodes,
        quadrature_error=doubling_change(problem, estimate.point, model.random.nodes),
    )


def visit_test(model: Model, estimate: Estimate) -> ChiSquaredTest | None:
    """The Wald test that the states which can be left all have one chance of a visit.

    It compares their log odds and their coefficients. A state with no finite estimate is left out.
    """
    assert model.visits is not None
    rows = model.visits.rows
    places = rows.places[:, VISITED, 0][~model.absorbing]
    places = places[:, (places >= 0).all(0)]
    places = places[~(estimate.silent | estimate.flat | estimate.certain)[places].any(1)]
    if len(places) < 2:
        return None
    values, slopes = estimate.point[places], estimate.factor[places]
    if rows.link is None:
        values, slopes = np.log(values / (1 - values)), slopes / (values * (1 - values))[..., None]
    differences = np.diff(values, axis=0).ravel()
    factor = np.diff(slopes, axis=0).reshape(len(differences), -1)
    statistic = differences @ np.linalg.pinv(factor @ factor.T) @ differences
    return chi_squared_test(float(statistic), len(differences), estimate.freedom)
