"""From a measure to its table: for several profiles, as a contrast, standardised, or by draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError, kept_notices, notice, without_notices
from jaxmarkov.fitting.draws import Draws
from jaxmarkov.fitting.estimate import Interval, normal_quantile, percentiles
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.notation.labels import quote
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.options.for_questions import ScenarioOptions
from jaxmarkov.reading.files.encodings import text_encoding
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.members import Profile
from jaxmarkov.results.course.populations import population_of
from jaxmarkov.results.course.scenario import have_one_cycle
from jaxmarkov.results.course.starting import StartingCohort, starting_cohort
from jaxmarkov.results.questions.profiles import listed_profiles
from jaxmarkov.results.uncertain import Quantity, Uncertain

if TYPE_CHECKING:
    import pandas as pd

QUANTITIES = ("profile", "versus", "difference", "ratio")
_MOST_ROWS = 50_000_000


@dataclass(frozen=True)
class Question:
    """A measure.

    Attributes:
        prepare: From the course at the estimate and the keywords, to the cohort to follow. It
            checks the course, and gives the notices about it.
        compute: The values (points, ...), from the course of the whole cohort.
        labels: A row for each value.
        bounds: ``"probability"``, ``"positive"`` or ``"real"``.
        has_start: Whether the answer depends on the starting states.
        end: What makes a total finite.
    """

    prepare: Callable[[Course, ScenarioOptions], StartingCohort]
    compute: Callable[[Course], np.ndarray]
    labels: pd.DataFrame
    bounds: str
    has_start: bool = True
    end: str = "a horizon"


def course_of(fit: Uncertain, options: ScenarioOptions) -> Course:
    """At the estimate, for the cohort that a measure's keywords describe."""
    model, fixed = fit._model, parse_values(options.profile, "--profile")
    source, weights = options.population, options.population_weights
    with text_encoding(options.encoding):
        population = population_of(source, [model.design], fit._options, fixed, weights)
    return Course.at(starting_cohort(model, options, population), fit._estimate.point)


