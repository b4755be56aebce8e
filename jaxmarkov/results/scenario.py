"""Whose future is asked for: a covariate path, a start time and a starting state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self, TypedDict

import numpy as np

from jaxmarkov.data.clocks import FOLLOW_UP
from jaxmarkov.data.cycles import MAX_CYCLES
from jaxmarkov.data.distributions import parse_distribution, parse_values
from jaxmarkov.data.record_options import entries
from jaxmarkov.errors import InputError, notice
from jaxmarkov.kernels.arrays import Tensor, is_traced, namespace, scan
from jaxmarkov.kernels.logs import log_sum
from jaxmarkov.kernels.measures import propagate
from jaxmarkov.model.coverage import shares_at
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.effort import whole_option

MAX_HORIZON = 100_000

# Without a horizon the clocks run for this many cycles, doubled while anyone is left, up to a
# multiple of the follow-up.
FIRST_STEPS = 64
_LONGEST_CLOCK = 50
_LARGEST_EFFECT = 20


class ScenarioOptions(TypedDict, total=False):
    """The keywords of every measure.

    Attributes:
        profile: Covariates, as ``{"age": 60}``. One left out takes its mean or commonest value.
        profiles: Several, as a list or a frame, or as a grid: ``{"age": [50, 60], "arm": [0, 1]}``.
        versus: The covariates of the other side of a contrast, or an independent fit. The rows
            then gain a ``quantity``: ``profile``, ``versus``, ``difference`` or ``ratio``.
        population: A file or frame of subjects, over whose first rows the measure is averaged.
            ``profile`` overrides the covariates that it names.
        encoding: That of a text file given as ``population``.
        each_draw: Give the ``value`` for each of the fit's draws, in place of an interval.
        path: Later changes to them, by time: ``{24: {"treated": 1}}``.
        start: The time to start from; by default 0.
        from_state: A state, or a distribution ``{"well": 0.8, "ill": 0.2}``. By default the
            subjects' first states, the estimated initial distribution, or a table's first state.
        latent_class: One latent class, from 1. By default, their mixture.
        effect: One value of the random effect, in log odds. By default, the average over it.
        level: The confidence level; by default 0.95. None skips the intervals.
        method: ``"likelihood"`` (default), ``"bootstrap"`` or ``"posterior"``.
    """

    profile: Any
    profiles: Any
    versus: Any
    population: Any
    encoding: str | None
    each_draw: bool
    path: Any
    start: int
    from_state: Any
    latent_class: int | None
    effect: float | None
    level: float | None
    method: str


def checked_horizon(horizon: int) -> int:
    """The horizon, once it is known to be whole and within the limit."""
    if whole_option("--horizon", horizon, 0) > MAX_HORIZON:
        raise InputError(
            f"--horizon is {horizon:,}, over the limit of {MAX_HORIZON:,} cycles. Give a shorter "
            "one, or none for totals that run for ever."
        )
    return int(horizon)


def complete_profile(
    model: Model, profile: Any, flag: str = "--profile", *, traced: bool = False
) -> dict[str, Any]:
    """A value for every covariate, with a notice about those that were not given."""
    design = model.design
    given = {
        name: design.value(name, value, flag, traced=traced)
        for name, value in parse_values(profile, flag).items()
    }
    if assumed := {name: design.typical[name] for name in design.variables if name not in given}:
        notice(
            f"No value was given with {flag}, so the figures are for {describe_profile(assumed)}."
        )
    return assumed | given


def describe_profile(profile: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in profile.items()
    )


def below_floor(model: Model, matrices: Tensor) -> Tensor:
    """The probabilities of a chain that are negative, or less than the model allows."""
    is_plain = model.classes == 1 and model.substeps == 1 and model.design.background is None
    return ~(matrices >= (model.transitions.base if is_plain else 0) - 1e-12)


def first_invalid(model: Model, matrices: np.ndarray) -> tuple[int, str] | None:
    """A profile and a state at which a chain's moves add up to more than 1, if there is any."""
    invalid = np.argwhere(below_floor(model, matrices))
    return (invalid[0, 1], model.states[model.state_of[invalid[0, 2]]]) if len(invalid) else None


