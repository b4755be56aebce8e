"""The figures derived from a fit. Each is a tidy frame with an estimate and its interval.

Times count cycles. A horizon counts from ``start``; where it is optional, None means for ever.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.engine.stays import timed_states
from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.model.timescale import YEAR
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.notation.labels import state_index
from jaxmarkov.notation.named_values import state_values
from jaxmarkov.options.for_questions import DiscountOptions, ScenarioOptions
from jaxmarkov.options.signatures import method_takes
from jaxmarkov.results.course.cohort_course import Course, discount_factor
from jaxmarkov.results.course.extrapolation import check_course, note_late_entry, note_late_figures
from jaxmarkov.results.course.scenario import checked_horizon
from jaxmarkov.results.course.starting import StartingCohort
from jaxmarkov.results.questions.answers import Question, answer
from jaxmarkov.results.questions.arguments import (
    CurveQuestion,
    FirstPassageQuestion,
    MatrixQuestion,
    OccupancyQuestion,
    ProbabilitiesQuestion,
    ReachingQuestion,
    RewardsQuestion,
    TimeQuestion,
    TotalQuestion,
    VisitsQuestion,
)
from jaxmarkov.results.questions.captions import shared_profile
from jaxmarkov.results.questions.life_table import LifeTableQuestion, life_table
from jaxmarkov.results.questions.matrices import Matrices, require_one_array

if TYPE_CHECKING:
    import pandas as pd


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
    if options.from_state is not None:
        notice(f"--from-state has no effect on {name}, which has a row for each starting state.")


def _hazards(alive: np.ndarray) -> np.ndarray:
    return np.maximum(1 - alive[:, 1:] / alive[:, :-1], 0)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Measures(Matrices):
    """What any fit can say about the future of a subject."""

    def _measure(
        self,
        compute: Callable[[Course], np.ndarray],
        axes: dict[str, Sequence[Any] | np.ndarray],
        bounds: str,
        horizon: int | None,
        options: ScenarioOptions,
        has_start: bool = True,
    ) -> pd.DataFrame:
        """The table of what is computed from a course, with a row for each place on the axes."""
        import pandas as pd

        has_start = has_start and "from" not in axes

        def prepare(course: Course, scenario: ScenarioOptions) -> StartingCohort:
            self._note_unused(course.cohort, horizon, "time" in axes, scenario)
            check_course(course, horizon)
            if has_start and scenario.from_state is None:
                note_late_entry(course.cohort)
            note_late_figures(course, horizon)
            return course.cohort

        labels = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)
        frame = answer(Question(prepare, compute, labels, bounds, has_start), self, options)
        frame.attrs["horizon"] = horizon
        return frame

    def _note_unused(
        self, cohort: StartingCohort, horizon: int | None, has_times: bool, options: ScenarioOptions
    ) -> None:
        end = np.inf if horizon is None else cohort.members.start.max() + horizon
        for time in (time for time in cohort.path if time >= end):
            notice(
                f"The change at time {time} in --path has no effect on figures that end at time "
                f"{end}."
            )
        level, method = options.level, options.method
        # An array, as from `matrix`, has no level, and its start is the natural first argument.
        model = self._model
        is_changing = model.cuts or model.design.clocks or options.path or cohort.lag.any()
        if cohort.start and level and not (has_times or is_changing):
            notice("The model's probabilities are the same at all times, so --start has no effect.")
        if (level is None or not self._sized) and (
            level not in (None, 0.95) or method != "likelihood"
        ):
            notice("These figures have no intervals, so --level and --method have no effect.")

    def _discounted(self, frame: pd.DataFrame, options: DiscountOptions) -> pd.DataFrame:
        scale, rate, cycles = self._model.timescale, options.discount, options.discount_cycles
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
        return np.asarray(course.occupancy(horizon)[:, 0] @ self._living())

    def _among_survivors(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities * self._living() / (probabilities @ self._living())[..., None]

    @method_takes(ProbabilitiesQuestion)
    def probabilities(self, asked: ProbabilitiesQuestion) -> pd.DataFrame:
        """``P(start, start + horizon)``, optionally among those who are not absorbed by then."""
        steps, states = checked_horizon(asked.horizon), self._model.states
        _note_every_origin("a matrix of probabilities", asked)

        def compute(course: Course) -> np.ndarray:
            matrices = course.starting_from(*np.eye(len(states))).at_end(steps)
            return self._among_survivors(matrices) if asked.given_survival else matrices

        return self._measure(compute, {"from": states, "to": states}, "probability", steps, asked)

    @method_takes(MatrixQuestion)
    def matrix(self, asked: MatrixQuestion) -> np.ndarray:
        """``P(start, end)`` as an array, by default over one cycle. See :meth:`probabilities`."""
        steps = 1 if asked.end is None else whole_option("end - start", asked.end - asked.start, 0)
        require_one_array(asked, "matrix")
        keywords: dict[str, Any] = {**asked.given, "start": asked.start, "level": None}
        keywords.pop("method", None)
        frame = self.probabilities(steps, **keywords)
        return frame["estimate"].to_numpy().reshape(len(self._model.states), -1).copy()

    @method_takes(OccupancyQuestion)
    def occupancy(self, asked: OccupancyQuestion) -> pd.DataFrame:
        """The probability of each state at each time, optionally among those not yet absorbed."""
        axes: Any = {
            "time": np.arange(checked_horizon(asked.horizon) + 1),
            "state": self._model.states,
        }

        def compute(course: Course) -> np.ndarray:
            shares = course.occupancy(asked.horizon)
            return self._among_survivors(shares) if asked.given_survival else shares

        return self._measure(compute, axes, "probability", asked.horizon, asked)

    @method_takes(CurveQuestion)
    def survival(self, asked: CurveQuestion) -> pd.DataFrame:
        """The probability of being in no absorbing state, at each time."""
        axes: Any = {"time": np.arange(checked_horizon(asked.horizon) + 1)}
        return self._measure(
            lambda c: self._alive(c, asked.horizon), axes, "probability", asked.horizon, asked
        )

    @method_takes(CurveQuestion)
    def hazard(self, asked: CurveQuestion) -> pd.DataFrame:
        """The probability of absorption at each time, given none before it."""
        axes: Any = {"time": np.arange(checked_horizon(asked.horizon)) + 1}
        return self._measure(
            lambda c: _hazards(self._alive(c, asked.horizon)),
            axes,
            "probability",
            asked.horizon,
            asked,
        )

    @method_takes(CurveQuestion)
    def cumulative_hazard(self, asked: CurveQuestion) -> pd.DataFrame:
        """The running sum of :meth:`hazard`."""
        axes: Any = {"time": np.arange(checked_horizon(asked.horizon)) + 1}
        return self._measure(
            lambda c: _hazards(self._alive(c, asked.horizon)).cumsum(1),
            axes,
            "positive",
            asked.horizon,
            asked,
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
        return self._measure(lambda c: compute(c)[..., which], axes, bounds, horizon, options)

    @method_takes(TimeQuestion)
    def time_in_state(self, asked: TimeQuestion) -> pd.DataFrame:
        """The mean cycles in each state that is not absorbing. The starting cycle counts.

        The discount and the half-cycle correction are those of :meth:`rewards`.
        """
        steps, living = _or_for_ever(asked.horizon), ~self._model.absorbing
        factor = discount_factor(asked.discount, asked.discount_cycles)
        frame = self._for_states(
            lambda c: c.totals(steps, factor, half_cycle=asked.half_cycle).time,
            living,
            "positive",
            steps,
            asked,
        )
        return self._discounted(frame, asked)

    @method_takes(TimeQuestion)
    def life_expectancy(self, asked: TimeQuestion) -> pd.DataFrame:
        """The mean cycles until absorption, which is the total of :meth:`time_in_state`."""
        steps, living = _or_for_ever(asked.horizon), self._living()
        factor = discount_factor(asked.discount, asked.discount_cycles)

        def compute(course: Course) -> np.ndarray:
            time = course.totals(steps, factor, half_cycle=asked.half_cycle).time[:, 0]
            return np.asarray(time[:, living].sum(1))

        frame = self._measure(compute, {"measure": ["life_expectancy"]}, "positive", steps, asked)
        return self._discounted(frame, asked)

    @method_takes(TotalQuestion)
    def absorption(self, asked: TotalQuestion) -> pd.DataFrame:
        """The probability of ending in each absorbing state."""
        steps, ends = _or_for_ever(asked.horizon), ~self._living()
        return self._for_states(
            lambda c: c.totals(steps, counts_stays=True).stays, ends, "probability", steps, asked
        )

    @method_takes(VisitsQuestion)
    def visits(self, asked: VisitsQuestion) -> pd.DataFrame:
        """The expected number of separate stays in each state. One at the start counts.

        A discount, as for :meth:`rewards`, applies to each stay at the time that it begins.
        """
        steps, living = _or_for_ever(asked.horizon), ~self._model.absorbing
        factor = discount_factor(asked.discount, asked.discount_cycles)
        frame = self._for_states(
            lambda c: c.totals(steps, factor, counts_stays=True).stays,
            living,
            "positive",
            steps,
            asked,
        )
        return self._discounted(frame, asked)

    @method_takes(TotalQuestion)
    def mean_stay(self, asked: TotalQuestion) -> pd.DataFrame:
        """The mean length of a stay that begins at ``start``, in each state."""
        steps, living = _or_for_ever(asked.horizon), ~self._model.absorbing
        _note_every_origin("the mean stay", asked)

        def compute(course: Course) -> np.ndarray:
            begun = course.starting_from(1.0 * living).under(is_one_stay=True)
            return np.asarray(begun.totals(steps).time[..., living])

        axes: Any = {"state": np.array(self._model.states, object)[living]}
        return self._measure(compute, axes, "positive", steps, asked, has_start=False)

    @method_takes(CurveQuestion)
    def exit_hazards(self, asked: CurveQuestion) -> pd.DataFrame:
        """The chance of each exit in the next cycle, by the ``duration`` of the stay so far."""
        model, steps = self._model, checked_horizon(asked.horizon)
        _note_every_origin("the hazards of exits", asked)
        states, moves = np.array(model.states, object), model.structure.reachable(1)
        if model.design.background is not None:
            moves = moves | (states == model.design.background["state"])
        exits = np.argwhere(moves & ~np.eye(len(states), dtype=bool) & ~model.absorbing[:, None])

        def compute(course: Course) -> np.ndarray:
            flows = (
                course.starting_from(1.0 * ~model.absorbing).under(is_one_stay=True).flows(steps)
            )
            hazards = flows[..., *exits.T] / flows.sum(-1)[..., exits[:, 0]]
            return np.asarray(hazards.swapaxes(-1, -2))

        axes: Any = {"from": range(len(exits)), "duration": range(steps)}
        frame = self._measure(compute, axes, "probability", steps, asked)
        if model.is_timed:
            cycle = frame.get(STATE_TIME, shared_profile(frame.attrs).get(STATE_TIME, 1))
            is_later = timed_states(model)[exits[frame["from"], 0]]
            frame["duration"] += is_later * (np.asarray(cycle, int) - 1)
        frame.insert(frame.columns.get_loc("from") + 1, "to", states[exits[frame["from"], 1]])
        frame["from"] = states[exits[frame["from"], 0]]
        return frame

    @method_takes(LifeTableQuestion)
    def life_table(self, asked: LifeTableQuestion) -> pd.DataFrame:
        """The years expected in each state from each age, by starting state and for the population.

        ``starting_share`` is the part of the population that starts in the ``from`` state, and
        ``beyond_data`` is the part of each figure that is lived after the ages in the data.

        Args:
            ages: Such as ``[50, 65]`` or ``"50:90:5"``. By default, every fifth in the data.
        """
        self._living()
        return life_table(self, asked)

    def _only(self, state: object) -> np.ndarray:
        states = self._model.states
        return np.arange(len(states)) == state_index(state, states, "--target")

    @method_takes(FirstPassageQuestion)
    def first_passage(self, asked: FirstPassageQuestion) -> pd.DataFrame:
        """The probability of first being in ``target`` at each time. It may sum to less than 1."""
        only, axes = self._only(asked.target), {"time": range(checked_horizon(asked.horizon) + 1)}

        def compute(course: Course) -> np.ndarray:
            reached = course.under(stops=only).occupancy(asked.horizon) @ only
            return np.diff(reached, prepend=0)

        frame = self._measure(compute, dict(axes), "probability", asked.horizon, asked)
        frame.attrs["target"] = self._model.states[only.argmax()]
        return frame

    @method_takes(ReachingQuestion)
    def ever_reaches(self, asked: ReachingQuestion) -> pd.DataFrame:
        """The probability of ever being in ``target``: the total of :meth:`first_passage`."""
        steps, only = _or_for_ever(asked.horizon), self._only(asked.target)
        return self._for_states(
            lambda c: c.under(stops=only).totals(steps, counts_stays=True).stays,
            only,
            "probability",
            steps,
            asked,
        )

    @method_takes(RewardsQuestion)
    def rewards(self, asked: RewardsQuestion) -> pd.DataFrame:
        """Expected discounted costs or life-years, by state and, in the last row, in total.

        Args:
            rewards: What each cycle begun in a state earns: ``{"well": 100, "ill": 900}``.
        """
        values, steps = (
            reward_values(asked.rewards, self._model.states),
            _or_for_ever(asked.horizon),
        )
        factor = discount_factor(asked.discount, asked.discount_cycles)

        def compute(course: Course) -> np.ndarray:
            time = course.totals(steps, factor, half_cycle=asked.half_cycle).time[:, 0]
            earned = np.where(values == 0, 0, time * values)
            return np.column_stack([earned, earned.sum(1)])

        bounds = "positive" if (values >= 0).all() else "real"
        axes: Any = {"state": [*self._model.states, "total"]}
        frame = self._measure(compute, axes, bounds, steps, asked)
        return self._discounted(frame, asked)
