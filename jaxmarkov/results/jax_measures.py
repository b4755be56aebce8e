"""A model's measures as pure JAX functions of its parameters."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmarkov.errors import InputError
from jaxmarkov.kernels.measures import time_in_states
from jaxmarkov.model.spec import Model
from jaxmarkov.results.course import Course, discount_factor, expected
from jaxmarkov.results.parameter_tree import Parameters, ParameterTree
from jaxmarkov.results.scenario import Scenario, ScenarioOptions, checked_horizon, complete_profile
from jaxmarkov.results.traced_scenario import (
    TracedScenario,
    has_traced_covariates,
    is_hidden,
    nan_unless,
    shown_values,
)

_FOR_TABLES = ("profiles", "versus", "population", "encoding", "each_draw", "level", "method")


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
        - ``background``: it holds among those who escape background death in the cycle.
        """
        return self._tree.from_point(self._point)

    def _measure(
        self,
        compute: Callable[[Course], Any],
        parameters: Parameters,
        horizon: int | None,
        options: ScenarioOptions,
    ) -> Array:
        if named := sorted(options.keys() & set(_FOR_TABLES)):
            raise TypeError(
                f"{named[0]} is for a fit's own tables. Call this once for each profile."
            )
        kind = TracedScenario if has_traced_covariates(options) else Scenario
        given: Any = self._tree.to_point(parameters)[None], np.array([self._model.cuts], int)
        with _full_precision():
            scenario = kind.of(self._model, self._point, options, horizon)
            totals = expected(
                lambda course, _: scenario.by_state(compute(course)), scenario, *given
            )
        values = jnp.asarray(totals)[0]
        return scenario.or_nan(values) if isinstance(scenario, TracedScenario) else values

    def transition_matrices(
        self, parameters: Parameters, *, profile: Any = None
    ) -> Float[Array, "regimes states states"]:
        """The one-cycle matrix of each interval in each latent class, at a random effect of 0."""
        model = self._model
        profile = complete_profile(model, profile, traced=True)
        if not is_hidden(profile):
            # Plain values are refused if their design is not finite.
            model.design.encode([shown_values(profile)])
        design = model.design.encode([profile], traced=True)
        with _full_precision():
            matrices = model.matrices(self._tree.to_point(parameters), design)  # type: ignore[arg-type]
        return nan_unless(jnp.isfinite(design).all(), jnp.asarray(matrices)[:, 0], profile)

    def occupancy(
        self, parameters: Parameters, horizon: int, **options: Unpack[ScenarioOptions]
    ) -> Float[Array, "times states"]:
        """Each state's probability from time 0 to the horizon."""
        steps = checked_horizon(horizon)
        return self._measure(lambda course: course.occupancy(steps), parameters, steps, options)

    def survival(
        self, parameters: Parameters, horizon: int, **options: Unpack[ScenarioOptions]
    ) -> Float[Array, " times"]:
        """The probability of being in no absorbing state."""
        return self.occupancy(parameters, horizon, **options)[:, ~self._model.absorbing].sum(1)

    def time_in_state(
        self,
        parameters: Parameters,
        horizon: int | None = None,
        *,
        discount: float = 0.0,
        discount_cycles: float = 1,
        half_cycle: bool = False,
        **options: Unpack[ScenarioOptions],
    ) -> Float[Array, " states"]:
        """The mean cycles in each state, and 0 in an absorbing one. Times rewards, they give costs.

        Without a horizon or a discount, absorption must be certain.
        """
        model, factor = self._model, discount_factor(discount, discount_cycles)
        ends, horizon = (
            model.absorbing[model.state_of],
            None if horizon is None else checked_horizon(horizon),
        )
        if horizon is None and factor == 1 and not ends.any():
            raise InputError("No state is absorbing, so these times are infinite. Give a horizon.")

        def compute(course: Course) -> Array:
            course, scenario = course.discounted(factor), course.scenario
            steps = scenario.steps_until_constant(course.cuts) if horizon is None else horizon
            shares = course.occupancy(steps)
            time, last = shares[:, :-1].sum(1), shares[:, -1]
            if horizon is None:
                matrices = course.matrices[:, scenario.schedule(steps + 1, course.cuts)[-1, 0]]
                time, last = time + time_in_states(last, matrices, ends), 0 * last
            return jnp.asarray((time + half_cycle * (last - course.initial) / 2) * ~ends)

        return self._measure(compute, parameters, horizon, options)

    def life_expectancy(
        self, parameters: Parameters, horizon: int | None = None, **options: Any
    ) -> Float[Array, ""]:
        """The total of :meth:`time_in_state`."""
        return self.time_in_state(parameters, horizon, **options).sum()
