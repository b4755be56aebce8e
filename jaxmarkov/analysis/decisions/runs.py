"""What the strategies earn, for many draws at once: their treatments and payments on a course."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxmarkov.analysis.decisions.amounts import Amount
from jaxmarkov.analysis.decisions.parameter_sets import Drawn
from jaxmarkov.analysis.decisions.plan import COUNTS, Plan
from jaxmarkov.analysis.decisions.strategies import Payment, Strategy
from jaxmarkov.errors import InputError
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.maths.kernels.tracing import rounded_readings
from jaxmarkov.reading.records.covariates import with_categories
from jaxmarkov.results.course.carrying import Lanes
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.paying import Stream
from jaxmarkov.results.course.treatments import TreatmentEffect
from jaxmarkov.results.fit import Fit
from jaxmarkov.runtime.workers import Progress


def weights_of(plan: Plan, payment: Payment) -> tuple[np.ndarray, np.ndarray]:
    """How much of it is due at each time, or for a move in each cycle; and the discount then."""
    (early, late), times = COUNTS[plan.count], np.arange(plan.horizon + 1)
    worth = (1 + plan.discounts[payment.reward]) ** (-plan.years * times)
    if payment.where is None:
        return 1.0 * (times == round(payment.after)), worth
    # A cycle in which a payment begins or ends is paid for in part.
    paid = np.diff(np.clip(times, payment.after, payment.until))
    if payment.where.ndim == 2:
        return paid, early * worth[:-1] + late * worth[1:]
    return plan.years * (early * np.append(paid, 0) + late * np.append(0, paid)), worth


def counts_stays(plan: Plan, strategy: Strategy, amount: Amount) -> bool:
    """Whether an amount depends on the time in a state. Anything else of that name hides it."""
    design = strategy.fit._model.design
    own = {*plan.values, *plan.clocks, *(() if design.has_state_time else design.variables)}
    return STATE_TIME in set(amount.names) - own


@dataclass(frozen=True, eq=False)
class Run:
    """A plan under some draws of its fits and its inputs.

    Attributes:
        courses: Each strategy's, at the estimates.
    """

    plan: Plan
    courses: Mapping[str, Course]
    drawn: Mapping[Fit, Drawn]
    inputs: Mapping[str, np.ndarray]

    @classmethod
    def at_estimates(cls, plan: Plan, courses: Mapping[str, Course], count: int = 1) -> "Run":
        """With so many copies of them, which may then be changed."""
        drawn = {fit: Drawn.at_estimate(fit, count) for fit in plan.fits}
        return cls(plan, courses, drawn, {k: np.full(count, v) for k, v in plan.values.items()})

    def take(self, chosen: np.ndarray | slice) -> "Run":
        """Under some of the draws."""
        drawn = {
            fit: one._replace(points=one.points[chosen], cuts=one.cuts[chosen])
            for fit, one in self.drawn.items()
        }
        return replace(self, drawn=drawn, inputs={k: v[chosen] for k, v in self.inputs.items()})

    def course(self, name: str) -> Course:
        """A strategy's under the draws, with its treatments."""
        strategy, treatments = self.plan.strategies[name], []
        for kind, ratio, moves, strength in strategy.treatments:
            if not ((ratios := ratio.of(self.inputs)) > 0).all():
                raise InputError(f"{ratio.place}: a ratio must be above 0 in every draw. Bound it.")
            ratios = ratios if ratios.ndim else float(ratios)  # type: ignore[assignment]
            treatments.append(TreatmentEffect(kind, moves, ratios, strength))
        points, cuts, _ = self.drawn[strategy.fit]
        return replace(self.courses[name], points=points, cuts=cuts).under(
            treatments=tuple(treatments), waning=strategy.waning, is_strict=True
        )

    def _amounts(
        self, amount: Amount, lanes: Lanes, times: np.ndarray, durations: np.ndarray
    ) -> np.ndarray:
        """As ``Stream.amount``. An input hides a clock of its name, which hides a covariate."""
        design, times = lanes.model.design, times[:, None, None, None]
        begun = {name: stages[0][:, None] for name, stages in lanes.members.values.items()}
        covariates = with_categories(begun, design.levels)
        values: dict[str, Any] = {STATE_TIME: durations[:, None, None]}
        for name in set(amount.names):
            if name in self.inputs:
                values[name] = self.inputs[name][lanes.draw]
            elif name in self.plan.clocks:
                start = self.plan.clocks[name].of(covariates)
                values[name] = rounded_readings(start + self.plan.years * times)
            elif name in design.clocks:
                values[name] = rounded_readings(begun[name] + design.clocks[name] * times)
            elif name in covariates and not (name == STATE_TIME and design.has_state_time):
                values[name] = covariates[name]
        return np.array(amount.of(values), ndmin=4, copy=None)

    def streams(self, strategy: Strategy) -> Iterator[tuple[Payment, Stream]]:
        """Each payment, for each of its states or moves alone."""
        plan, model = self.plan, strategy.fit._model
        clocks = {*plan.clocks, *model.design.clocks} - plan.values.keys()
        for payment in strategy.payments:
            weights = np.zeros(plan.horizon + 1)
            due, worth = weights_of(plan, payment)
            weights[: len(due)] = due * worth
            amounts = partial(self._amounts, payment.amount)
            by_duration = counts_stays(plan, strategy, payment.amount)
            by_time = not clocks.isdisjoint(payment.amount.names)
            for state, *end in np.argwhere(
                ~model.absorbing if payment.where is None else payment.where
            ):
                destination = int(end[0]) if end else None
                yield (
                    payment,
                    Stream(amounts, weights, int(state), destination, by_duration, by_time),
                )

    def _sums_of_steady_amounts(self, strategy: Strategy, course: Course) -> np.ndarray:
        """Payments with the same weights share a sum. The first shows which draws are invalid."""
        plan = self.plan
        weights = [np.multiply(*weights_of(plan, payment)) for payment in strategy.payments]
        on_states, on_moves = (
            np.unique(
                ([np.ones(size)] if is_needed else []) + [w for w in weights if len(w) == size],
                axis=0,
            )
            for size, is_needed in ((plan.horizon + 1, True), (plan.horizon, False))
        )
        times, flows = (part[:, 0] for part in course.rewards(on_states, on_moves))
        totals = np.zeros((len(plan.discounts), 1)) + 0 * times.sum((1, 2))
        for payment, payment_weights in zip(strategy.payments, weights, strict=True):
            where = ~course.cohort.model.absorbing if payment.where is None else payment.where
            table, sums = (on_moves, flows) if where.ndim == 2 else (on_states, times)
            earned = sums[:, (table == payment_weights).all(1).argmax()][:, where].sum(1)
            totals[list(plan.discounts).index(payment.reward)] += (
                payment.amount.of(self.inputs) * earned
            )
        return totals

    def _earnings(self, strategy: Strategy, course: Course) -> np.ndarray:
        if all(name in self.inputs for p in strategy.payments for name in p.amount.names):
            return self._sums_of_steady_amounts(strategy, course)
        payments, streams = zip(*self.streams(strategy), strict=True)
        belongs = [[payment.reward == name for payment in payments] for name in self.plan.discounts]
        return np.asarray(belongs @ course.paid(streams)[..., 0].T)

    def totals(self, progress: Progress | None = None) -> np.ndarray:
        """(strategies, rewards, draws) discounted, for one subject. An invalid draw's are NaN."""
        totals: list[np.ndarray] = []

        def report(label: str, done: int, each: int) -> None:
            if progress is not None:
                progress(label, len(totals) * each + done, len(self.courses) * each)

        for name, strategy in self.plan.strategies.items():
            totals.append(self._earnings(strategy, replace(self.course(name), progress=report)))
        return np.array(totals)
