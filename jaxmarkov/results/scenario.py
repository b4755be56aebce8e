"""Whose future is asked for: a covariate path, a start time and a starting state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from jaxmarkov.data.distributions import parse_distribution, parse_values
from jaxmarkov.data.record_options import entries
from jaxmarkov.errors import InputError, notice
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.effort import whole_option

MAX_HORIZON = 100_000


class ScenarioOptions(TypedDict, total=False):
    """The keywords of every measure.

    Attributes:
        profile: Covariates, as ``{"age": 60}``. One left out takes its mean or commonest value.
        path: Later changes to them, by time: ``{24: {"treated": 1}}``.
        start: The time to start from; by default 0.
        from_state: A state, or a distribution ``{"well": 0.8, "ill": 0.2}``. By default the
            subjects' first states, the estimated initial distribution, or a table's first state.
        latent_class: One latent class, from 1. By default, their mixture.
        level: The confidence level; by default 0.95. None skips the intervals.
        method: ``"likelihood"`` (default), ``"bootstrap"`` or ``"posterior"``.
    """

    profile: Any
    path: Any
    start: int
    from_state: Any
    latent_class: int | None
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


def complete_profile(model: Model, profile: Any, flag: str = "--profile") -> dict[str, Any]:
    """A value for every covariate, with a notice about those that were not given."""
    design = model.design
    given = {name: design.value(name, v, flag) for name, v in parse_values(profile, flag).items()}
    if assumed := {name: design.typical[name] for name in design.variables if name not in given}:
        notice(
            f"No value was given with {flag}, so the figures are for {describe_profile(assumed)}."
        )
    return assumed | given


def describe_profile(profile: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in profile.items()
    )


def require_stochastic(model: Model, matrices: np.ndarray, profiles: list[dict[str, Any]]) -> None:
    """Refuse a profile at which the scaled link's moves add up to more than 1."""
    size = len(model.states)
    floor = np.tile(model.transitions.base, [matrices.shape[-1] // size] * 2) * (model.classes == 1)
    invalid = np.argwhere(~(matrices >= floor * (model.substeps == 1) - 1e-12))
    if len(invalid):
        _, which, row, _ = invalid[0]
        raise InputError(
            f"At {describe_profile(profiles[which])}, the moves out of "
            f'"{model.states[row % size]}" '
            "add up to more than 1 under the scaled link. Stay within the observed covariates, or "
            "fit with --link logit."
        )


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


@dataclass(frozen=True, eq=False)
class Scenario:
    """A subject's covariates through time, and where the subject starts.

    Attributes:
        design: (profiles, terms) in the order in which they hold.
        changes: (profiles - 1,) when each later one takes over.
        distribution: Over the states at the start, or None for the model's own.
    """

    model: Model
    design: np.ndarray
    changes: np.ndarray
    start: int
    distribution: np.ndarray | None
    latent_class: int | None

    @classmethod
    def of(cls, model: Model, point: np.ndarray, options: ScenarioOptions) -> "Scenario":
        if unknown := sorted(options.keys() - ScenarioOptions.__optional_keys__):
            raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
        start = whole_option("--start", options.get("start", 0), 0)
        if start < model.earliest and model.cuts:
            notice(
                f"These figures start at time {start}, but the data begin at {model.earliest}, so "
                f"the first interval is extended backwards. Consider --start {model.earliest}."
            )
        path = path_changes(options.get("path"), start)
        later = [time for time in path if time > start]
        opening = parse_values(options.get("profile"), "--profile")
        for time in sorted(path.keys() - set(later)):
            opening |= path[time]
        profiles = [complete_profile(model, opening)]
        for time in later:
            profiles.append(complete_profile(model, profiles[-1] | path[time], "--path"))
        design = model.design.encode(profiles)
        chain = model.chain(point, design)
        require_stochastic(model, chain, profiles)
        for time, is_same in zip(
            later, (chain[:, 1:] == chain[:, :-1]).all((0, 2, 3)), strict=True
        ):
            if is_same:
                notice(f"The change at time {time} in --path alters no transition probability.")
        origin, chosen = options.get("from_state"), options.get("latent_class")
        given = None if origin is None else parse_distribution(origin, model.states, "--from-state")
        if checked_class(chosen, model.classes) and model.classes == 1:
            notice("The model has no latent classes, so --latent-class has no effect.")
        return cls(model, design, np.array(later, int), start, given, chosen)

    def matrices(self, points: np.ndarray) -> np.ndarray:
        """(points, intervals x profiles, classes x S, classes x S)."""
        chains = self.model.chain(points, self.design)
        return chains.reshape(len(points), -1, *chains.shape[-2:])

    def initial(self, points: np.ndarray, distribution: np.ndarray | None = None) -> np.ndarray:
        """(points, classes x S)."""
        model, first = self.model, self.design[:1]
        given = self.distribution if distribution is None else distribution
        shares = model.class_shares(points, first)[:, 0]
        if self.latent_class is not None:
            shares = 0 * shares + np.eye(model.classes)[self.latent_class - 1]
        states = model.initial(points, first) if given is None else given
        return np.asarray(shares[..., None] * states).reshape(len(points), -1)

    def schedule(self, steps: int, cuts: np.ndarray) -> np.ndarray:
        """(steps, points) which of its matrices each point uses at each step from the start."""
        times = self.start + np.arange(steps)[:, None]
        interval = (cuts[None] <= times[..., None]).sum(-1)
        return interval * len(self.design) + np.searchsorted(self.changes, times, "right")

    def steps_until_constant(self, cuts: np.ndarray) -> int:
        return (
            max(int(cuts.max(initial=0)), int(self.changes.max(initial=0)), self.start) - self.start
        )

    def by_state(self, values: np.ndarray) -> np.ndarray:
        """Add up the latent classes on the last axis."""
        return values.reshape(*values.shape[:-1], self.model.classes, -1).sum(-2)
