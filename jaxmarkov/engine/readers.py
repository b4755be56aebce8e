"""How a batch's observations are scored, given the table of its spans' matrices.

``StepReader`` is the general case. ``Pairs`` is the shortcut for moves between known states. The
last axis of a table is the latent classes times the batch of points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmarkov.engine.passes import Passes
from jaxmarkov.engine.steps import Evidence
from jaxmarkov.maths.kernels.arrays import Tensor, add_at, constant, log, look_up, namespace
from jaxmarkov.model.outcomes import Categorical
from jaxmarkov.model.rows import PullBack
from jaxmarkov.model.spec import Model


class Scorer(NamedTuple):
    """The units of a batch, at some points.

    Attributes:
        logs: Gives each unit's log-likelihood.
        weighted: From the units' weights, gives the total and its gradients with respect to the
            table and to the points.
    """

    logs: Callable[[], Tensor]
    weighted: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def weighted_sum(weights: Tensor, logs: Tensor) -> Tensor:
    """The sum over the first axis, in which something impossible adds 0 if it has no weight."""
    return (weights * namespace(logs, weights).where(weights == 0, 0, logs)).sum(0)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each unit is one cell of the table, by its flat position."""

    cell: np.ndarray

    @property
    def size(self) -> int:
        """Roughly the numbers that one point needs."""
        return len(self.cell)

    def scorer(self, model: Model, table: Tensor, points: Tensor) -> Scorer:
        xp, flat = namespace(table), table.reshape(-1, table.shape[-1])
        probabilities = look_up(flat, self.cell)

        def weighted(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            seen = xp.where(weights == 0, 1, probabilities)
            for_table = add_at(xp.zeros(flat.shape, flat.dtype), self.cell, weights / seen)
            return (weights * log(seen)).sum(0), for_table.reshape(table.shape), 0 * points

        return Scorer(lambda: log(probabilities), weighted)


def evidence_at(
    model: Model, evidence: Evidence, design: np.ndarray, points: Tensor
) -> tuple[Tensor, Tensor | None, PullBack]:
    """The evidence (S, observations, batch) as ``factors * exp(logs)``.

    The pull-back takes the gradient with respect to the factors to the points.
    """
    possible = evidence.possible.T[..., None] + 0 * points[:1].sum(0)
    categorical: list[tuple[Tensor, Callable[[Tensor], Tensor]]] = []
    numeric: list[tuple[Tensor, Callable[[Tensor], Tensor]]] = []
    for outcome, seen in zip(model.outcomes, evidence.seen, strict=True):
        log_terms = outcome.in_lanes(points, seen, design, evidence.pattern)
        (categorical if isinstance(outcome, Categorical) else numeric).append(log_terms)

    def without(left_out: int | None) -> Tensor:
        factors = possible
        for number, (values, _) in enumerate(categorical):
            factors = factors if number == left_out else factors * values
        return factors

    def pull_back(gradient: Tensor) -> Tensor:
        parts = [back(gradient * without(number)) for number, (_, back) in enumerate(categorical)]
        return sum(parts + [back(gradient * factors) for _, back in numeric], 0 * points)

    factors = without(None)
    return factors, sum(logs for logs, _ in numeric) if numeric else None, pull_back


def openings_at(model: Model, design: np.ndarray, points: Tensor) -> tuple[Tensor, PullBack]:
    """(S, openings, batch) the initial distributions; all ones where the first state is given."""
    rows = model.opening
    if rows is None:
        ones = namespace(points).ones((len(model.states), len(design), points.shape[1]))
        return ones, lambda _: 0 * points
    values, pull_back = rows.in_lanes(points, design)
    return values[0, :, 0], lambda gradient: rows.to_point(
        pull_back(gradient[None, :, None]), design, len(points)
    )


def by_row_and_class(model: Model, values: Tensor, rows: np.ndarray | None = None) -> Tensor:
    """From (S, n, batch) to each class, and to each substate or those that ``rows`` marks."""
    xp, rows = namespace(values), model.members if rows is None else rows
    values = xp.tensordot(rows, values, 1) if model.substates else values
    return values if model.classes == 1 else xp.tile(values, model.classes)


def by_state(model: Model, values: Tensor, rows: np.ndarray | None = None) -> Tensor:
    """The adjoint of ``by_row_and_class``."""
    xp, rows = namespace(values), model.members if rows is None else rows
    values = xp.tensordot(rows.T, values, 1) if model.substates else values
    return values.reshape(*values.shape[:-1], model.classes, -1).sum(-2)


@dataclass(frozen=True, eq=False)
class StepReader:
    """Each unit is a sequence of steps.

    Attributes:
        unit: (steps, lanes) each step's unit. Padding has the one after the last.
        entry: The places in the table of the operators that follow the openings.
        opening_design: The covariates of each opening.
        evidence: Its last row says nothing, and is for padding.
        design: The covariates of the evidence.
    """

    passes: Passes
    unit: np.ndarray
    units: int
    entry: np.ndarray
    opening_design: np.ndarray
    evidence: Evidence
    design: np.ndarray

    @property
    def size(self) -> int:
        return (self.unit.size + 2 * len(self.evidence.pattern)) * self.evidence.possible.shape[1]

    def scorer(self, model: Model, table: Tensor, points: Tensor) -> Scorer:
        xp, count = namespace(table), len(self.opening_design)
        openings, from_openings = openings_at(model, self.opening_design, points)
        openings = xp.broadcast_to(
            by_row_and_class(model, openings, model.entering.T),
            (*table.shape[:2], count, table.shape[3]),
        )
        operators = xp.concatenate([openings, look_up(table, self.entry)], axis=2)
        factors, logs, from_evidence = evidence_at(model, self.evidence, self.design, points)
        tables = (
            operators,
            by_row_and_class(model, factors),
            None if logs is None else by_row_and_class(model, logs),
        )

        def unit_logs() -> Tensor:
            terms = self.passes.terms(*tables)
            sums = xp.zeros((self.units + 1, table.shape[3]), terms.dtype)
            return add_at(sums, self.unit.ravel(), terms.reshape(self.unit.size, -1))[:-1]

        def weighted(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            by_step = xp.concatenate([weights, 0 * weights[:1]]).take(self.unit, axis=0)
            sums = self.passes(*tables, by_step)
            for_table = xp.zeros(table.shape, table.dtype)
            for_table = add_at(for_table, self.entry, sums.for_operators[:, :, count:])
            for_points = from_evidence(by_state(model, sums.for_evidence))
            for_points += from_openings(
                by_state(model, sums.for_operators[:, :, :count].sum(0), model.entering.T)
            )
            flat = (constant(part).reshape(self.unit.size, -1) for part in (by_step, sums.terms))
            return weighted_sum(*flat), for_table, for_points

        return Scorer(unit_logs, weighted)