class _Arm:
    """One side of a question: a fit, and the cohort whose course it follows."""

    def __init__(
        self, question: Question, fit: Uncertain, options: ScenarioOptions, profile: Profile
    ) -> None:
        at_profile = replace(options, profile=profile)
        if not question.has_start and STATE_TIME in profile:
            # Each row has its own first state, so its subjects enter, and are not survivors.
            at_profile = replace(at_profile, from_state=fit._model.states[0])
        course = course_of(fit, at_profile)
        self.cohort = question.prepare(course, at_profile)
        self.course = replace(course, cohort=self.cohort, progress=options.progress)
        self.question, self.fit, self._values = question, fit, dict[bytes, np.ndarray]()

    @cached_property
    def starting_states(self) -> dict[str, float]:
        return dict(zip(self.fit._model.states, self.course.initial()[0, 0].tolist(), strict=True))

    def __call__(self, points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """(points, rows). A contrast asks for the same points several times."""
        if (key := points.tobytes() + cuts.tobytes()) not in self._values:
            computed = self.question.compute(replace(self.course, points=points, cuts=cuts))
            self._values[key] = computed.reshape(len(points), -1)
        return self._values[key]

    def over_draws(self, method: str | None) -> np.ndarray:
        return self.fit._over_draws(self, held_draws(self.fit, method))

    def errors_from_states(self) -> np.ndarray:
        """(changes, rows) whose squares sum to the variance from the observed starting states."""
        courses = [
            replace(self.course, cohort=cohort) for cohort in self.cohort.with_other_states()
        ]
        if not courses:
            return np.zeros((1, len(self.question.labels)))
        value = self(self.course.points, self.course.cuts)
        return np.nan_to_num(
            [self.question.compute(course).ravel() - value[0] for course in courses]
        )


def _widened(interval: Interval, errors: np.ndarray, bounds: str, level: float) -> Interval:
    """With a further, independent error."""
    if not (error := np.sqrt((errors**2).sum(0))).any():
        return interval
    value, half = interval.estimate, normal_quantile(level) * error
    lower = value - np.hypot(value - interval.lower, half)
    lower = lower if bounds == "real" else np.maximum(lower, 0)
    upper = value + np.hypot(interval.upper - value, half)
    wider = Interval(value, np.hypot(interval.standard_error, error), lower, upper)
    return Interval(*np.where(error > 0, wider, interval))


def _with_errors_from_states(
    intervals: list[Interval], arms: list[_Arm], level: float
) -> list[Interval]:
    errors, bounds = [arm.errors_from_states() for arm in arms], arms[0].question.bounds
    if arms[1:]:
        (ours, theirs), values = errors, [part.estimate for part in intervals]
        covered = arms[0].fit._model.coverage
        groups = (
            covered.prevalence_by_age.variables if covered and covered.prevalence_by_age else ()
        )
        profiles = [[arm.cohort.profile.get(name) for name in groups] for arm in arms]
        if arms[0].fit is not arms[1].fit or profiles[0] != profiles[1]:
            # The two sides' states were observed in different subjects.
            ours, theirs = np.vstack([ours, 0 * theirs]), np.vstack([0 * ours, theirs])
        errors += [ours - theirs, np.nan_to_num((ours - values[3] * theirs) / values[1])]
    kinds = bounds, bounds, "real", bounds
    return [_widened(*each, level) for each in zip(intervals, errors, kinds, strict=False)]


def held_draws(fit: Uncertain, method: str | None) -> Draws:
    """Those of a method or, by default, the fit's draws and else its bootstrap replicates."""
    if method in ("bootstrap", "posterior"):
        return fit._chosen_draws(method)
    return fit.draws if fit.draws and fit.draws.count else fit._chosen_draws("bootstrap")


def _paired_draws(first: _Arm, second: _Arm, method: str | None) -> list[np.ndarray]:
    ours, theirs = first.over_draws(method), second.over_draws(method)
    if first.fit is not second.fit:
        # Two fits with one seed resample alike, which would hide part of their difference.
        order = np.random.default_rng(first.fit.seed).permutation(len(theirs))
        theirs = theirs[np.resize(order, len(ours))]
    return [ours, theirs, ours - theirs, ours / theirs]


def _difference(first: Interval, second: Interval) -> Interval:
    """For independent estimates, each limit combines the two limits that lead to it (MOVER)."""
    value = first.estimate - second.estimate
    below = np.hypot(first.estimate - first.lower, second.upper - second.estimate)
    above = np.hypot(first.upper - first.estimate, second.estimate - second.lower)
    error = np.hypot(first.standard_error, second.standard_error)
    return Interval(value, error, value - below, value + above)


def _ratio(first: Interval, second: Interval) -> Interval:
    """The same on the logarithms."""
    logs = (
        Interval(
            np.log(a.estimate), a.standard_error / a.estimate, np.log(a.lower), np.log(a.upper)
        )
        for a in (first, second)
    )
    value, (_, error, lower, upper) = first.estimate / second.estimate, _difference(*logs)
    return Interval(value, np.abs(value) * error, np.exp(lower), np.exp(upper))


def _contrast(first: _Arm, second: _Arm, level: float | None, method: str) -> list[Interval]:
    bounds = first.question.bounds
    ours, theirs = (arm.fit._interval_of(arm, bounds, level, method) for arm in (first, second))
    if first.fit is second.fit:
        quantities: list[tuple[Quantity, str]] = [
            (lambda *at: first(*at) - second(*at), "real"),
            (lambda *at: first(*at) / second(*at), "real" if bounds == "real" else "positive"),
        ]
        return [
            ours,
            theirs,
            *(first.fit._interval_of(*each, level, method) for each in quantities),
        ]
    contrasts = [_difference(ours, theirs), _ratio(ours, theirs)]
    if method != "likelihood" and level is not None:
        draws = _paired_draws(first, second, method)[2:]
        contrasts = [
            percentiles(f.estimate, d, level) for f, d in zip(contrasts, draws, strict=True)
        ]
    return [ours, theirs, *contrasts]


def _other_arm(question: Question, first: _Arm, options: ScenarioOptions, profile: Profile) -> _Arm:
    """``versus`` is another fit, or the covariates in which the other side differs."""
    versus, model = options.versus, first.fit._model
    if not isinstance(versus, Uncertain):
        changed = parse_values(versus, "--versus")
        changed = {name: model.design.value(name, v, "--versus") for name, v in changed.items()}
        if unset := sorted(changed.keys() - profile.keys()):
            raise InputError(f"--versus gives {quote(unset)}. Give the other value in --profile.")
        return _Arm(question, first.fit, options, profile | changed)
    other = versus._model
    if other.states != model.states or (other.absorbing != model.absorbing).any():
        raise InputError(
            f"--versus: the fits must have the same states in the same order ({quote(model.states)}"
            f" and {quote(other.states)}), and the same absorbing states."
        )
    if not have_one_cycle(model, other):
        raise InputError(
            "--versus: the fits must have the same length of cycle, but their --cycle-length or "
            "the growth of their clocks differs. Fit both with one cycle."
        )
    if first.fit is not versus and getattr(versus, "data_hash", 0) == getattr(
        first.fit, "data_hash", 1
    ):
        notice("Both fits are of the same data, but the intervals take them to be independent.")
    shared = {name: v for name, v in first.cohort.profile.items() if name in other.design.variables}
    return _Arm(question, versus, options, shared)


def _rows(question: Question, arms: list[_Arm], options: ScenarioOptions) -> pd.DataFrame:
    import pandas as pd

    first, labels = arms[0], question.labels
    level, method = options.level, options.method
    if "time" in labels:
        labels = labels.assign(time=labels["time"] + (first.cohort.start or 0))
    if len(arms) == 2:
        labels = pd.DataFrame({"quantity": QUANTITIES}).merge(labels, "cross")
    if options.each_draw:
        if (count := held_draws(first.fit, method).count) * len(labels) > _MOST_ROWS:
            raise InputError(f"--each-draw would give over {_MOST_ROWS:,} rows. Ask for less.")
        parts = _paired_draws(first, arms[1], method) if arms[1:] else [first.over_draws(method)]
        draws = pd.DataFrame({"draw": np.arange(count) + 1}).merge(labels, "cross")
        return draws.assign(value=np.hstack(parts).ravel())
    intervals = (
        _contrast(first, arms[1], level, method)
        if arms[1:]
        else [first.fit._interval_of(first, question.bounds, level, method)]
    )
    if level is not None and first.fit._sized:
        intervals = _with_errors_from_states(intervals, arms, level)
    if any(np.isinf(part.estimate).any() for part in intervals[:2]):
        notice(f"Absorption is not certain, so some of these are infinite. Give {question.end}.")
    return labels.assign(**dict(zip(Interval._fields, np.hstack(intervals), strict=True)))


def _description(
    arms: list[_Arm], listed: Profile, versus: object, has_start: bool
) -> dict[str, Any]:
    """What a table is for, less the covariates that it has as columns."""
    first, cohort, scale = arms[0], arms[0].cohort, arms[0].fit._model.timescale
    fixed = {k: v for k, v in cohort.profile.items() if k not in listed}
    start = "each subject's own" if cohort.start is None else scale.describe(cohort.start)
    facts: dict[str, Any] = {"unit": scale.unit, "profile": fixed, "start": start}
    facts["who"] = (cohort if has_start else cohort.entering_in(None)).who
    if first.fit._model.frailty is not None:
        facts["effect"] = cohort.effect
    if cohort.path:
        facts["path"] = cohort.path
    if cohort.latent_class is not None:
        facts["latent_class"] = cohort.latent_class
    if scale.clock is not None and cohort.start is not None:
        facts["time_axis"] = scale.clock, scale.origin, scale.rate
    if cohort.population.subjects:
        facts["population"] = len(cohort.members)
        facts["averaged_over"] = cohort.population.description
    if arms[1:]:
        named = {} if isinstance(versus, Uncertain) else parse_values(versus, "--versus")
        theirs = {k: v for k, v in arms[1].cohort.profile.items() if k in named or k not in listed}
        facts["versus"] = theirs if arms[1].fit is first.fit else "the other fit"
    if has_start:
        facts["from_state"] = first.starting_states
        gap = np.ptp([list(arm.starting_states.values()) for arm in arms], axis=0)
        if gap.max() > 1e-6:
            facts["versus_from_state"] = arms[1].starting_states
    return facts


def answer(question: Question, fit: Uncertain, options: ScenarioOptions) -> pd.DataFrame:
    """The table, whose ``attrs`` say what it is for."""
    import pandas as pd

    common, frames = parse_values(options.profile, "--profile"), []
    for listed in listed_profiles(options.profiles, fit._model.design):
        if both := sorted(listed.keys() & common.keys()):
            raise InputError(f"Both --profile and --profiles give {quote(both)}. Keep one.")
        with kept_notices() as told:
            arms = [_Arm(question, fit, options, common | listed)]
        if options.versus is not None:
            with without_notices() as texts:
                arms.append(_other_arm(question, arms[0], options, common | listed))
            for text in (text for text in texts if text not in told):
                notice(f"For the side of --versus: {text}")
        about = _description(arms, listed, options.versus, question.has_start)
        if "versus_from_state" in about:
            notice(
                "The two sides start in different shares of the states, which is part of their "
                "contrast and is taken as known. To start them alike, give --from-state."
            )
        with np.errstate(invalid="ignore", divide="ignore"):
            frame = _rows(question, arms, options)
        for place, (name, value) in enumerate(listed.items()):
            shown = int(value) if isinstance(value, float) and value.is_integer() else value
            frame.insert(place, f"{name} (covariate)" if name in frame else name, shown)
        frames.append((frame, about))
    table = pd.concat([frame for frame, _ in frames], ignore_index=True)
    table.attrs = {k: v for k, v in frames[0][1].items() if all(f.get(k) == v for _, f in frames)}
    if question.has_start and "from_state" not in table.attrs:
        table.attrs.pop("versus_from_state", None)
    if not options.each_draw and fit._sized:
        table.attrs |= {"level": options.level, "method": options.method}
    return table