def invalid_profile(profile: str, state: str) -> InputError:
    return InputError(
        f'At {profile}, the moves out of "{state}" add up to more than 1 under the scaled link. '
        "Stay within the observed covariates, or fit with --link logit."
    )


def require_stochastic(model: Model, matrices: np.ndarray, profiles: list[dict[str, Any]]) -> None:
    """Refuse a profile at which the scaled link's moves add up to more than 1."""
    if (place := first_invalid(model, matrices)) is not None:
        raise invalid_profile(describe_profile(profiles[place[0]]), place[1])


def path_changes(path: object, start: int) -> dict[int, dict[str, Any]]:
    """The covariates that change at each time, in the order of the times."""
    changes: dict[int, dict[str, Any]] = {}
    written = () if isinstance(path, Mapping) else [e.partition(":")[::2] for e in entries(path)]
    for text, change in path.items() if isinstance(path, Mapping) else written:
        try:
            time = int(str(text))
        except ValueError:
            time = None
        if time is None or not (values := parse_values(change, "--path")):
            raise InputError("--path: give a whole time and its changes, as in 24:treated=1.")
        if time > start + MAX_HORIZON:
            raise InputError(
                f"--path: time {time:,} is more than {MAX_HORIZON:,} cycles after the start. "
                "Give an earlier one."
            )
        if repeated := sorted(changes.setdefault(time, {}).keys() & values.keys()):
            raise InputError(f'--path gives "{repeated[0]}" twice at time {time}. Keep one value.')
        changes[time] |= values
    return dict(sorted(changes.items()))


def checked_class(latent_class: int | None, classes: int) -> int | None:
    """The number of a latent class that the model has, or None for their mixture."""
    if latent_class is not None and whole_option("--latent-class", latent_class, 1) > classes:
        raise InputError(
            f"--latent-class is {latent_class}, and the model has {classes}. Give a lower number."
        )
    return latent_class


def start_and_clocks(
    model: Model, profile: dict[str, Any], start: int | None
) -> tuple[int, dict[str, float]]:
    """The time to start from, and the clocks that follow from it. Either gives the other."""
    scale, clocks = model.timescale, {}
    start = None if start is None else whole_option("--start", start, 0)
    if scale.clock is not None and (scale.clock in profile or not start):
        usual = model.design.typical[scale.clock]
        if scale.is_calendar:
            usual = clocks[scale.clock] = scale.origin + scale.rate * model.earliest
        value = profile.get(scale.clock, usual)
        time = scale.time_of(model.design.value(scale.clock, value, "--profile"))
        if start and start != time:
            raise InputError(
                f"--start {start} is {scale.describe(start)}, but --profile has "
                f"{scale.clock}={value}. They are one clock, so give only --profile."
            )
        start = time
    elif scale.clock is not None and start:
        clocks[scale.clock] = scale.origin + scale.rate * start
    if FOLLOW_UP in model.design.clocks and scale.clock is None:
        clocks[FOLLOW_UP] = model.design.clocks[FOLLOW_UP] * (start or 0)
    if (start or 0) < model.earliest and model.cuts:
        notice(
            f"These figures start at time {start or 0}, but the data begin at {model.earliest}, so "
            f"the first interval is extended backwards. Consider --start {model.earliest}, or "
            f"start = {model.earliest} in a plan."
        )
    return start or 0, clocks


def covariates_from(
    model: Model,
    options: ScenarioOptions,
    start: int,
    clocks: dict[str, float],
    *,
    traced: bool = False,
) -> tuple[dict[str, Any], dict[int, dict[str, Any]], bool]:
    """The covariates at the start, their later changes, and whether none was given at the start."""
    if unknown := sorted(options.keys() - ScenarioOptions.__optional_keys__):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    opening = parse_values(options.get("profile"), "--profile")
    given = path_changes(options.get("path"), start)
    for time in (time for time in given if time <= start):
        opening |= given[time]
        if time < start and model.timescale.clock is not None:
            notice(
                f"Times in --path count cycles on the clock {model.timescale.clock}, where "
                f"these figures start at time {start}. The change at time {time} therefore "
                "holds from their start."
            )
    read = partial(model.design.value, place="--path", traced=traced)
    path = {
        time: {name: read(name, value) for name, value in change.items()}
        for time, change in given.items()
        if time > start
    }
    return complete_profile(model, clocks | opening, traced=traced), path, not opening


