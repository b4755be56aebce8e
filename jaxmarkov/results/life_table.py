"""Life tables: the years that are expected in each state, by age and group."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.data.columns import fold
from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.labels import quote, split_list
from jaxmarkov.errors import InputError, NoticeWarning, notice
from jaxmarkov.model.coverage import shares_at
from jaxmarkov.model.spec import Model
from jaxmarkov.results.course import Course
from jaxmarkov.results.extrapolation import covered_cycles, note_other_covariates
from jaxmarkov.results.scenario import Scenario, ScenarioOptions, checked_horizon, complete_profile
from jaxmarkov.runtime.effort import one_of

if TYPE_CHECKING:
    import pandas as pd

    from jaxmarkov.results.uncertain import Uncertain

PREVALENCES = ("observed", "period")
POPULATION, TOTAL = "population", "total"
_MOST_AGES = 200


def age_clock(clocks: dict[str, float]) -> str:
    """The clock that a life table runs on: the only one, or that whose name has "age" in it."""
    named = [name for name in clocks if len(clocks) == 1 or "age" in fold(name)]
    if len(named) != 1:
        raise InputError(
            "A life table needs one clock for the age in years. Fit with --clock age=1/12, naming "
            "your column and its growth in a cycle, or with --birth-date."
        )
    return named[0]


def parse_ages(ages: Any) -> list[float]:
    """A number, a list, or text such as ``50,65`` or ``50:90:5``."""
    try:
        if isinstance(ages, str) and ":" in ages:
            first, last, step = map(float, [*ages.split(":"), "1"][:3])
            count = min(int((last - first) / step + 1e-9) + 1, _MOST_AGES + 1)
            ages = first + step * np.arange(count)
        listed: Any = split_list(ages) if isinstance(ages, str) else np.ravel(ages)
        found = sorted(set(map(float, listed)))
    except (TypeError, ValueError, ArithmeticError):
        found = []
    if not 0 < len(found) <= _MOST_AGES or not np.isfinite(found).all():
        raise InputError(f"--ages is {ages}. Give up to {_MOST_AGES} ages, as in 50,65 or 50:90:5.")
    return found


def strata_of(design: Any, strata: Any) -> list[dict[str, Any]]:
    """Every combination of the values of some covariates."""
    values = {}
    for name in map(str, split_list(strata or ())):
        if name not in design.variables or not design.choices(name):
            raise InputError(
                f'--strata: "{name}" is not a categorical covariate of the model, whose covariates '
                f"are {quote(design.variables)}. Fix a continuous one with --profile."
            )
        values[name] = design.choices(name)
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def _population(scenario: Scenario, prevalence: str) -> Scenario:
    """Start in the states that were observed at this age, or in those of an earlier cohort."""
    model, covered = scenario.model, scenario.model.coverage
    if prevalence == "period" or covered is None or covered.prevalence is None:
        return replace(scenario, distribution=None, lead=None).from_entry(
            earliest=prevalence == "period"
        )
    states = shares_at(covered.prevalence, model.standardised(scenario.design[:1]))[0]
    return replace(scenario, distribution=states, lead=None)


def _years(
    scenario: Scenario, horizon: int | None, half_cycle: bool
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Gives (points, population and starting states, living states and their total) cycles."""
    living = ~scenario.model.absorbing

    def compute(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        course = Course.of(scenario, points, cuts)
        origins = [
            course.initial,
            *(scenario.initial(points, row) for row in np.eye(len(living))[living]),
        ]
        times = np.stack(
            [replace(course, initial=start).time(horizon, half_cycle) for start in origins], axis=1
        )
        times = scenario.by_state(times)[..., living]
        return np.concatenate([times, times.sum(-1, keepdims=True)], axis=-1)

    return compute


def _default_ages(model: Model, clock: str, closing_age: float | None) -> list[float]:
    least, most = model.coverage.ranges[clock] if model.coverage else (0, 100)
    last = min(most, np.inf if closing_age is None else closing_age - 1e-6)
    return np.arange(np.ceil(least / 5 - 1e-9) * 5, last + 1e-9, 5).tolist() or [least]


def life_table(
    fit: Uncertain,
    ages: Any,
    strata: Any,
    closing_age: float | None,
    prevalence: str,
    half_cycle: bool,
    options: ScenarioOptions,
) -> pd.DataFrame:
    """See :meth:`jaxmarkov.PanelFit.life_table`."""
    import pandas as pd

    model, point, frames = fit._model, fit._estimate.point, []
    clock, groups = age_clock(model.design.clocks), strata_of(model.design, strata)
    rate, given = model.design.clocks[clock], parse_values(options.get("profile"), "--profile")
    ages = _default_ages(model, clock, closing_age) if ages is None else parse_ages(ages)
    one_of("--prevalence", prevalence, PREVALENCES)
    if closing_age is not None and not ages[-1] < closing_age:
        raise InputError(f"--closing-age is {closing_age:g}. Give one above every age in --ages.")
    if replaced := sorted(given.keys() & {clock, *groups[0]}):
        notice(f"In the life table, --ages and --strata replace {quote(replaced)} of --profile.")
    others = complete_profile(model, given | groups[0] | {clock: ages[0]})
    names = np.array(model.states, object)[~model.absorbing]
    for group, age in product(groups, ages):
        horizon = (
            None if closing_age is None else checked_horizon(round((closing_age - age) / rate))
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoticeWarning)
            asked: ScenarioOptions = options | {"profile": others | group | {clock: age}}
            scenario = Scenario.of(model, point, asked, horizon)
        note_other_covariates(scenario)
        scenario = scenario if options.get("from_state") else _population(scenario, prevalence)
        how = options.get("level", 0.95), options.get("method", "likelihood")
        with np.errstate(invalid="ignore", divide="ignore"):
            found = fit._spread(_years(scenario, horizon, half_cycle), "positive", *how)
            covered = covered_cycles(scenario)
            within = (
                horizon
                if covered is None
                else covered
                if horizon is None
                else min(covered, horizon)
            )
            early = _years(scenario, within, half_cycle)(point[None], np.array([model.cuts], int))[
                0
            ]
            beyond = np.clip(1 - early / found.estimate, 0, 1).round(10)
        axes = [[POPULATION, *names], [*names, TOTAL]]
        frame = pd.MultiIndex.from_product(axes, names=["from", "state"]).to_frame(False)
        columns = {name: rate * part.ravel() for name, part in found._asdict().items()}
        labels = pd.DataFrame(group | {clock: age}, frame.index)
        frames.append(
            pd.concat(
                [labels, frame.assign(**columns, beyond_data=np.nan_to_num(beyond).ravel())], axis=1
            )
        )
    table = pd.concat(frames, ignore_index=True)
    for name in (*groups[0], clock):
        if table[name].dtype == float and (table[name] % 1 == 0).all():
            table[name] = table[name].astype(int)
    share = table["beyond_data"][table["state"] == TOTAL].max()
    if model.coverage is not None and share > 0.01:
        notice(
            f"The data end at {clock} {model.coverage.ranges[clock][1]:.6g}. Up to {share:.0%} of "
            "a total lies past the data, where it rests on the model alone: see beyond_data."
        )
    if np.isinf(table["estimate"]).any():
        notice("Absorption is not certain, so some of these are infinite. Give a --closing-age.")
    table.attrs |= {"unit": "years", "clock": clock, "strata": list(groups[0])}
    return table
