"""The figures derived from a fit. Each is a tidy frame with an estimate and its interval.

Times count cycles. A horizon counts from ``start``; where it is optional, None means for ever.
The keywords are those of :class:`~jaxmarkov.results.scenario.ScenarioOptions`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from jaxmarkov.data.clocks import YEAR
from jaxmarkov.data.distributions import parse_values, state_values
from jaxmarkov.data.labels import state_index
from jaxmarkov.errors import InputError, notice
from jaxmarkov.results import life_table
from jaxmarkov.results.course import Course, discount_factor
from jaxmarkov.results.extrapolation import note_late_cohort, note_other_covariates
from jaxmarkov.results.profiles import listed_profiles
from jaxmarkov.results.questions import Question, answer, held_draws
from jaxmarkov.results.rescaling import cycle_ratio, rescaled
from jaxmarkov.results.scenario import (
    Scenario,
    ScenarioOptions,
    checked_horizon,
    describe_profile,
)
from jaxmarkov.results.uncertain import Uncertain
from jaxmarkov.runtime.effort import whole_option

if TYPE_CHECKING:
    import pandas as pd

_TYPICAL_SUBJECT = (
    "The matrix is for a random effect of 0. A cohort that follows it is not the population, whose "
    "curves the measures give."
)


def _or_for_ever(horizon: int | None) -> int | None:
    return None if horizon is None else checked_horizon(horizon)


def living_states(absorbing: np.ndarray) -> np.ndarray:
    """The states that can be left, for a measure that needs one that cannot."""
    if not absorbing.any():
        raise InputError("This measure needs an absorbing state. Name one with --absorbing.")
    return ~absorbing


def reward_values(rewards: object, states: Sequence[str]) -> np.ndarray:
    """What a cycle in each state earns."""
    return state_values(rewards, states, "--rewards")


def _note_every_origin(name: str, options: ScenarioOptions) -> None:
    if options.get("from_state") is not None:
        notice(f"--from-state has no effect on {name}, which has a row for each starting state.")


def _hazards(alive: np.ndarray) -> np.ndarray:
    return np.maximum(1 - alive[:, 1:] / alive[:, :-1], 0)


def _conditional(course: Course, points: np.ndarray, steps: int) -> np.ndarray:
    """(points, S, S) the state after some steps, from each state."""
    scenario = course.scenario
    starts = (scenario.initial(points, row) for row in np.eye(len(scenario.model.states)))
    rows = [replace(course, initial=start).occupancy(steps)[:, -1] for start in starts]
    return scenario.by_state(np.stack(rows, axis=1))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Measures(Uncertain):
    """What any fit can say about the future of a subject."""

    def _measure(
        self,
        compute: Callable[[Course, np.ndarray], np.ndarray],
        axes: dict[str, Sequence[Any] | np.ndarray],
        bounds: str,
        horizon: int | None,
        options: ScenarioOptions,
        finish: Callable[[np.ndarray], np.ndarray] = np.asarray,
        has_start: bool = True,
    ) -> pd.DataFrame:
        """See :class:`Question` for ``compute`` and ``finish``."""
        import pandas as pd

        def scenario_of(fit: Uncertain, own: ScenarioOptions) -> Scenario:
            point, cuts = fit._estimate.point, np.array([fit._model.cuts], int)
            scenario = Scenario.of(fit._model, point, own, horizon)
            self._note_unused(scenario, horizon, "time" in axes, own)
            course = Course.of(scenario, point[None], cuts)
            if not np.isfinite(course.initial).all():
                raise InputError(
                    f"By this fit nobody is alive at time {scenario.start}. Give an earlier "
                    "--start, or a --from-state."
                )
            note_other_covariates(scenario)
            return scenario

        labels = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)
        has_start = has_start and "from" not in axes
        note = partial(note_late_cohort, horizon=horizon)
        question = Question(scenario_of, compute, labels, bounds, finish, has_start, note)
        frame = answer(question, self, options)
        frame.attrs["horizon"] = horizon
        return frame

    def _note_unused(
        self, scenario: Scenario, horizon: int | None, has_times: bool, options: ScenarioOptions
    ) -> None:
        end = np.inf if horizon is None else scenario.start + horizon
        for time in (time for time in scenario.path if time >= end):
            notice(
                f"The change at time {time} in --path has no effect on figures that end at time "
                f"{end}."
            )
        level, method = options.get("level", 0.95), options.get("method", "likelihood")
        # An array, as from `matrix`, has no level, and its start is the natural first argument.
        changing = (
            self._model.cuts or self._model.design.clocks or options.get("path") or scenario.lead
        )
        if scenario.start and level and not (has_times or changing):
            notice("The model's probabilities are the same at all times, so --start has no effect.")
        if (level is None or not self._sized) and (
            level not in (None, 0.95) or method != "likelihood"
        ):
            notice("These figures have no intervals, so --level and --method have no effect.")

    def _discounted(self, frame: pd.DataFrame, rate: float, cycles: float) -> pd.DataFrame:
        scale = self._model.timescale
        if (
            rate
            and cycles == 1
            and abs((in_a_year := YEAR / (scale.cycle_days or YEAR)) - 1) > 0.05
        ):
            notice(
                f"--discount {rate:g} is the rate for every {scale.cycle}. If it is a yearly rate, "
                f"add --discount-cycles {in_a_year:.4g}."
            )
        frame.attrs["discount"] = rate, cycles
        return frame

    def _living(self) -> np.ndarray:
        return living_states(self._model.absorbing)

    def _alive(self, course: Course, horizon: int) -> np.ndarray:
        return course.scenario.by_state(course.occupancy(horizon)) @ self._living()

    def _among_survivors(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities * self._living() / (probabilities @ self._living())[..., None]

    def probabilities(
        self, horizon: int = 1, *, given_survival: bool = False, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """``P(start, start + horizon)``, optionally among those who are not absorbed by then."""
        steps, states = checked_horizon(horizon), self._model.states
        _note_every_origin("a matrix of probabilities", options)

        finish = self._among_survivors if given_survival else np.asarray
        compute, axes = partial(_conditional, steps=steps), {"from": states, "to": states}
        return self._measure(compute, dict(axes), "probability", steps, options, finish)

    def matrix(
        self, start: int = 0, end: int | None = None, *, profile: Any = None, **options: Any
    ) -> np.ndarray:
        """``P(start, end)`` as an array, by default over one cycle. See :meth:`probabilities`."""
        steps = 1 if end is None else whole_option("end - start", end - start, 0)
        if several := sorted(options.keys() & {"profiles", "versus", "each_draw"}):
            raise TypeError(f"matrix gives one array. For {several[0]}, call probabilities.")
        frame = self.probabilities(steps, start=start, profile=profile, level=None, **options)
        return frame["estimate"].to_numpy().reshape(len(self._model.states), -1).copy()

    def rescale(
        self, cycles: str | float | Fraction, *, start: int = 0, **options: Any
    ) -> np.ndarray:
        """The matrix in force at ``start``, for a cycle as long as ``cycles`` of the fit's.

        ``12`` turns months into years and ``"1/30"`` into days. Where no stochastic root exists,
        the nearest one is returned with a warning.
        """
        model, ratio = self._model, cycle_ratio(cycles)
        if crossed := [cut for cut in model.cuts if start < cut < start + ratio]:
            notice(
                f"The rescaled matrix is that in force at time {start}, although the cut at "
                f"{crossed[0]} falls within the new cycle. To follow the cuts, ask for "
                "probabilities over that horizon."
            )
        if model.substates or model.design.ticking:
            notice(
                "The rescaled matrix is that of the first cycle, although the risks change from "
                "cycle to cycle. To follow them, ask for probabilities over that horizon."
            )
        if model.random is not None and options.get("effect") is None:
            notice(_TYPICAL_SUBJECT)
            options["effect"] = 0.0
        if model.classes == 1 or options.get("latent_class") is not None:
            return rescaled(self.matrix(start, **options), ratio)
        # Nobody changes class, so the classes are mixed after each is rescaled.
        point, classes = self._estimate.point, range(1, model.classes + 1)
        matrices = np.stack([self.matrix(start, **options | {"latent_class": k}) for k in classes])
        scenario = Scenario.of(model, point, cast("ScenarioOptions", options | {"start": start}))
        class_weights = scenario.initial(point[None]).reshape(model.classes, -1).sum(1)
        return np.tensordot(class_weights, rescaled(matrices, ratio), 1)

    def occupancy(
        self, horizon: int, *, given_survival: bool = False, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The probability of each state at each time, optionally among those not yet absorbed."""
        axes: Any = {"time": np.arange(checked_horizon(horizon) + 1), "state": self._model.states}

        def compute(course: Course, _: np.ndarray) -> np.ndarray:
            return course.scenario.by_state(course.occupancy(horizon))

        finish = self._among_survivors if given_survival else np.asarray
        return self._measure(compute, axes, "probability", horizon, options, finish)

    def survival(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The probability of being in no absorbing state, at each time."""
        axes: Any = {"time": np.arange(checked_horizon(horizon) + 1)}
        return self._measure(
            lambda c, _: self._alive(c, horizon), axes, "probability", horizon, options
        )

    def hazard(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The probability of absorption at each time, given none before it."""
        axes: Any = {"time": np.arange(checked_horizon(horizon)) + 1}
        return self._measure(
            lambda c, _: self._alive(c, horizon), axes, "probability", horizon, options, _hazards
        )

    def cumulative_hazard(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The running sum of :meth:`hazard`."""
        axes: Any = {"time": np.arange(checked_horizon(horizon)) + 1}
        return self._measure(
            lambda c, _: self._alive(c, horizon),
            axes,
            "positive",
            horizon,
            options,
            lambda alive: _hazards(alive).cumsum(1),
        )

    def _for_states(
        self,
        compute: Callable[[Course], np.ndarray],
        which: np.ndarray,
        bounds: str,
        horizon: int | None,
        options: ScenarioOptions,
    ) -> pd.DataFrame:
        axes: Any = {"state": np.array(self._model.states, object)[which]}
        return self._measure(
            lambda c, _: c.scenario.by_state(compute(c))[:, which], axes, bounds, horizon, options
        )

    def time_in_state(
        self,
        horizon: int | None = None,
        *,
        discount: float = 0.0,
        discount_cycles: float = 1,
        half_cycle: bool = False,
        **options: Unpack[ScenarioOptions],
    ) -> pd.DataFrame:
        """The mean cycles in each state that is not absorbing. The starting cycle counts.

        The discount and the half-cycle correction are those of :meth:`rewards`.
        """
        steps, living = _or_for_ever(horizon), ~self._model.absorbing
        factor = discount_factor(discount, discount_cycles)
        frame = self._for_states(
            lambda c: c.discounted(factor).time(steps, half_cycle),
            living,
            "positive",
            steps,
            options,
        )
        return self._discounted(frame, discount, discount_cycles)

    def life_expectancy(
        self,
        horizon: int | None = None,
        *,
        discount: float = 0.0,
        discount_cycles: float = 1,
        half_cycle: bool = False,
        **options: Unpack[ScenarioOptions],
    ) -> pd.DataFrame:
        """The mean cycles until absorption, which is the total of :meth:`time_in_state`."""
        steps, living = _or_for_ever(horizon), self._living()
        factor = discount_factor(discount, discount_cycles)

        def compute(course: Course, _: np.ndarray) -> np.ndarray:
            time = course.discounted(factor).time(steps, half_cycle)
            return course.scenario.by_state(time)[:, living].sum(1)[:, None]

        frame = self._measure(compute, {"measure": ["life_expectancy"]}, "positive", steps, options)
        return self._discounted(frame, discount, discount_cycles)

    def absorption(
        self, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The probability of ending in each absorbing state."""
        steps, ends = _or_for_ever(horizon), ~self._living()
        return self._for_states(
            lambda c: c.totals(steps).stays, ends, "probability", steps, options
        )

    def visits(
        self,
        horizon: int | None = None,
        *,
        discount: float = 0.0,
        discount_cycles: float = 1,
        **options: Unpack[ScenarioOptions],
    ) -> pd.DataFrame:
        """The expected number of separate stays in each state. One at the start counts.

        A discount, as for :meth:`rewards`, applies to each stay at the time that it begins.
        """
        steps, living = _or_for_ever(horizon), ~self._model.absorbing
        factor = discount_factor(discount, discount_cycles)
        frame = self._for_states(
            lambda c: c.discounted(factor).totals(steps).stays, living, "positive", steps, options
        )
        return self._discounted(frame, discount, discount_cycles)

    def mean_stay(
        self, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The mean length of a stay that begins at ``start``, in each state."""
        steps, living = _or_for_ever(horizon), ~self._model.absorbing
        _note_every_origin("the mean stay", options)

        def compute(course: Course, points: np.ndarray) -> np.ndarray:
            begun = replace(course, initial=course.scenario.initial(points, living * 1.0))
            state = course.scenario.model.state_of
            staying = begun.changed(lambda matrices: matrices * (state[:, None] == state))
            return course.scenario.by_state(staying.totals(steps).time)[:, living]

        axes: Any = {"state": np.array(self._model.states, object)[living]}
        return self._measure(compute, axes, "positive", steps, options, has_start=False)

    def exit_hazards(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The chance of each exit in the next cycle, by the ``duration`` of the stay so far."""
        model, steps = self._model, checked_horizon(horizon)
        _note_every_origin("the hazards of exits", options)
        states, moves = np.array(model.states, object), model.structure.reachable(1)
        if model.design.background is not None:
            moves = moves | (states == model.design.background["state"])
        exits = np.argwhere(moves & ~np.eye(len(states), dtype=bool) & ~model.absorbing[:, None])

        def compute(course: Course, points: np.ndarray) -> np.ndarray:
            scenario, hazards = course.scenario, []
            same = scenario.model.state_of[:, None] == scenario.model.state_of
            schedule = scenario.schedule(steps, course.cuts).T
            matrices = scenario.by_state(course.matrices)[np.arange(len(points))[:, None], schedule]
            for origin, end in exits:
                begun = replace(
                    course, initial=scenario.initial(points, np.eye(len(states))[origin])
                )
                staying = begun.changed(lambda matrices: matrices * same).occupancy(steps)[:, :-1]
                hazards.append([(staying * matrices[..., end]).sum(-1), staying.sum(-1)])
            return np.transpose(hazards, (1, 2, 0, 3))

        axes: Any = {"from": range(len(exits)), "duration": range(steps)}
        frame = self._measure(
            compute, axes, "probability", steps, options, lambda two: two[0] / two[1]
        )
        frame.insert(frame.columns.get_loc("from") + 1, "to", states[exits[frame["from"], 1]])
        frame["from"] = states[exits[frame["from"], 0]]
        return frame

    def life_table(
        self,
        ages: Any = None,
        *,
        strata: Any = None,
        closing_age: float | None = None,
        prevalence: str = "observed",
        half_cycle: bool = False,
        **options: Unpack[ScenarioOptions],
    ) -> pd.DataFrame:
        """The years expected in each state from each age, by starting state and for the population.

        ``starting_share`` is the part of the population that starts in the ``from`` state, and
        ``beyond_data`` is the part of each figure that is lived after the ages in the data.

        Args:
            ages: Such as ``[50, 65]`` or ``"50:90:5"``. By default, every fifth in the data.
            strata: Categorical covariates, each of whose values gets its own rows.
            closing_age: The age after which no time is counted. By default, none.
            prevalence: The population's states at each age. ``"observed"`` smooths those in the
                data, and ``"period"`` is those of the survivors of a cohort that began at the
                youngest age. With ``from_state``, that is the population.
            half_cycle: Average the start and the end of each cycle.
        """
        self._living()
        return life_table.life_table(
            self, ages, strata, closing_age, prevalence, half_cycle, options
        )

    def _only(self, state: Any) -> np.ndarray:
        states = self._model.states
        return np.arange(len(states)) == state_index(state, states, "--target")

    def first_passage(
        self, target: Any, horizon: int, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The probability of first being in ``target`` at each time. It may sum to less than 1."""
        only, axes = self._only(target), {"time": range(checked_horizon(horizon) + 1)}

        def compute(course: Course, _: np.ndarray) -> np.ndarray:
            reached = course.scenario.by_state(course.stopped_in(only).occupancy(horizon)) @ only
            return np.diff(reached, prepend=0)

        return self._measure(compute, dict(axes), "probability", horizon, options)

    def ever_reaches(
        self, target: Any, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The probability of ever being in ``target``: the total of :meth:`first_passage`."""
        steps, only = _or_for_ever(horizon), self._only(target)
        return self._for_states(
            lambda c: c.stopped_in(only).totals(steps).stays, only, "probability", steps, options
        )

    def rewards(
        self,
        rewards: Any,
        horizon: int | None = None,
        *,
        discount: float = 0.0,
        discount_cycles: float = 1,
        half_cycle: bool = False,
        **options: Unpack[ScenarioOptions],
    ) -> pd.DataFrame:
        """Expected discounted costs or life-years, by state and, in the last row, in total.

        Args:
            rewards: What each cycle begun in a state earns: ``{"well": 100, "ill": 900}``.
            discount: The rate for every ``discount_cycles`` cycles: 0.035 and 12, with months.
            half_cycle: Average the start and the end of each cycle.
        """
        values, steps = reward_values(rewards, self._model.states), _or_for_ever(horizon)
        factor = discount_factor(discount, discount_cycles)

        def compute(course: Course, _: np.ndarray) -> np.ndarray:
            time = course.discounted(factor).time(steps, half_cycle)
            earned = np.where(values == 0, 0, course.scenario.by_state(time) * values)
            return np.column_stack([earned, earned.sum(1)])

        bounds = "positive" if (values >= 0).all() else "real"
        axes: Any = {"state": [*self._model.states, "total"]}
        frame = self._measure(compute, axes, bounds, steps, options)
        return self._discounted(frame, discount, discount_cycles)

    def _matrix_rows(
        self, points: np.ndarray, cuts: np.ndarray, profile: Any, rescale: str | float | None
    ) -> pd.DataFrame:
        import pandas as pd

        model = self._model
        start = 0 if model.timescale.clock else model.earliest
        scenario = Scenario.of(model, self._estimate.point, {"profile": profile, "start": start})
        matrices = model.matrices(points, scenario.design[:1])[:, :, 0]
        if model.random is not None:
            notice(_TYPICAL_SUBJECT)
        for name in model.design.ticking:
            notice(
                f"The matrices are those of the first cycle, at {name}={scenario.profile[name]:.6g}"
                f", although the risks change with {name}. Do not use them for later cycles."
            )
        if not (matrices >= 0).all():
            raise InputError(
                "Under the scaled link some draws are not stochastic at this profile. Stay within "
                "the observed covariates, or fit with --link logit."
            )
        if rescale is not None:
            matrices = rescaled(matrices, cycle_ratio(rescale))
        sizes = {"draw": len(points), "class": model.classes, "interval": len(model.cuts) + 1}
        axes = [*(range(1, size + 1) for size in sizes.values()), model.row_names, model.row_names]
        frame = pd.MultiIndex.from_product(axes, names=[*sizes, "from", "to"]).to_frame(False)
        if model.cuts:
            begins = np.column_stack([np.zeros(len(points), int), cuts])
            frame.insert(3, "start", begins[frame["draw"] - 1, frame["interval"] - 1])
        frame["probability"] = matrices.ravel()
        frame.attrs["profile"] = scenario.profile
        return frame.drop(columns=[name for name in ("class", "interval") if sizes[name] == 1])

    def matrix_frame(
        self, *, profile: Any = None, rescale: str | float | None = None
    ) -> pd.DataFrame:
        """A row for each one-cycle probability, by interval or latent class where there are any.

        ``rescale`` gives them for another length of cycle, as :meth:`rescale` does. An interval's
        ``start`` still counts the fit's cycles.
        """
        point, cuts = self._estimate.point, np.array([self._model.cuts], int)
        return self._matrix_rows(point[None], cuts, profile, rescale).drop(columns="draw")

    def draw_matrices(
        self, *, profile: Any = None, profiles: Any = None, rescale: str | float | None = None
    ) -> pd.DataFrame:
        """The same for each of the fit's ``draws``, or else of its bootstrap replicates.

        With covariates, a last column names the ``profile``. One draw's matrices for several
        ``profiles`` come from the same parameters, so use them together.
        """
        import pandas as pd

        drawn, frames = held_draws(self, None), []
        for listed in listed_profiles(profiles, self._model.design):
            own = parse_values(profile, "--profile") | listed
            frames.append(self._matrix_rows(drawn._points, drawn.cuts, own, rescale))
            if described := describe_profile(frames[-1].attrs.pop("profile")):
                frames[-1]["profile"] = described
        return pd.concat(frames, ignore_index=True)
