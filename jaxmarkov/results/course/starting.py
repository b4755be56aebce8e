"""The starting cohort of every question: who starts, when, and in which states.

A profile always gives the covariates and the clocks at the start. Its subjects enter then, unless
the start is later than anyone entered the data, or their ``follow_up`` is above zero. They are then
the survivors of those who entered earlier, with the classes, random effects and substates of
survivors. With ``from_state`` they always enter at the start, in that state.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.maths.kernels.arrays import Tensor, shown
from jaxmarkov.maths.kernels.tracing import array_library, divide, is_tracer
from jaxmarkov.model.spec import Model
from jaxmarkov.model.timescale import FOLLOW_UP
from jaxmarkov.notation.named_values import parse_distribution, parse_values
from jaxmarkov.options.for_questions import StartOptions
from jaxmarkov.results.course.members import Members, Profile
from jaxmarkov.results.course.populations import ONE_SUBJECT, Population
from jaxmarkov.results.course.scenario import (
    MAX_HORIZON,
    checked_class,
    complete_profile,
    path_changes,
)

_LARGEST_EFFECT = 20


@dataclass(frozen=True, eq=False)
class StartingCohort:
    """Weighted members, and all that sets their distribution over the full state at any point.

    Attributes:
        states: (members or 1, states) at entry, or None for the model's own.
        lag: (members,) the cycles from entry to the start.
        effect: Everyone's random effect, or None for its distribution.
        like: Another cohort of the same members, or shares (members, states), whose recorded states
            this one has at the start. Within each state it keeps its own classes and so on.
        subjects: (members,) how many subjects' worth of data ``states`` rest on, if that counts.
        profile: The covariates that all members share at the start.
        path: Their later changes, by time.
    """

    model: Model
    members: Members
    lag: Tensor
    states: Tensor | None = None
    latent_class: int | None = None
    effect: float | None = None
    like: "StartingCohort | np.ndarray | None" = None
    subjects: np.ndarray | None = None
    profile: Profile = field(default_factory=dict)
    path: dict[int, Profile] = field(default_factory=dict)
    population: Population = ONE_SUBJECT

    @property
    def start(self) -> int | None:
        """The time, unless it differs between the members, as it may with cuts on a clock."""
        return None if np.ptp(self.members.start) else int(self.members.start[0])

    @property
    def longest_lag(self) -> int:
        """If JAX hides the lag, the longest that is allowed for."""
        if is_tracer(self.lag):
            return longest_traced_run(self.model)
        return int(self.lag.max())

    def take(self, chosen: slice) -> "StartingCohort":
        """Some of the members."""

        def of(values: Any) -> Any:
            return values if values is None or len(values) == 1 else values[chosen]

        like = self.like.take(chosen) if isinstance(self.like, StartingCohort) else of(self.like)
        members, states = self.members.take(chosen), of(self.states)
        return replace(self, members=members, lag=self.lag[chosen], states=states, like=like)

    def entering_in(self, states: Tensor, subjects: np.ndarray | None = None) -> "StartingCohort":
        """The same members if they entered at the start, in states (members or 1, states)."""
        lag = np.zeros(len(self.members), int)
        return replace(self, states=states, lag=lag, like=None, subjects=subjects)

    def since_entry(self, lag: Tensor, *, is_typical: bool = False) -> "StartingCohort":
        """The survivors of those who entered so many cycles ago, in the states that such had.

        A ``typical`` subject's states are those of all first rows.
        """
        covered, states, lag = self.model.coverage, None, lag + np.zeros(len(self.members), int)
        is_typical = is_typical and not is_tracer(lag) and not lag.any()
        if (self.members.durations > 1).any() and (is_tracer(lag) or lag.any()):
            raise InputError(
                f"These subjects are the survivors of earlier entrants, so the model sets their "
                f"{STATE_TIME}. Leave it out of --profile, or give a --from-state."
            )
        if covered is not None and covered.first_states is not None and not is_typical:
            design = self.model.standardised(self.members.design_at(-lag[None])[0])
            states = covered.states_at_entry(design, self.values(-lag))
        return replace(self, lag=lag, states=states, subjects=None)

    def values(self, cycles: Tensor = 0) -> dict[str, Tensor]:
        """Each variable (members,) so many cycles after the start."""
        at = (cycles + np.zeros(len(self.members), int))[None]
        return {name: reading[0] for name, reading in self.members.at(at).items()}

    def class_shares(self, points: Tensor, design: Tensor) -> Tensor:
        """As ``Model.class_shares``, unless everyone is in one latent class."""
        shares = self.model.class_shares(points, design)
        if self.latent_class is None:
            return shares
        return 0 * shares + np.eye(self.model.classes)[self.latent_class - 1]

    def with_other_states(self) -> Iterator["StartingCohort"]:
        """Copies whose changes in any linear figure have, as their squares' sum, the variance that
        it owes to the sampling of ``states``."""
        if self.subjects is not None and self.states is not None:
            for state, only in enumerate(np.eye(len(self.model.states))):
                step = np.sqrt(self.states[:, state] / np.maximum(self.subjects, 1))[:, None]
                yield replace(self, states=self.states + step * (only - self.states))

    @property
    def who(self) -> str:
        """In words."""
        if not self.lag.any():
            return "subjects who enter at the start"
        cycles = f"{self.lag.max():,}" if not np.ptp(self.lag) else f"up to {self.lag.max():,}"
        return f"the survivors of those who entered {cycles} {self.model.timescale.unit} earlier"


def longest_traced_run(model: Model) -> int:
    """The cycles that are allowed for where JAX hides how many are needed."""
    return min(50 * (model.coverage.follow_up if model.coverage else 1) + 2000, MAX_HORIZON)


def _whole(cycles: Tensor) -> Tensor:
    """The nearest whole numbers, as in ``Timescale.time_of``."""
    return array_library(cycles).floor(cycles + 0.5 + 1e-9).astype(int)


def _start_on_clock(model: Model, given: Profile, start: int) -> tuple[Tensor, Profile]:
    """Where times are on a clock, either of the two gives the other."""
    scale, clocks = model.timescale, {}
    assert scale.clock is not None
    if start and scale.clock not in given:
        return start, {scale.clock: scale.origin + scale.rate * start}
    usual = model.design.typical[scale.clock]
    if scale.is_calendar:
        usual = clocks[scale.clock] = scale.origin + scale.rate * model.earliest
    value = shown(given.get(scale.clock, usual))
    time = _whole(array_library(value).asarray((value - scale.origin) / scale.rate))
    if start and is_tracer(time):
        raise InputError(
            f"--start cannot be checked: {scale.clock} sets the start time, and jit or vmap hides "
            "its value. Give only --profile."
        )
    if start and (time != start).any():
        raise InputError(
            f"--start {start} is {scale.describe(start)}, but --profile has "
            f"{scale.clock}={np.ravel(value)[np.argmax(time != start)]:g}. They are one clock, so "
            "give only --profile."
        )
    return time, clocks


def _start_and_clocks(model: Model, given: Profile, start: int | None) -> tuple[Tensor, Profile]:
    """The time to start from, and the readings of the clocks that follow from it."""
    time, clocks = start or 0, Profile()
    if model.timescale.clock is not None:
        time, clocks = _start_on_clock(model, given, time)
    elif FOLLOW_UP in model.design.clocks:
        entry = model.coverage.entry_times[0] if model.coverage else 0
        clocks[FOLLOW_UP] = model.design.clocks[FOLLOW_UP] * max(time - entry, 0)
    if model.cuts and not is_tracer(time) and np.min(time) < model.earliest:
        notice(
            f"These figures start at time {np.min(time)}, but the data begin at {model.earliest}, "
            f"so the first interval is extended backwards. Consider --start {model.earliest}, or "
            f"start = {model.earliest} in a plan."
        )
    return time, clocks


def _path(model: Model, given: object, start: Tensor, *, traced: bool) -> dict[int, Profile]:
    if is_tracer(start):
        if path_changes(given, 0):
            clock = model.timescale.clock
            raise InputError(
                f"The changes in --path cannot be placed: {clock} sets the start time, and jit or "
                f"vmap hides its value. Give {clock} as a plain number, or use jax.grad without "
                "jit and vmap."
            )
        return {}
    changes = path_changes(given, latest := int(np.max(start)))
    for time in changes:
        if time < latest and model.timescale.clock is not None:
            notice(
                f"Times in --path count cycles on the clock {model.timescale.clock}, where "
                f"these figures start at time {latest}. The change at time {time} therefore "
                "holds from their start."
            )
    return {
        time: {
            name: model.design.value(name, v, "--path", traced=traced) for name, v in change.items()
        }
        for time, change in changes.items()
    }


def _cycles_since_entry(cohort: StartingCohort) -> Tensor:
    model, members = cohort.model, cohort.members
    if model.coverage is None:
        return 0
    if FOLLOW_UP in model.design.clocks:
        reading = shown(cohort.values()[FOLLOW_UP])
        lag = _whole(divide(reading, model.design.clocks[FOLLOW_UP]))
    else:
        lag = members.start - model.coverage.entry_times[-1] if not model.timescale.clock else 0
    return array_library(lag).clip(lag, 0, MAX_HORIZON)


def _with_class_and_effect(cohort: StartingCohort, options: StartOptions) -> StartingCohort:
    model, effect, chosen = cohort.model, options.effect, options.latent_class
    if effect is not None and model.frailty is None:
        notice("The model has no random effect on its moves, so --effect has no effect.")
    elif effect is not None and not abs(effect) <= _LARGEST_EFFECT:
        raise InputError(f"--effect is {effect}. Give log odds within {_LARGEST_EFFECT} of 0.")
    if checked_class(chosen, model.classes) and model.classes == 1:
        notice("The model has no latent classes, so --latent-class has no effect.")
    return replace(cohort, effect=effect, latent_class=chosen)


def _require_whole_stays(given: Profile, path: dict[int, Profile]) -> None:
    if any(STATE_TIME in change for change in path.values()):
        raise InputError(f"{STATE_TIME} follows the moves, so --path cannot change it. Drop that.")
    if given.get(STATE_TIME, 1) % 1:
        raise InputError(f"--profile: {STATE_TIME} counts cycles. Give a whole number.")


def starting_cohort(
    model: Model,
    options: StartOptions,
    population: Population = ONE_SUBJECT,
    *,
    traced: bool = False,
) -> StartingCohort:
    """From the keywords of a measure, with notices about what they leave open.

    Args:
        population: The subjects, where there are several. The profile overrides their covariates.
        traced: Whether JAX may trace the numbers of the profile and the path.
    """
    design = model.design
    given = {
        name: design.value(name, value, "--profile", traced=traced)
        for name, value in parse_values(options.profile, "--profile").items()
    }
    per_member = {
        k: v for k, v in population.values.items() if k in design.variables and k not in given
    }
    start, clocks = _start_and_clocks(model, per_member | given, options.start)
    path = _path(model, options.path, start, traced=traced)
    if design.has_state_time:
        _require_whole_stays(given, path)
    for time in [time for time in path if time <= np.min(start)]:
        given |= path.pop(time)
    per_member = {name: values for name, values in per_member.items() if name not in given}
    stand_ins = {name: design.typical[name] for name in per_member}
    profile = complete_profile(model, clocks | stand_ins | given, traced=traced)
    members = Members.of(design, profile | per_member, path, start, population.shares)
    shared = {name: value for name, value in profile.items() if name not in per_member}
    no_lag = np.zeros(len(members), int)
    cohort = StartingCohort(
        model, members, no_lag, profile=shared, path=path, population=population
    )
    cohort = _with_class_and_effect(cohort, options)
    if (origin := options.from_state) is not None:
        return cohort.entering_in(parse_distribution(origin, model.states, "--from-state")[None])
    return cohort.since_entry(_cycles_since_entry(cohort), is_typical=not (given or per_member))
