"""A model's measures as pure JAX functions of its parameters."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmarkov.errors import InputError, without_notices
from jaxmarkov.maths.kernels.arrays import shown
from jaxmarkov.maths.kernels.tracing import is_tracer
from jaxmarkov.model.spec import Model
from jaxmarkov.options.for_questions import DiscountOptions, HalfCycleOption, StartOptions
from jaxmarkov.options.signatures import method_takes
from jaxmarkov.options.value_types import Covariates
from jaxmarkov.results.course.cohort_course import Course, discount_factor
from jaxmarkov.results.course.scenario import (
    MAX_HORIZON,
    checked_horizon,
    complete_profile,
)
from jaxmarkov.results.course.starting import StartingCohort, longest_traced_run, starting_cohort
from jaxmarkov.results.jax_model.parameter_tree import Parameters, ParameterTree

# The clocks run for this many times as long as the model's own parameters need.
_MARGIN = 2


class _CurveCall(StartOptions, kw_only=False):
    parameters: Parameters
    horizon: int


class _TimeCall(StartOptions, DiscountOptions, HalfCycleOption, kw_only=False):
    parameters: Parameters
    horizon: int | None = None


def _nan_unless(is_valid: Any, values: Array, *profiles: Mapping[str, Any]) -> Array:
    """Some results, or NaN for them and for their derivatives, even those that would be zero."""
    covariates = [value for profile in profiles for value in profile.values() if is_tracer(value)]
    factor = jnp.where(is_valid, 1, jnp.nan)
    return values * factor + sum(covariates) * (factor - 1)


def _shown(profile: Mapping[str, Any]) -> dict[str, Any]:
    """Those of some covariates that ``jit`` and ``vmap`` do not hide, as plain values."""
    values = {name: shown(value) for name, value in profile.items()}
    return {name: value for name, value in values.items() if not is_tracer(value)}


def _in_plain_numbers(cohort: StartingCohort, options: StartOptions) -> tuple[StartOptions, bool]:
    """The same keywords for the host, and whether any covariate is hidden.

    A hidden clock is put at its earliest in the data, and any other covariate at its mean.
    """
    covered, plain = cohort.model.coverage, _shown(cohort.profile)
    path = {time: _shown(change) for time, change in cohort.path.items()}
    is_hidden = len(plain) < len(cohort.profile) or any(
        len(path[time]) < len(change) for time, change in cohort.path.items()
    )
    earliest = {name: limits[0] for name, limits in covered.at_entry.items()} if covered else {}
    path = {time: change for time, change in path.items() if change}
    return replace(options, profile=earliest | plain, path=path), is_hidden


def _full_precision() -> AbstractContextManager[Any]:
    """A GPU would otherwise multiply single-precision matrices to about three digits."""
    return jax.default_matmul_precision("highest")


@dataclass(frozen=True, eq=False)
class JaxMeasures:
    """The parameters and the measures of a model, which needs no fit.

    JAX may trace the parameters, and the numbers in ``profile`` and ``path``. The other keywords
    are static. Under ``jit`` or ``vmap``, covariates that the model would refuse give NaN.

    Attributes:
        _model: The model.
        _simplex: Which entries of a point are shares, as in :class:`ParameterTree`.
        _point: The estimate, or a start. Without a horizon, it decides how long the clocks run.
    """

    _model: Model
    _simplex: np.ndarray
    _point: np.ndarray

    @cached_property
    def _tree(self) -> ParameterTree:
        return ParameterTree(self._model, self._simplex)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """What each of the ``parameters`` is."""
        return self._tree.labels

    @property
    def parameters(self) -> Parameters:
        """The estimate, as vectors by name.

        A probability is given as its log odds against staying, or against its row's main entry, at
        the mean covariates. A coefficient is in its covariate's own unit. The parameters of a
        density are in units of the outcome's spread, with logarithms for the positive ones.

        Some options change what a transition's parameter and its coefficients stand for:

        - ``min_stay``: the odds are against staying less the floor, as the labels say.
        - ``fix``: a fixed move has no parameter and leaves the others' odds as they are. If staying
          is fixed, the odds are against the row's first free move.
        - The scaled link: it is the log of the move's probability, as a share of what ``fix`` and
          ``min_stay`` leave. A coefficient is a log probability ratio.
        - ``substeps``: it belongs to the matrix of one substep, as does the floor in its label.
        - ``hazard``: it is a log hazard near the usual duration, or minus the location of the log
          time. The raw shapes are those of ``model/laws.py``; :meth:`to_fit` gives the usual ones.
        - ``background``: it holds among those who escape background death in the cycle.
        """
        return self._tree.from_point(self._point)

    def _measure(
        self,
        compute: Callable[[Course], Any],
        parameters: Parameters,
        horizon: int | None,
        options: StartOptions,
        discount: float = 1.0,
    ) -> Array:
        model, cycles = self._model, 0
        with _full_precision():
            cohort = starting_cohort(model, options, traced=True)
            plain, is_hidden = _in_plain_numbers(cohort, options)
            with without_notices():
                on_host = Course.at(starting_cohort(model, plain), self._point)
            if not is_hidden:
                on_host.require_valid(horizon)
                on_host.occupancy(horizon or 1)
            if horizon is None and model.design.ticking:
                cycles = _MARGIN * on_host.cycles_until_nobody_is_left(discount)
                cycles = min(max(cycles, longest_traced_run(model) * is_hidden), MAX_HORIZON)
            course = Course.at(cohort, self._tree.to_point(parameters)).under(is_strict=True)
            values = jnp.asarray(compute(replace(course, traced_cycles=cycles)))[0, 0]
        is_valid = jnp.isfinite(values).all() & (cohort.lag <= cohort.longest_lag).all()
        is_valid &= jnp.isfinite(cohort.members.first_design()).all()
        if horizon is None and model.cuts and is_tracer(cohort.members.start):
            # A start before time 0 would leave a cut beyond the cycles that are taken.
            is_valid &= (cohort.members.start + max(cycles - max(model.cuts), 0) >= 0).all()
        return _nan_unless(is_valid, values, cohort.profile, *cohort.path.values())

    def transition_matrices(
        self, parameters: Parameters, *, profile: Covariates | None = None
    ) -> Float[Array, "regimes states states"]:
        """The one-cycle matrix of each interval in each latent class, at a random effect of 0."""
        model = self._model
        profile = complete_profile(model, profile, traced=True)
        if len(plain := _shown(profile)) == len(profile):
            # Plain values are refused if their design is not finite.
            model.design.encode([plain])
        design = model.design.encode([profile], traced=True)
        with _full_precision():
            matrices = model.matrices(self._tree.to_point(parameters), design)  # type: ignore[arg-type]
        return _nan_unless(jnp.isfinite(design).all(), jnp.asarray(matrices)[:, 0], profile)

    @method_takes(_CurveCall)
    def occupancy(self, call: _CurveCall) -> Float[Array, "times states"]:
        """Each state's probability from time 0 to the horizon."""
        return self._occupancy(call)

    @method_takes(_CurveCall)
    def survival(self, call: _CurveCall) -> Float[Array, " times"]:
        """The probability of being in no absorbing state."""
        return self._occupancy(call)[:, ~self._model.absorbing].sum(1)

    @method_takes(_TimeCall)
    def time_in_state(self, call: _TimeCall) -> Float[Array, " states"]:
        """The mean cycles in each state, and 0 in an absorbing one. Times rewards, they give costs.

        Without a horizon or a discount, absorption must be certain.
        """
        return self._time_in_state(call)

    @method_takes(_TimeCall)
    def life_expectancy(self, call: _TimeCall) -> Float[Array, ""]:
        """The total of :meth:`time_in_state`."""
        return self._time_in_state(call).sum()

    def _occupancy(self, call: _CurveCall) -> Array:
        steps = checked_horizon(call.horizon)
        return self._measure(lambda course: course.occupancy(steps), call.parameters, steps, call)

    def _time_in_state(self, call: _TimeCall) -> Array:
        model, factor = self._model, discount_factor(call.discount, call.discount_cycles)
        steps = None if call.horizon is None else checked_horizon(call.horizon)
        if steps is None and factor == 1 and not model.absorbing.any():
            raise InputError("No state is absorbing, so these times are infinite. Give a horizon.")

        def compute(course: Course) -> Array:
            time = course.totals(steps, factor, half_cycle=call.half_cycle).time
            return jnp.where(model.absorbing, 0, time)

        return self._measure(compute, call.parameters, steps, call, factor)