def change_times(model: Model, path: Mapping[int, Any], start: int, steps: int) -> np.ndarray:
    """The start and each later time at which the design changes, if clocks run for some steps."""
    times = np.array([start, *path])
    return np.union1d(times, start + np.arange(steps + 1)) if model.design.ticking else times


def design_along(
    model: Model,
    profile: dict[str, Any],
    path: dict[int, dict[str, Any]],
    times: np.ndarray,
    until: Tensor | None = None,
    *,
    traced: bool = False,
) -> np.ndarray:
    """(times, terms) from a profile at the first time. The clocks stand still after ``until``."""
    stage_starts, profiles = [int(times[0]), *path], [profile]
    for earlier, time in pairwise(stage_starts):
        profiles.append(model.design.later(profiles[-1], time - earlier) | path[time])
    stage = np.searchsorted(stage_starts, times, "right") - 1
    if until is not None:
        times = namespace(until).minimum(times, until)
    cycles = namespace(times).maximum(times - np.array(stage_starts)[stage], 0)
    return model.design.encode(profiles, later=(stage, cycles), traced=traced)


def longest_run(model: Model) -> int:
    """The cycles after which the clocks are run no further, even if someone is left."""
    return _LONGEST_CLOCK * (model.coverage.follow_up if model.coverage else 1) + 2000


def may_run_longer(model: Model, steps: int) -> bool:
    """Whether clocks that have run for so many steps may run for twice as many."""
    return steps < longest_run(model) and 2 * steps <= MAX_HORIZON


