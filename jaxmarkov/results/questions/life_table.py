"""Life tables: the years that are expected in each state, by age and group."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.labels import fold, quote, split_list
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.options.for_questions import HalfCycleOption, LifeTableOptions, ScenarioOptions
from jaxmarkov.options.value_types import Labels
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.extrapolation import check_course, covered_cycles
from jaxmarkov.results.course.scenario import (
    MAX_HORIZON,
    checked_horizon,
    years_in_a_cycle,
)
from jaxmarkov.results.course.starting import StartingCohort
from jaxmarkov.results.questions.answers import Question, answer
from jaxmarkov.results.questions.captions import describe_length, describe_states
from jaxmarkov.results.questions.profiles import listed_profiles
from jaxmarkov.results.uncertain import Uncertain

if TYPE_CHECKING:
    import pandas as pd

POPULATION, TOTAL = "population", "total"
_MOST_AGES = 200
_KEPT_FACTS = (
    *("profile", "versus", "path", "latent_class", "population", "effect", "level", "method"),
    "averaged_over",
)


def age_clock(clocks: dict[str, float]) -> str:
    """The clock that a life table runs on: the only one, or that whose name has "age" in it."""
    named = [name for name in clocks if len(clocks) == 1 or "age" in fold(name)]
    if len(named) != 1:
        raise InputError(
            "A life table needs one clock for the age in years. Fit with --clock age=1/12, naming "
            "your column and its growth in a cycle, or with --birth-date."
        )
    return named[0]


def _cycle_and_unit(model: Model) -> tuple[float, str]:
    """A cycle's length in years, if the fit or an age says it, and else on the table's clock."""
    if (years := years_in_a_cycle(model)) is not None:
        return years, "years"
    clock = age_clock(model.design.clocks)
    return model.design.clocks[clock], f"units of {clock}"


def check_closing_age(closing_age: float | None, ages: list[float]) -> None:
    """Refuse one that is not a number above all of some ages."""
    if closing_age is not None and not max(ages, default=-np.inf) < closing_age < np.inf:
        raise InputError(
            f"--closing-age is {closing_age:g}. Give a number above every age in --ages, or leave "
            "it out to follow everyone to the end."
        )


def parse_ages(ages: Any) -> list[float]:
    """A number, a list, or text such as ``50,65`` or ``50:90:5``."""
    try:
        if isinstance(ages, str) and ":" in ages:
            first, last, step = map(float, [*ages.split(":"), "1"][:3])
            count = min(int((last - first) / step + 1e-9) + 1, _MOST_AGES + 1)
            ages = first + step * np.arange(count)
        listed: Any = split_list(ages) if isinstance(ages, str) else np.ravel(ages)
        parsed = sorted(set(map(float, listed)))
    except (TypeError, ValueError, ArithmeticError):
        parsed = []
    if not 0 < len(parsed) <= _MOST_AGES or not np.isfinite(parsed).all():
        raise InputError(f"--ages is {ages}. Give up to {_MOST_AGES} ages, as in 50,65 or 50:90:5.")
    return parsed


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


def _population(cohort: StartingCohort, prevalence: str) -> StartingCohort:
    """Start in the states that were observed at this age, or in those of an earlier cohort."""
    model, covered, values = cohort.model, cohort.model.coverage, cohort.values()
    if covered is None:
        return cohort
    if prevalence == "period":
        lags = [
            (values[k] - limits[0]) / model.design.clocks[k]
            for k, limits in covered.at_entry.items()
        ]
        lags += [cohort.members.start - covered.entry_times[0]] if model.cuts else []
        return cohort.since_entry(np.clip(np.round(np.max(lags, 0)), 0, MAX_HORIZON).astype(int))
    if prevalence == "raw" and covered.prevalence_by_age is None:
        raise InputError(
            "--prevalence raw needs the recorded states by age, which this fit does not hold. Fit "
            "visits with recorded states, or give --prevalence period."
        )
    if covered.prevalence is None:
        return cohort
    design = model.standardised(cohort.members.design_at(np.zeros((1, 1), int))[0])
    return cohort.entering_in(*covered.states_by_age(design, values, is_raw=prevalence == "raw"))


def _describe_population(model: Model, prevalence: str) -> str:
    """Where its states come from, with a notice if they may not be those of each age."""
    if prevalence == "period":
        return "those of the survivors of a cohort from the youngest age"
    remedy = "For those that the fitted risks lead to, give --prevalence period."
    is_observed = model.coverage is not None and model.coverage.prevalence is not None
    if not is_observed and (~model.absorbing).sum() > 1:
        source = "those at the first rows"
        notice(
            "This fit has no observed prevalence by age, so the states of the life table's "
            f"population are {source}. {remedy}"
        )
        return source
    if model.substates or model.is_timed:
        notice(f"The life table's population is taken to have just entered its states. {remedy}")
    return "those observed at each age, " + ("unsmoothed" if prevalence == "raw" else "smoothed")


def _years(
    course: Course, horizon: int | None, half_cycle: bool, ends: np.ndarray | None = None
) -> np.ndarray:
    """(points, population and starting states, living states and their total)."""
    model = course.cohort.model
    living, rate = ~model.absorbing, _cycle_and_unit(model)[0]
    course = course.starting_from(None, *np.eye(len(living))[living])
    years = rate * course.totals(horizon, half_cycle=half_cycle, ends=ends).time[..., living]
    return np.concatenate([years, years.sum(-1, keepdims=True)], axis=-1)


def _beyond_data(course: Course, horizon: int | None, half_cycle: bool) -> np.ndarray:
    """The part of each figure that is lived after the data end."""
    whole = early = _years(course, horizon, half_cycle)
    if (covered := covered_cycles(course.cohort, horizon)) is not None:
        early = _years(course, int(covered.max()), half_cycle, covered)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(np.nan_to_num(np.clip(1 - early / whole, 0, 1)).round(10).ravel())


def _from_one_age(
    fit: Uncertain, horizon: int | None, prevalence: str, half_cycle: bool, options: ScenarioOptions
) -> "pd.DataFrame":
    import pandas as pd

    beyond = []

    def prepare(course: Course, scenario: ScenarioOptions) -> StartingCohort:
        if not scenario.from_state:
            course = replace(course, cohort=_population(course.cohort, prevalence))
        check_course(course, horizon)
        beyond.append(_beyond_data(course, horizon, half_cycle))
        return course.cohort

    names = np.array(fit._model.states, object)[~fit._model.absorbing]
    axes = [[POPULATION, *names], [*names, TOTAL]]
    labels = pd.MultiIndex.from_product(axes, names=["from", "state"]).to_frame(False)
    compute = partial(_years, horizon=horizon, half_cycle=half_cycle)
    question = Question(prepare, compute, labels, "positive", end="a --closing-age")
    frame = answer(question, fit, options)
    ours = frame.attrs["from_state"]
    sides = {"profile": ours, "versus": frame.attrs.get("versus_from_state", ours)}
    frame["starting_share"] = [
        ({POPULATION: 1.0} | sides[side])[origin] if side in sides else np.nan
        for side, origin in zip(
            frame.get("quantity", ["profile"] * len(frame)), frame["from"], strict=True
        )
    ]
    # In a contrast, a row gets the larger of the two sides' parts.
    return frame.assign(beyond_data=np.resize(np.max(beyond, axis=0), len(frame)))


def _default_ages(model: Model, clock: str, closing_age: float | None) -> list[float]:
    least, most = model.coverage.ranges[clock] if model.coverage else (0, 100)
    last = min(most, np.inf if closing_age is None else closing_age - 1e-6)
    return np.arange(np.ceil(least / 5 - 1e-9) * 5, last + 1e-9, 5).tolist() or [least]


class LifeTableQuestion(ScenarioOptions, LifeTableOptions, HalfCycleOption, kw_only=False):
    ages: Labels | None = None


def life_table(fit: Uncertain, options: LifeTableQuestion) -> "pd.DataFrame":
    """See :meth:`jaxmarkov.PanelFit.life_table`."""
    import pandas as pd

    model, frames = fit._model, []
    closing_age, prevalence = options.closing_age, options.prevalence
    clock, groups = age_clock(model.design.clocks), strata_of(model.design, options.strata)
    rate, given = model.design.clocks[clock], parse_values(options.profile, "--profile")
    check_closing_age(closing_age, [])
    ages = (
        _default_ages(model, clock, closing_age)
        if options.ages is None
        else parse_ages(options.ages)
    )
    if prevalence != "observed" and options.from_state:
        notice("--from-state gives the population's states, so --prevalence has no effect.")
    check_closing_age(closing_age, ages)
    versus = options.versus
    if isinstance(versus, str | Mapping) and clock in parse_values(versus, "--versus"):
        raise InputError(f"--versus: both sides of a life table have one {clock}. Use --ages.")
    if replaced := sorted(given.keys() & {clock, *groups[0]}):
        notice(f"In the life table, --ages and --strata replace {quote(replaced)} of --profile.")
    given = {name: value for name, value in given.items() if name not in replaced}
    listed = listed_profiles(options.profiles, model.design)
    for profile, group, age in product(listed, groups, ages):
        steps = None if closing_age is None else checked_horizon(round((closing_age - age) / rate))
        if both := sorted(profile.keys() & {clock, *group}):
            raise InputError(f"--profiles gives {quote(both)}, as do --ages or --strata. Keep one.")
        at_age = replace(options, profile=given, profiles=[profile | group | {clock: age}])
        frames.append(_from_one_age(fit, steps, prevalence, options.half_cycle, at_age))
    table, about = pd.concat(frames, ignore_index=True), frames[0].attrs
    share = table["beyond_data"][table["state"] == TOTAL].max()
    if model.coverage is not None and share > 0.01:
        end = f"{clock} {model.coverage.ranges[clock][1]:.6g}"
        if model.is_timed:
            length = describe_length(model.coverage.follow_up, model.timescale.unit)
            end += f", and follow nobody for more than {length}"
        notice(
            f"The data end at {end}. Up to {share:.0%} of a total lies past the data, where it "
            "rests on the model alone: see beyond_data."
        )
    table.attrs = {key: about[key] for key in _KEPT_FACTS if key in about}
    table.attrs["prevalence"] = (
        describe_states(about["from_state"])
        if options.from_state
        else _describe_population(model, prevalence)
    )
    if options.from_state:
        table.attrs["from_state"] = about["from_state"]
    table.attrs |= {"unit": _cycle_and_unit(model)[1], "closing_age": closing_age}
    table.attrs |= {"clock": clock, "strata": [*listed[0], *groups[0]]}
    return table
