"""Whose future is asked for: a covariate path, a start time and a starting state."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from jaxmarkov.data.distributions import parse_distribution, parse_values
from jaxmarkov.data.record_options import entries
from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.inference.model import Model
from jaxmarkov.runtime.effort import whole_option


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


def complete_profile(model: Model, profile: Any, flag: str = "--profile") -> dict[str, Any]:
    """A value for every covariate, with a notice about those that were not given."""
    design = model.design
    given = {name: design.value(name, v, flag) for name, v in parse_values(profile, flag).items()}
    if assumed := {name: design.typical[name] for name in design.variables if name not in given}:
        text = (
            f"No value was given with {flag}, so the figures are for {describe_profile(assumed)}."
        )
        warnings.warn(text, NoticeWarning, stacklevel=4)
    return assumed | given


def describe_profile(profile: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in profile.items()
    )


def require_stochastic(model: Model, matrices: np.ndarray, profiles: list[dict[str, Any]]) -> None:
    """Refuse a profile at which the scaled link's moves add up to more than 1."""
    size = len(model.states)
    floor = np.tile(model.transitions.base, [matrices.shape[-1] // size] * 2) * (model.classes == 1)
    for _, which, row, _ in np.argwhere(~(matrices >= floor * (model.substeps == 1) - 1e-12))[:1]:
        raise InputError(
            f"At {describe_profile(profiles[which])}, the moves out of "
            f'"{model.states[row % size]}" '
            "add up to more than 1 under the scaled link. Stay within the observed covariates, or "
            "fit with --link logit."
        )


def _changes(path: Any) -> list[tuple[int, Any]]:
    pairs = (
        path.items()
        if isinstance(path, Mapping)
        else (e.partition(":")[::2] for e in entries(path))
    )
    try:
        return sorted(((int(str(time)), change) for time, change in pairs), key=lambda p: p[0])
    except ValueError:
        raise InputError("--path: give a whole time and its changes, as in 24:treated=1.") from None


@dataclass(frozen=True, eq=False)
class Scenario:
    """Attributes:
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
        for name in options.keys() - ScenarioOptions.__optional_keys__:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        start, path = (
            whole_option("--start", options.get("start", 0), 0),
            _changes(options.get("path")),
        )
        if start < model.earliest and model.cuts:
            warnings.warn(
                f"These figures start at time {start}, but the data begin at {model.earliest}, so "
                f"the first interval is extended backwards. Consider --start {model.earliest}.",
                NoticeWarning,
                stacklevel=4,
            )
        opening = parse_values(options.get("profile"), "--profile")
        for _, change in (pair for pair in path if pair[0] <= start):
            opening |= parse_values(change, "--path")
        profiles, later = [complete_profile(model, opening)], [p for p in path if p[0] > start]
        for _, change in later:
            profiles.append(
                complete_profile(model, profiles[-1] | parse_values(change, "--path"), "--path")
            )
        design = model.design.encode(profiles)
        require_stochastic(model, model.chain(point, design), profiles)
        origin, chosen = options.get("from_state"), options.get("latent_class")
        if chosen is not None and whole_option("--latent-class", chosen, 1) > model.classes:
            raise InputError(f"--latent-class is {chosen}, and the model has {model.classes}.")
        given = None if origin is None else parse_distribution(origin, model.states, "--from-state")
        return cls(model, design, np.array([time for time, _ in later], int), start, given, chosen)

    def matrices(self, points: np.ndarray) -> np.ndarray:
        """(points, intervals x profiles, classes x S, classes x S)."""
        chains = np.stack([self.model.chain(point, self.design) for point in points])
        return chains.reshape(len(points), -1, *chains.shape[-2:])

    def initial(self, points: np.ndarray, distribution: np.ndarray | None = None) -> np.ndarray:
        """(points, classes x S)."""
        model, first = self.model, self.design[:1]
        given = self.distribution if distribution is None else distribution

        def at(point: np.ndarray) -> np.ndarray:
            shares = model.class_shares(point, first)[0]
            if self.latent_class is not None:
                shares = np.eye(model.classes)[self.latent_class - 1]
            return np.kron(shares, model.initial(point, first)[0] if given is None else given)

        return np.stack([at(point) for point in points])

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