@dataclass(frozen=True, eq=False)
class Scenario:
    """A subject's covariates through time, and where the subject starts.

    Attributes:
        profile: The covariates at the start.
        path: The later changes to them, by time. A clock runs on from its latest value.
        design: (profiles, terms) in the order in which they hold.
        changes: (profiles - 1,) when each later one takes over. A clock makes that every cycle.
        distribution: Over the states at the start, or None for the model's own.
        lead: The scenario that brings the model's own distribution from entry to the start.
        lag: The cycles from entry to the start.
        effect: The subject's random effect, or None for the population's.
    """

    model: Model
    profile: dict[str, Any]
    path: dict[int, dict[str, Any]]
    start: int
    design: np.ndarray
    changes: np.ndarray
    distribution: np.ndarray | None = None
    latent_class: int | None = None
    lead: "Scenario | None" = None
    effect: float | None = None
    lag: Tensor = 0

    @classmethod
    def following(
        cls,
        model: Model,
        profile: dict[str, Any],
        path: dict[int, dict[str, Any]],
        start: int,
        steps: int,
    ) -> "Scenario":
        """With the clocks running for so many steps, after which they stand still."""
        times = change_times(model, path, start, steps)
        return cls(
            model, profile, path, start, design_along(model, profile, path, times), times[1:]
        )

    @classmethod
    def of(
        cls, model: Model, point: np.ndarray, options: ScenarioOptions, horizon: int | None = 1
    ) -> "Scenario":
        """From the keywords of a measure, with notices about what they leave open."""
        opening = parse_values(options.get("profile"), "--profile")
        start, clocks = start_and_clocks(model, opening, options.get("start"))
        profile, path, is_typical = covariates_from(model, options, start, clocks)
        scenario = cls.following(model, profile, path, start, 0).lasting(point, horizon)
        scenario._check(point)
        return scenario._starting_as_asked(options, is_typical)

    def _starting_as_asked(self, options: ScenarioOptions, is_typical: bool) -> Self:
        """With the random effect, the latent class and the first states of a measure's keywords."""
        model, scenario = self.model, self
        if (effect := options.get("effect")) is not None:
            if model.random is None:
                notice("The model has no random effect, so --effect has no effect.")
            elif not abs(effect) <= _LARGEST_EFFECT:
                raise InputError(
                    f"--effect is {effect}. Give log odds within {_LARGEST_EFFECT} of 0."
                )
            scenario = replace(scenario, effect=effect)
        origin, chosen = options.get("from_state"), options.get("latent_class")
        if checked_class(chosen, model.classes) and model.classes == 1:
            notice("The model has no latent classes, so --latent-class has no effect.")
        if origin is not None:
            states = parse_distribution(origin, model.states, "--from-state")
            return replace(scenario, distribution=states, latent_class=chosen)
        return replace(scenario, latent_class=chosen).from_entry(is_typical=is_typical)

    def lasting(self, point: np.ndarray, horizon: int | None) -> "Scenario":
        """With the clocks running to the horizon or, without one, until next to nobody is left."""
        if not self.model.design.ticking:
            return self
        run = partial(self.following, self.model, self.profile, self.path, self.start)
        scenario = run(FIRST_STEPS if horizon is None else horizon)
        while horizon is None and scenario._has_survivors(point):
            scenario = run(2 * len(scenario.changes))
        return scenario

    def from_entry(self, *, is_typical: bool = False, earliest: bool = False) -> Self:
        """With the states of those who entered the data and are still alive at the start.

        They enter as late as anyone did or, if ``earliest``, as early. A ``typical`` subject's
        states are those of all first rows, and any other's depend on the covariates.
        """
        model, covered = self.model, self.model.coverage
        if covered is None:
            return self
        lead, lag = self._lead(earliest)
        enters_now, states = not is_traced(lag) and lag == 0, None
        if covered.first_states is not None and not (is_typical and enters_now):
            states = shares_at(covered.first_states, model.standardised(lead.design[:1]))[0]
        if enters_now:
            return replace(self, distribution=states)
        lead = replace(lead, distribution=states, latent_class=self.latent_class)
        return replace(self, lead=lead, lag=lag)

    def _cycles_since_entry(self, earliest: bool) -> int:
        model, covered, end = self.model, self.model.coverage, 0 if earliest else -1
        assert covered is not None
        lags = [self.start - covered.entry_times[end]] * (not earliest or bool(model.cuts))
        for name, values in covered.at_entry.items():
            lags.append(round((self.profile[name] - values[end]) / model.design.clocks[name]))
        return min(max([0, *lags]), MAX_HORIZON)

    def _lead(self, earliest: bool) -> tuple["Scenario", Tensor]:
        """The scenario from entry to the start, and the cycles between the two."""
        lag = self._cycles_since_entry(earliest)
        entering = self.model.design.later(self.profile, -lag)
        return self.following(self.model, entering, {}, self.start - lag, lag), lag

    def _has_survivors(self, point: np.ndarray) -> bool:
        """Whether running the clocks for longer could still change a total."""
        return may_run_longer(self.model, len(self.changes)) and self._anyone_alive(point)[-1]

    def _anyone_alive(self, point: Tensor) -> Tensor:
        """(changes + 1,) whether more than next to nobody is left after each number of steps."""
        effect = self.model.random
        points = point[None] if effect is None else effect.at_node(point, np.array([[-3], [3]]))
        schedule = self.schedule(len(self.changes), np.array([self.model.cuts], int))[:, 0]
        xp, living = namespace(point), ~self.model.absorbing[self.model.state_of]
        start = xp.asarray(living / living.sum())
        alive = [propagate(start, own, schedule) @ living for own in self.matrices(points)]
        return (xp.stack(alive) > 1e-12).any(0)

    def _check(self, point: np.ndarray) -> None:
        chain, times = self.model.chain(point, self.design), np.r_[self.start, self.changes]
        if (place := first_invalid(self.model, chain)) is not None:
            later = f", {times[place[0]] - self.start} cycles on" * bool(place[0])
            raise invalid_profile(describe_profile(self.profile) + later, place[1])
        for time in self.path if not self.model.design.ticking else ():
            stage = int(np.searchsorted(times, time))
            if (chain[:, stage] == chain[:, stage - 1]).all():
                notice(f"The change at time {time} in --path alters no transition probability.")

    def matrices(self, points: np.ndarray) -> np.ndarray:
        """(points, intervals x profiles, states, states), where the states are the chain's."""
        chains = self.model.chain(points, self.design)
        return chains.reshape(len(points), -1, *chains.shape[-2:])

    def _survivors(self, lead: "Scenario", points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states at the start of those who are still alive, and the log of their share."""
        xp, living = namespace(points), ~self.model.absorbing[self.model.state_of]
        cuts = np.tile(np.array(self.model.cuts, int), (len(points), 1))
        matrices, steps = lead.matrices(points), self.start - lead.start

        def advance(carry: tuple[Tensor, Tensor], step: tuple[Tensor, ...]) -> tuple[Any, tuple]:
            (now, logs), (which, is_taken) = carry, step
            after = xp.einsum("pi,pij->pj", now, matrices[np.arange(len(points)), which])
            now = xp.where(is_taken, after * living, now)
            alive = now.sum(1)
            return (now / alive[:, None], logs + xp.log(alive)), ()

        # A traced lag leaves the later steps idle.
        inputs = lead.schedule(steps, cuts), np.arange(steps) < self.lag
        return scan(advance, (lead.initial(points), xp.zeros(len(points))), inputs)[0]

    def averaged(
        self, compute: Callable[[np.ndarray], np.ndarray], points: np.ndarray
    ) -> np.ndarray:
        """The mean over any random effect of what is computed from points, on a first axis.

        The effect is normal at entry, so a later start has fewer of those whom it makes frail.
        """
        if (random := self.model.random) is None:
            return compute(points)
        if self.effect is not None:
            return compute(points + self.effect * random.direction(points.shape[1]))
        xp, (nodes, weights) = namespace(points), random.rule_for_measures
        shifted, logs = random.at_node(points, nodes[:, None, None]), np.log(weights)[:, None]
        if self.lead is not None:
            alive = self._survivors(self.lead, shifted.reshape(-1, points.shape[1]))[1]
            logs = logs + xp.nan_to_num(alive, nan=-np.inf).reshape(len(nodes), -1)
        shares = xp.exp(logs - log_sum(logs, 0))
        if is_traced(points):
            import jax

            return (jax.vmap(compute)(shifted).T * shares.T).sum(-1).T  # type: ignore[no-any-return]
        weighted = zip(shifted, shares, strict=True)
        return np.transpose(sum(np.where(w > 0, compute(own).T, 0) * w for own, w in weighted))

    def initial(self, points: np.ndarray, distribution: np.ndarray | None = None) -> np.ndarray:
        """(points, states of the chain). A state with substates is entered at the first."""
        model, first = self.model, self.design[:1]
        if distribution is None and self.lead is not None:
            return self._survivors(self.lead, points)[0]
        given = self.distribution if distribution is None else distribution
        shares = model.class_shares(points, first)[:, 0]
        if self.latent_class is not None:
            shares = 0 * shares + np.eye(model.classes)[self.latent_class - 1]
        states = (model.initial(points, first) if given is None else given) @ model.entering
        return namespace(points).asarray(shares[..., None] * states).reshape(len(points), -1)

    def schedule(self, steps: int, cuts: np.ndarray) -> np.ndarray:
        """(steps, points) which of its matrices each point uses at each step from the start."""
        times = self.start + np.arange(steps)[:, None]
        interval = (cuts[None] <= times[..., None]).sum(-1)
        return interval * len(self.design) + np.searchsorted(self.changes, times, "right")

    def steps_until_constant(self, cuts: np.ndarray) -> int:
        last = max(int(cuts.max(initial=0)), int(self.changes.max(initial=0)), self.start)
        if last - self.start > MAX_CYCLES:
            raise InputError(
                f"The last cut is more than {MAX_CYCLES:,} cycles after time {self.start}. Give a "
                f"later --start, such as {self.model.earliest}."
            )
        return last - self.start

    def by_state(self, values: np.ndarray) -> np.ndarray:
        """Add up the latent classes and the substates on the last axis."""
        of_state = self.model.state_of
        sums = [values[..., of_state == k].sum(-1) for k in range(of_state.max() + 1)]
        return namespace(values).stack(sums, -1)
