"""From a measure to its table: for several profiles, as a contrast, standardised, or by draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.encodings import text_encoding
from jaxmarkov.data.labels import quote
from jaxmarkov.errors import InputError, kept_notices, notice, without_notices
from jaxmarkov.fitting.draws import Draws
from jaxmarkov.fitting.estimate import Interval, percentiles
from jaxmarkov.results.course import Course, expected
from jaxmarkov.results.extrapolation import note_extreme_subjects
from jaxmarkov.results.profiles import Profile, listed_profiles, population_of
from jaxmarkov.results.scenario import Scenario, ScenarioOptions
from jaxmarkov.results.uncertain import Quantity, Uncertain

if TYPE_CHECKING:
    import pandas as pd

QUANTITIES = ("profile", "versus", "difference", "ratio")
_MOST_ROWS = 50_000_000


@dataclass(frozen=True)
class Question:
    """A measure.

    Attributes:
        scenario: Sets up one subject of a fit, with the notices about that subject.
        compute: The part that is averaged over a population, from a course and its points.
        finish: What follows the average, such as the division that makes a hazard.
        labels: A row for each value.
        bounds: ``"probability"``, ``"positive"`` or ``"real"``.
        has_start: Whether the answer depends on the starting states.
        note: Gives the notices about all the subjects with their shares, at the estimate.
        end: What makes a total finite.
    """

    scenario: Callable[[Uncertain, ScenarioOptions], Scenario]
    compute: Callable[[Course, np.ndarray], np.ndarray]
    labels: pd.DataFrame
    bounds: str
    finish: Callable[[np.ndarray], np.ndarray] = np.asarray
    has_start: bool = True
    note: Callable[[list[tuple[Scenario, float]], np.ndarray], None] | None = None
    end: str = "a horizon"


class _Arm:
    """One side of a question: a fit, and the subjects over whom its answer is averaged."""

    def __init__(self, question: Question, fit: Uncertain, options: Any, profile: Profile) -> None:
        source, settings = options.get("population"), getattr(fit, "settings", {})
        with text_encoding(options.get("encoding")):
            (first, share), *others = population_of(source, fit._model.design, settings, profile)
        self.scenario = question.scenario(fit, options | {"profile": first | profile})
        with without_notices():
            self.members = [(self.scenario, share)] + [
                (question.scenario(fit, options | {"profile": own | profile}), share)
                for own, share in others
            ]
        note_extreme_subjects(scenarios := [scenario for scenario, _ in self.members])
        if question.note is not None:
            question.note(self.members, fit._estimate.point)
        # With cuts on a clock, subjects start at different times on it.
        self.start = self.scenario.start if len({s.start for s in scenarios}) == 1 else None
        self.question, self.fit, self._values = question, fit, dict[bytes, np.ndarray]()
        self.profile = {k: v for k, v in self.scenario.profile.items() if k not in first}

    @cached_property
    def starting_states(self) -> dict[str, float]:
        point = self.fit._estimate.point[None]
        shares = sum(share * s.by_state(s.averaged(s.initial, point)) for s, share in self.members)
        return dict(zip(self.fit._model.states, np.ravel(shares).tolist(), strict=True))

    def __call__(self, points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """(points, rows). A contrast asks for the same points several times."""
        if (key := points.tobytes() + cuts.tobytes()) not in self._values:
            total: Any = sum(
                share * expected(self.question.compute, scenario, points, cuts)
                for scenario, share in self.members
            )
            self._values[key] = self.question.finish(total).reshape(len(points), -1)
        return self._values[key]

    def over_draws(self, method: str | None) -> np.ndarray:
        return self.fit._over_draws(self, held_draws(self.fit, method))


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
    ours, theirs = (arm.fit._spread(arm, bounds, level, method) for arm in (first, second))
    if first.fit is second.fit:
        quantities: list[tuple[Quantity, str]] = [
            (lambda *at: first(*at) - second(*at), "real"),
            (lambda *at: first(*at) / second(*at), "real" if bounds == "real" else "positive"),
        ]
        return [ours, theirs, *(first.fit._spread(*each, level, method) for each in quantities)]
    found = [_difference(ours, theirs), _ratio(ours, theirs)]
    if method != "likelihood" and level is not None:
        draws = _paired_draws(first, second, method)[2:]
        found = [percentiles(f.estimate, d, level) for f, d in zip(found, draws, strict=True)]
    return [ours, theirs, *found]


def _other_arm(question: Question, first: _Arm, options: Any, profile: Profile) -> _Arm:
    """``versus`` is another fit, or the covariates in which the other side differs."""
    versus, model = options["versus"], first.fit._model
    if not isinstance(versus, Uncertain):
        changed = parse_values(versus, "--versus")
        changed = {name: model.design.value(name, v, "--versus") for name, v in changed.items()}
        if unset := sorted(changed.keys() - profile.keys()):
            raise InputError(f"--versus gives {quote(unset)}. Give the other value in --profile.")
        return _Arm(question, first.fit, options, profile | changed)
    other = versus._model
    lengths = {model.timescale.cycle, other.timescale.cycle} - {None}
    if (
        other.states != model.states
        or (other.absorbing != model.absorbing).any()
        or len(lengths) > 1
    ):
        raise InputError(
            f"--versus: the fits must have the same states in the same order ({quote(model.states)}"
            f" and {quote(other.states)}), the same absorbing states and the same length of cycle."
        )
    if first.fit is not versus and getattr(versus, "data_hash", 0) == getattr(
        first.fit, "data_hash", 1
    ):
        notice("Both fits are of the same data, but the intervals take them to be independent.")
    shared = {name: v for name, v in first.profile.items() if name in other.design.variables}
    return _Arm(question, versus, options, shared)


def _rows(question: Question, arms: list[_Arm], options: Any) -> pd.DataFrame:
    import pandas as pd

    first, labels = arms[0], question.labels
    level, method = options.get("level", 0.95), options.get("method", "likelihood")
    if "time" in labels:
        labels = labels.assign(time=labels["time"] + (first.start or 0))
    if len(arms) == 2:
        labels = pd.DataFrame({"quantity": QUANTITIES}).merge(labels, "cross")
    if options.get("each_draw"):
        if (count := held_draws(first.fit, method).count) * len(labels) > _MOST_ROWS:
            raise InputError(f"--each-draw would give over {_MOST_ROWS:,} rows. Ask for less.")
        parts = _paired_draws(first, arms[1], method) if arms[1:] else [first.over_draws(method)]
        draws = pd.DataFrame({"draw": np.arange(count) + 1}).merge(labels, "cross")
        return draws.assign(value=np.hstack(parts).ravel())
    found = (
        _contrast(first, arms[1], level, method)
        if arms[1:]
        else [first.fit._spread(first, question.bounds, level, method)]
    )
    if any(np.isinf(part.estimate).any() for part in found[:2]):
        notice(f"Absorption is not certain, so some of these are infinite. Give {question.end}.")
    return labels.assign(**dict(zip(Interval._fields, np.hstack(found), strict=True)))


def _description(arms: list[_Arm], listed: Profile, versus: Any, has_start: bool) -> dict[str, Any]:
    """What a table is for, less the covariates that it has as columns."""
    first, scale = arms[0], arms[0].fit._model.timescale
    fixed = {k: v for k, v in first.profile.items() if k not in listed}
    start = "each subject's own" if first.start is None else scale.describe(first.start)
    facts: dict[str, Any] = {"unit": scale.unit, "profile": fixed, "start": start}
    if first.fit._model.random is not None:
        facts["effect"] = first.scenario.effect
    if first.scenario.path:
        facts["path"] = first.scenario.path
    if first.scenario.latent_class is not None:
        facts["latent_class"] = first.scenario.latent_class
    if scale.clock is not None and first.start is not None:
        facts["time_axis"] = scale.clock, scale.origin, scale.rate
    if len(first.members) > 1:
        facts["population"] = len(first.members)
    if arms[1:]:
        named = {} if isinstance(versus, Uncertain) else parse_values(versus, "--versus")
        theirs = {k: v for k, v in arms[1].profile.items() if k in named or k not in listed}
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

    common, frames = parse_values(options.get("profile"), "--profile"), []
    for listed in listed_profiles(options.get("profiles"), fit._model.design):
        if both := sorted(listed.keys() & common.keys()):
            raise InputError(f"Both --profile and --profiles give {quote(both)}. Keep one.")
        with kept_notices() as told:
            arms = [_Arm(question, fit, options, common | listed)]
        if options.get("versus") is not None:
            with without_notices() as texts:
                arms.append(_other_arm(question, arms[0], options, common | listed))
            for text in (text for text in texts if text not in told):
                notice(f"For the side of --versus: {text}")
        about = _description(arms, listed, options.get("versus"), question.has_start)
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
    if not options.get("each_draw") and fit._sized:
        table.attrs |= {"level": 0.95, "method": "likelihood"}
        table.attrs |= {key: options.get(key) for key in options.keys() & {"level", "method"}}
    return table
