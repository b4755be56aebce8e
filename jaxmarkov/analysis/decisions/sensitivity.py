"""Runs at the estimates with one thing changed: each input at its limits, and a price."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmarkov.analysis.decisions.parameter_sets import one_at_a_time
from jaxmarkov.analysis.decisions.plan import Plan
from jaxmarkov.analysis.decisions.runs import Run
from jaxmarkov.errors import InputError, notice
from jaxmarkov.results.course.cohort_course import Course

_MOST_STEPS = 20


class OneWay(NamedTuple):
    """Some inputs' names and limits (n, 2), and the totals (strategies, rewards, 2 n) at those."""

    names: tuple[str, ...]
    limits: np.ndarray
    totals: np.ndarray


class BreakEven(NamedTuple):
    """A strategy's price, and the value at which it ties with the best other, ``versus``."""

    strategy: str
    input: str
    price: float
    break_even: float
    versus: str


def at_limits(plan: Plan, courses: Mapping[str, Course]) -> tuple[np.ndarray, OneWay]:
    """The totals at the estimates, and then at every limit.

    A parameter of a fit that changes no total is left out.
    """
    varied = [(fit, *one) for fit in plan.fits for one in one_at_a_time(fit)]
    run = Run.at_estimates(plan, courses, 1 + 2 * (len(plan.inputs) + len(varied)))
    names, limits = list(plan.inputs), [one.limits() for one in plan.inputs.values()]
    for k, name in enumerate(names):
        run.inputs[name][1 + 2 * k : 3 + 2 * k] = limits[k]
    for k, (fit, name, ends, moved) in enumerate(varied, len(names)):
        run.drawn[fit].points[1 + 2 * k : 3 + 2 * k] = moved
        owner = next(key for key, strategy in plan.strategies.items() if strategy.fit is fit)
        names.append(f"{name} ({owner})" if len(plan.fits) > 1 else name)
        limits.append(tuple(ends))
    totals = run.totals()
    is_idle = np.isclose(totals[..., 1:], totals[..., :1], rtol=1e-10, atol=0).all((0, 1))
    is_input = np.arange(len(names)) < len(plan.inputs)
    kept = np.flatnonzero(~is_idle.reshape(-1, 2).all(1) | is_input)
    columns = np.add.outer(1 + 2 * kept, [0, 1]).ravel()
    kept_names = tuple(names[k] for k in kept)
    return totals[..., 0], OneWay(
        kept_names, np.reshape(limits, (-1, 2))[kept], totals[..., columns]
    )


def _tie(plan: Plan, courses: Mapping[str, Course], name: str, price: str) -> tuple[float, str]:
    """Newton's method on the lead over each other strategy. A price is linear as a rule."""
    run, value = Run.at_estimates(plan, courses, 2), plan.values[price]
    others, own = [s for s in plan.strategies if s != name], [*plan.strategies].index(name)
    for _ in range(_MOST_STEPS):
        step = 1e-3 * (abs(value) or 1)
        run.inputs[price][:] = value, value + step
        try:
            benefit = plan.benefit(run.totals())
        except InputError:
            break
        leads = benefit[own] - np.delete(benefit, own, 0)
        (lead, later), versus = leads[rival := leads[:, 0].argmin()], others[rival]
        if abs(lead) <= 1e-10 * np.abs(benefit).max():
            return value, versus
        if not abs(later - lead) > 1e-13 * np.abs(benefit).max():
            break
        value -= lead * step / (later - lead)
    label = plan.wording.strategy(name)
    notice(f'No value of "{price}" was found at which {label} ties with the best other strategy.')
    return np.nan, ""


def break_even_prices(plan: Plan, courses: Mapping[str, Course]) -> list[BreakEven]:
    """For each strategy that names its price."""
    return [
        BreakEven(name, price, plan.values[price], *_tie(plan, courses, name, price))
        for name, strategy in plan.strategies.items()
        if (price := strategy.price) is not None
    ]
