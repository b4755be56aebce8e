"""A scenario whose numeric covariates JAX is tracing.

Three whole numbers may depend on them: the start time, the cycles since entry, and how long the
clocks run without a horizon. Plain ``jax.grad`` shows the covariates' values, so these numbers are
found as in any scenario. ``jit`` and ``vmap`` hide the values. The greatest number of steps is then
taken, and those that are not wanted are masked.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.tracing import divide, is_tracer
from jaxmarkov.errors import InputError
from jaxmarkov.model.spec import Model
from jaxmarkov.results.scenario import (
    FIRST_STEPS,
    MAX_HORIZON,
    Scenario,
    ScenarioOptions,
    below_floor,
    change_times,
    covariates_from,
    design_along,
    longest_run,
    may_run_longer,
    path_changes,
    start_and_clocks,
)


def has_traced_covariates(options: ScenarioOptions) -> bool:
    """Whether JAX is tracing a value in ``profile`` or in ``path``."""
    path = options.get("path")
    given = [options.get("profile"), *(path.values() if isinstance(path, Mapping) else ())]
    return any(
        is_tracer(value) for part in given if isinstance(part, Mapping) for value in part.values()
    )


def shown_values(profile: Mapping[str, Any]) -> dict[str, Any]:
    """A profile with a plain number for each traced value that JAX shows."""
    shown = dict(profile)
    for name, value in profile.items():
        if is_tracer(value) and not is_tracer(number := jax.lax.stop_gradient(value)):
            shown[name] = float(number)
    return shown


def is_hidden(*profiles: Mapping[str, Any]) -> bool:
    """Whether some profiles have a value that is not known until the program runs."""
    return any(is_tracer(value) for profile in profiles for value in shown_values(profile).values())


def nan_unless(is_valid: Any, values: Array, *profiles: Mapping[str, Any]) -> Array:
    """Some results, or NaN for them and for their derivatives, even those that would be zero."""
    covariates = [value for profile in profiles for value in profile.values() if is_tracer(value)]
    factor = jnp.where(is_valid, 1, jnp.nan)
    return values * factor + sum(covariates) * (factor - 1)


def _start(model: Model, options: ScenarioOptions) -> tuple[int, Any, dict[str, float]]:
    """The start time as a plain part and a traced part, and the clocks that follow from it."""
    scale, given = model.timescale, parse_values(options.get("profile"), "--profile")
    clock = scale.clock
    if clock is None or clock not in given:
        start, clocks = start_and_clocks(model, {}, options.get("start"))
        return start, 0, clocks
    reading = {clock: model.design.value(clock, given[clock], "--profile", traced=True)}
    if not is_hidden(reading):
        start, clocks = start_and_clocks(model, shown_values(reading), options.get("start"))
        return start, 0, clocks
    cause = f"{clock} sets the start time, and jit or vmap hides its value"
    if options.get("start"):
        raise InputError(f"--start cannot be checked: {cause}. Give only --profile.")
    if path_changes(options.get("path"), 0):
        raise InputError(
            f"The changes in --path cannot be placed: {cause}. Give {clock} as a plain number, or "
            "use jax.grad without jit and vmap."
        )
    # As in Timescale.time_of.
    return 0, jnp.floor((reading[clock] - scale.origin) / scale.rate + 0.5 + 1e-9).astype(int), {}


@dataclass(frozen=True, eq=False)
class TracedScenario(Scenario):
    """Its ``design`` is traced, while its ``start`` and its ``changes`` stay plain numbers.

    Attributes:
        shift: How much later the subject's times are than ``start`` and ``changes`` say.
        is_valid: False for hidden values that would have been refused if they had been shown.
    """

    shift: Int[Array, ""] | int = 0
    is_valid: Bool[Array, ""] | bool = True

    @classmethod
    def of(
        cls, model: Model, point: np.ndarray, options: ScenarioOptions, horizon: int | None = 1
    ) -> "TracedScenario":
        start, shift, clocks = _start(model, options)
        profile, path, is_typical = covariates_from(model, options, start, clocks, traced=True)
        if is_hidden(profile, *path.values()):
            scenario = replace(cls.following(model, profile, path, start, 0), shift=shift)
            scenario = scenario.lasting(point, horizon)._with_validity(point, horizon)
        else:
            shown_path = {time: shown_values(change) for time, change in path.items()}
            shown = Scenario.following(model, shown_values(profile), shown_path, start, 0)
            shown = shown.lasting(point, horizon)
            shown._check(point)
            design = design_along(model, profile, path, np.r_[start, shown.changes], traced=True)
            scenario = cls(model, profile, path, start, design, shown.changes)
        return scenario._starting_as_asked(options, is_typical)

    @classmethod
    def following(
        cls,
        model: Model,
        profile: dict[str, Any],
        path: dict[int, dict[str, Any]],
        start: int,
        steps: int,
    ) -> "TracedScenario":
        times = change_times(model, path, start, steps)
        design = design_along(model, profile, path, times, traced=True)
        return cls(model, profile, path, start, design, times[1:])

    def _running(self, steps: int, stop: Any = None) -> "TracedScenario":
        """With a row for so many steps. The clocks stand still after ``stop`` of them."""
        times = change_times(self.model, self.path, self.start, steps)
        until = None if stop is None else self.start + stop
        design = design_along(self.model, self.profile, self.path, times, until, traced=True)
        return replace(self, design=design, changes=times[1:])

    def lasting(self, point: np.ndarray, horizon: int | None) -> "TracedScenario":
        """The clocks stop after the same number of steps as in a scenario that is not traced."""
        if not self.model.design.ticking:
            return self
        if horizon is not None:
            return self._running(horizon)
        runs, lengths = [FIRST_STEPS], []
        while True:
            length = len(change_times(self.model, self.path, self.start, runs[-1])) - 1
            if not may_run_longer(self.model, length):
                break
            lengths.append(length)
            runs.append(2 * length)
        if not lengths:
            return self._running(runs[0])
        trial = self._running(runs[-2])
        trial = replace(trial, design=jax.lax.stop_gradient(trial.design))
        goes_on = trial._anyone_alive(jnp.asarray(point))[np.array(lengths)]
        return self._running(runs[-1], stop=jnp.asarray(runs)[jnp.append(goes_on, False).argmin()])

    def _with_validity(self, point: np.ndarray, horizon: int | None) -> "TracedScenario":
        """The checks that raise an error where the values are known."""
        model, is_valid = self.model, jnp.isfinite(self.design).all()
        if model.transitions.is_constrained:
            is_valid &= ~below_floor(model, model.chain(jnp.asarray(point), self.design)).any()  # type: ignore[arg-type]
        if horizon is None and model.cuts:
            # A start long before time 0 would leave a cut beyond the steps that are taken.
            steps = self.steps_until_constant(np.array(model.cuts))
            is_valid &= self.start + self.shift + steps >= max(model.cuts)
        return replace(self, is_valid=is_valid)

    def _lead(self, earliest: bool) -> tuple[Scenario, Any]:
        model, covered = self.model, self.model.coverage
        assert covered is not None
        clocks = {name: self.profile[name] for name in covered.at_entry}
        if not is_hidden(clocks) and not is_tracer(self.shift):
            lag = replace(self, profile=shown_values(self.profile))._cycles_since_entry(earliest)
            entering = model.design.later(self.profile, -lag)
            return self.following(model, entering, {}, self.start - lag, lag), lag
        # As in Scenario._cycles_since_entry, for those who entered last.
        lags = [0, self.start + self.shift - covered.entry_times[-1]]
        for name, values in covered.at_entry.items():
            lags.append(jnp.round(divide(clocks[name] - values[-1], model.design.clocks[name])))
        cycles, most = jnp.asarray(lags).max().astype(int), min(longest_run(model), MAX_HORIZON)
        entering = model.design.later(self.profile, -cycles)  # type: ignore[arg-type]
        lead = self.following(model, entering, {}, self.start - most, 0)._running(most, stop=cycles)
        return replace(lead, shift=self.shift + most - cycles, is_valid=cycles <= most), cycles

    def schedule(self, steps: int, cuts: np.ndarray) -> np.ndarray:
        return super().schedule(steps, cuts - self.shift)  # type: ignore[arg-type]

    def or_nan(self, values: Array) -> Array:
        """Some results and their derivatives, or NaN if the covariates were not valid."""
        is_valid = self.is_valid
        if isinstance(self.lead, TracedScenario):
            is_valid &= self.lead.is_valid & jnp.isfinite(self.lead.design).all()
        return nan_unless(is_valid, values, self.profile, *self.path.values())
