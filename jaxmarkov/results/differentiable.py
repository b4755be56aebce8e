"""A fit as a pytree of parameters, and pure JAX functions of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmarkov.engine.likelihood import reported
from jaxmarkov.errors import InputError
from jaxmarkov.fitting.problem import Problem
from jaxmarkov.kernels.measures import time_in_states
from jaxmarkov.model.outcomes import Categorical
from jaxmarkov.model.rows import StochasticRows
from jaxmarkov.model.spec import Model
from jaxmarkov.results.course import Course, discount_factor, expected
from jaxmarkov.results.scenario import Scenario, ScenarioOptions, checked_horizon, complete_profile

if TYPE_CHECKING:
    from jaxmarkov.results.uncertain import Uncertain

Parameters = dict[str, Any]
# The log odds that stand for an estimate of zero, which has none.
_ZERO = -30.0
_FOR_TABLES = ("profiles", "versus", "population", "each_draw", "level", "method")


class _Leaf(NamedTuple):
    """One number of the pytree, which is ``unit`` times an entry of the point or its log odds."""

    group: str
    label: str
    entry: int
    unit: float = 1.0


def _of_rows(
    model: Model, rows: StochasticRows, name: str, axes: tuple[tuple[str, ...], tuple[str, ...]]
) -> Iterator[_Leaf]:
    def label(regime: int, i: int, j: int) -> str:
        where = model.regimes[regime] if rows is model.transitions else {}
        move = ":".join(filter(None, (axes[0][i], axes[1][j])))
        return move + "".join(f" in {kind} {number}" for kind, number in where.items())

    for cell in np.argwhere((rows.entries >= 0) & ~rows.reference):
        yield _Leaf(name, label(*cell), rows.entries[*cell])
    group = "coefficient" if rows is model.transitions else f"{name} coefficient"
    for *place, k in np.argwhere(rows.slots >= 0):
        term = f"{model.design.columns[k]} on {label(*place)}"
        yield _Leaf(group, term, rows.slots[*place, k], 1 / model.spread[k])


def _leaves(model: Model) -> Iterator[_Leaf]:
    states = model.states
    yield from _of_rows(model, model.transitions, "transition", (model.row_names,) * 2)
    for rows, name, axes in (
        (model.opening, "initial", (("",), states)),
        (model.membership, "class", (("",), model.class_names)),
        (model.visits.rows if model.visits else None, "visit", (states, ("", ""))),
    ):
        yield from () if rows is None else _of_rows(model, rows, name, axes)
    for number, (name, outcome) in enumerate(zip(model.outcome_names, model.outcomes, strict=True)):
        if isinstance(outcome, Categorical):
            yield from _of_rows(model, outcome.rows, name, (states, model.parameter_names(number)))
            continue
        for i, k in np.argwhere(outcome.entries >= 0):
            yield _Leaf(name, f"parameter {k + 1} of {states[i]}", outcome.entries[i, k])
        for own in outcome.effects(model.spread):
            term, state = model.design.columns[own.term], states[own.state]
            label = f"{term} on parameter {own.parameter + 1} of {state}"
            yield _Leaf(f"{name} coefficient", label, own.slot, own.unit)
    if model.random is not None:
        yield _Leaf("random effect sd", "sd", model.random.entry)


@dataclass(frozen=True, eq=False)
class JaxModel:
    """What ``fit.to_jax()`` returns. Its methods work under ``jit``, ``grad`` and ``vmap``.

    Any real values of the parameters are valid, except under the scaled link. Turn on
    ``jax_enable_x64`` to reproduce the fit's own figures.
    """

    _fit: Uncertain

    @cached_property
    def _groups(self) -> dict[str, list[_Leaf]]:
        """An entry that several cells share goes by the first of them."""
        groups: dict[str, list[_Leaf]] = {}
        for leaf in reversed(
            {own.entry: own for own in reversed([*_leaves(self._fit._model)])}.values()
        ):
            groups.setdefault(leaf.group, []).append(leaf)
        return groups

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """What each of the ``parameters`` is."""
        return {name: tuple(leaf.label for leaf in own) for name, own in self._groups.items()}

    @property
    def parameters(self) -> Parameters:
        """The estimate, as vectors by name.

        A probability is given as its log odds against staying, or against its row's main entry, at
        the mean covariates. A coefficient is in its covariate's own unit. The parameters of a
        density are in units of the outcome's spread, with logarithms for the positive ones.
        """
        estimate = self._fit._estimate
        logs = np.log(np.maximum(estimate.point, np.exp(_ZERO)))
        is_reference = ~np.isin(
            np.arange(len(logs)), [leaf.entry for own in self._groups.values() for leaf in own]
        )
        values = np.where(
            estimate.simplex >= 0,
            logs - estimate.same_simplex @ (logs * is_reference),
            estimate.point,
        )
        return {
            name: jnp.asarray([values[leaf.entry] * leaf.unit for leaf in own])
            for name, own in self._groups.items()
        }

    def _point(self, parameters: Parameters) -> Array:
        estimate = self._fit._estimate
        shapes = {name: (len(own),) for name, own in self._groups.items()}
        if {name: jnp.shape(values) for name, values in parameters.items()} != shapes:
            raise InputError(
                f"The parameters need the shapes {shapes}. Use jax.vmap for several sets."
            )
        values = jnp.zeros(len(estimate.point), jnp.result_type(float, *parameters.values()))
        for name, own in self._groups.items():
            entries, units = (
                np.array([leaf.entry for leaf in own]),
                np.array([leaf.unit for leaf in own]),
            )
            values = values.at[entries].set((parameters[name] / units).astype(values.dtype))
        is_share = estimate.simplex >= 0
        alike = estimate.same_simplex | np.eye(len(is_share), dtype=bool)
        totals = jax.nn.logsumexp(jnp.where(alike, values, -jnp.inf), axis=1)
        return jnp.where(is_share, jnp.exp(values - totals), values)

    @property
    def weights(self) -> np.ndarray:
        """How often each term of ``log_likelihood`` counts."""
        problem = self._problem
        return problem.likelihood.of_subjects(problem.variation.weights)

    @cached_property
    def _problem(self) -> Problem:
        return self._fit._live_problem()

    def log_likelihood(self, parameters: Parameters) -> Float[Array, " subjects"]:
        """Each subject's, in the order of ``fit.score()``. Their sum with ``weights`` is the fit's.

        With ``random_by`` there is one for each group, and for counts one for each cell with any.
        """
        logs = self._problem.likelihood.subject_logs(self._point(parameters)[:, None])[:, 0]
        return jnp.where(jnp.isneginf(reported(logs)), -jnp.inf, logs)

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
        model = self._fit._model
        scenario = Scenario.of(model, self._fit._estimate.point, options, horizon)
        given: Any = self._point(parameters)[None], np.array([model.cuts], int)
        return jnp.asarray(
            expected(lambda course, _: scenario.by_state(compute(course)), scenario, *given)
        )[0]

    def transition_matrices(
        self, parameters: Parameters, *, profile: Any = None
    ) -> Float[Array, "regimes states states"]:
        """The one-cycle matrix of each interval in each latent class, at a random effect of 0."""
        model = self._fit._model
        design = model.design.encode([complete_profile(model, profile)])
        return jnp.asarray(model.matrices(self._point(parameters), design))[:, 0]  # type: ignore[arg-type]

    def occupancy(
        self, parameters: Parameters, horizon: int, **options: Unpack[ScenarioOptions]
    ) -> Float[Array, "times states"]:
        """Each state's probability from time 0 to the horizon. The keywords are static."""
        steps = checked_horizon(horizon)
        return self._measure(lambda course: course.occupancy(steps), parameters, steps, options)

    def survival(
        self, parameters: Parameters, horizon: int, **options: Unpack[ScenarioOptions]
    ) -> Float[Array, " times"]:
        """The probability of being in no absorbing state."""
        return self.occupancy(parameters, horizon, **options)[:, ~self._fit._model.absorbing].sum(1)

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
        model, factor = self._fit._model, discount_factor(discount, discount_cycles)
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
