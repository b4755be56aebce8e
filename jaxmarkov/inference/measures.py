"""The figures derived from a fit. Each is a tidy frame with an estimate and its interval.

Times count cycles. A horizon counts from ``start``; where it is optional, None means for ever.
The keywords are those of :class:`~jaxmarkov.inference.scenario.ScenarioOptions`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import jax
import numpy as np

from jaxmarkov.data.distributions import state_values
from jaxmarkov.data.labels import state_index
from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.inference.course import Course
from jaxmarkov.inference.rescaling import rescaled
from jaxmarkov.inference.scenario import Scenario, ScenarioOptions
from jaxmarkov.inference.uncertain import Uncertain
from jaxmarkov.runtime.effort import whole_option

if TYPE_CHECKING:
    import pandas as pd

MAX_HORIZON = 100_000


def _cycles(horizon: Any) -> int:
    if whole_option("--horizon", horizon, 0) > MAX_HORIZON:
        raise InputError(f"--horizon is {horizon:,}, over the limit of {MAX_HORIZON:,} cycles.")
    return int(horizon)


def _or_for_ever(horizon: Any) -> int | None:
    return None if horizon is None else _cycles(horizon)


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
        options: ScenarioOptions,
    ) -> pd.DataFrame:
        import pandas as pd

        scenario = Scenario.of(self._model, self._estimate.point, options)
        with np.errstate(invalid="ignore", divide="ignore"):
            found = self._spread(
                lambda points, cuts: compute(Course.of(scenario, points, cuts), points),
                bounds,
                options.get("level", 0.95),
                options.get("method", "likelihood"),
            )
        if "time" in axes:
            axes = axes | {"time": scenario.start + np.asarray(axes["time"])}
        if np.isinf(found.estimate).any():
            text = "Absorption is not certain, so some of these are infinite. Give a horizon."
            warnings.warn(text, NoticeWarning, stacklevel=3)
        labels = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)
        return labels.assign(**{name: part.ravel() for name, part in found._asdict().items()})

    def _living(self) -> np.ndarray:
        if not self._model.absorbing.any():
            raise InputError("This measure needs an absorbing state. Name one with --absorbing.")
        return ~self._model.absorbing

    def _alive(self, course: Course, horizon: int) -> np.ndarray:
        return course.scenario.by_state(course.occupancy(horizon)) @ self._living()

    def _hazard(self, course: Course, horizon: int) -> np.ndarray:
        alive = self._alive(course, horizon)
        return np.maximum(1 - alive[:, 1:] / alive[:, :-1], 0)

    def probabilities(
        self, horizon: int = 1, *, given_survival: bool = False, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """``P(start, start + horizon)``, optionally among those who are not absorbed by then."""
        steps, states = _cycles(horizon), self._model.states

        def compute(course: Course, points: np.ndarray) -> np.ndarray:
            matrix = _conditional(course, points, steps)
            if given_survival:
                matrix = matrix * self._living() / (matrix @ self._living())[..., None]
            return matrix

        return self._measure(compute, {"from": states, "to": states}, "probability", options)

    def matrix(
        self, start: int = 0, end: int | None = None, *, profile: Any = None, **options: Any
    ) -> np.ndarray:
        """``P(start, end)`` as an array, by default over one cycle. See :meth:`probabilities`."""
        steps = 1 if end is None else whole_option("end - start", end - start, 0)
        frame = self.probabilities(steps, start=start, profile=profile, level=None, **options)
        return frame["estimate"].to_numpy().reshape(len(self._model.states), -1).copy()

    def rescale(self, cycles: Any, *, start: int = 0, **options: Any) -> np.ndarray:
        """The matrix in force at ``start``, for a cycle as long as ``cycles`` of the fit's.

        ``12`` turns months into years and ``"1/30"`` into days. Where no stochastic root exists,
        the nearest one is returned with a warning.
        """
        with jax.enable_x64(True):
            return rescaled(self.matrix(start, **options), cycles)

    def occupancy(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The probability of each state at each time: the cohort trace."""
        axes: Any = {"time": np.arange(_cycles(horizon) + 1), "state": self._model.states}
        return self._measure(
            lambda c, _: c.scenario.by_state(c.occupancy(horizon)), axes, "probability", options
        )

    def survival(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The probability of being in no absorbing state, at each time."""
        axes: Any = {"time": np.arange(_cycles(horizon) + 1)}
        return self._measure(lambda c, _: self._alive(c, horizon), axes, "probability", options)

    def hazard(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The probability of absorption at each time, given none before it."""
        axes: Any = {"time": np.arange(_cycles(horizon)) + 1}
        return self._measure(lambda c, _: self._hazard(c, horizon), axes, "probability", options)

    def cumulative_hazard(self, horizon: int, **options: Unpack[ScenarioOptions]) -> pd.DataFrame:
        """The running sum of :meth:`hazard`."""
        axes: Any = {"time": np.arange(_cycles(horizon)) + 1}
        return self._measure(
            lambda c, _: self._hazard(c, horizon).cumsum(1), axes, "positive", options
        )

    def _for_states(
        self, compute: Callable[[Course], np.ndarray], which: np.ndarray, bounds: str, options: Any
    ) -> pd.DataFrame:
        axes: Any = {"state": np.array(self._model.states, object)[which]}
        return self._measure(
            lambda c, _: c.scenario.by_state(compute(c))[:, which], axes, bounds, options
        )

    def time_in_state(
        self, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The mean cycles in each state that is not absorbing. The starting cycle counts."""
        steps, living = _or_for_ever(horizon), ~self._model.absorbing
        return self._for_states(lambda c: c.totals(steps).time, living, "positive", options)

    def life_expectancy(
        self, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The mean cycles until absorption, which is the total of :meth:`time_in_state`."""
        steps, living = _or_for_ever(horizon), self._living()

        def compute(course: Course, _: np.ndarray) -> np.ndarray:
            return course.scenario.by_state(course.totals(steps).time)[:, living].sum(1)[:, None]

        return self._measure(compute, {"measure": ["life_expectancy"]}, "positive", options)

    def absorption(
        self, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The probability of ending in each absorbing state."""
        steps, ends = _or_for_ever(horizon), ~self._living()
        return self._for_states(lambda c: c.totals(steps).stays, ends, "probability", options)

    def visits(
        self, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The expected number of separate stays in each state. One at the start counts."""
        steps, living = _or_for_ever(horizon), ~self._model.absorbing
        return self._for_states(lambda c: c.totals(steps).stays, living, "positive", options)

    def mean_stay(
        self, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The mean length of a stay that begins at ``start``, in each state."""
        steps, living = _or_for_ever(horizon), ~self._model.absorbing

        def compute(course: Course, points: np.ndarray) -> np.ndarray:
            begun = replace(course, initial=course.scenario.initial(points, living * 1.0))
            staying = begun.changed(lambda matrices: matrices * np.eye(matrices.shape[-1]))
            return course.scenario.by_state(staying.totals(steps).time)[:, living]

        axes: Any = {"state": np.array(self._model.states, object)[living]}
        return self._measure(compute, axes, "positive", options)

    def _only(self, state: Any) -> np.ndarray:
        states = self._model.states
        return np.arange(len(states)) == state_index(state, states, "--target")

    def first_passage(
        self, target: Any, horizon: int, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The probability of first being in ``target`` at each time. It may sum to less than 1."""
        only, axes = self._only(target), {"time": range(_cycles(horizon) + 1)}

        def compute(course: Course, _: np.ndarray) -> np.ndarray:
            reached = course.scenario.by_state(course.stopped_in(only).occupancy(horizon)) @ only
            return np.diff(reached, prepend=0)

        return self._measure(compute, dict(axes), "probability", options)

    def ever_reaches(
        self, target: Any, horizon: int | None = None, **options: Unpack[ScenarioOptions]
    ) -> pd.DataFrame:
        """The probability of ever being in ``target``: the total of :meth:`first_passage`."""
        steps, only = _or_for_ever(horizon), self._only(target)
        return self._for_states(
            lambda c: c.stopped_in(only).totals(steps).stays, only, "probability", options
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
        values, steps = (
            state_values(rewards, self._model.states, "--rewards"),
            _or_for_ever(horizon),
        )
        if not (0 <= discount < 1 and discount_cycles > 0):
            raise InputError(
                f"--discount is {discount} for every {discount_cycles} cycles. Give a rate from 0 "
                "to below 1, such as 0.035, and a positive --discount-cycles."
            )
        kept = (1 + discount) ** (-1 / discount_cycles)

        def compute(course: Course, _: np.ndarray) -> np.ndarray:
            fading = course.changed(lambda matrices: kept * matrices)
            time = fading.totals(steps).time
            if half_cycle:
                time = (
                    time + fading.totals(None if steps is None else steps + 1).time - course.initial
                ) / 2
            earned = np.where(values == 0, 0, course.scenario.by_state(time) * values)
            return np.column_stack([earned, earned.sum(1)])

        bounds = "positive" if (values >= 0).all() else "real"
        return self._measure(compute, {"state": [*self._model.states, "total"]}, bounds, options)

    def _matrix_rows(self, points: np.ndarray, cuts: np.ndarray, profile: Any) -> pd.DataFrame:
        import pandas as pd

        model = self._model
        design = Scenario.of(
            model, self._estimate.point, {"profile": profile, "start": model.earliest}
        ).design
        matrices = np.stack([model.matrices(point, design)[:, 0] for point in points])
        if not (matrices >= 0).all():
            raise InputError(
                "Under the scaled link some draws are not stochastic at this profile. Stay within "
                "the observed covariates, or fit with --link logit."
            )
        regime = "class" if model.classes > 1 else "interval"
        axes = [range(1, len(points) + 1), range(1, matrices.shape[1] + 1), *[model.states] * 2]
        frame = pd.MultiIndex.from_product(axes, names=["draw", regime, "from", "to"]).to_frame(
            False
        )
        if model.cuts:
            begins = np.column_stack([np.zeros(len(points), int), cuts])
            frame.insert(2, "start", np.repeat(begins.ravel(), len(model.states) ** 2))
        frame["probability"] = matrices.ravel()
        return frame.drop(columns=regime) if matrices.shape[1] == 1 else frame

    def matrix_frame(self, *, profile: Any = None) -> pd.DataFrame:
        """A row for each one-cycle probability, by interval or latent class where there are any."""
        cuts = np.array([self._model.cuts], int)
        return self._matrix_rows(self._estimate.point[None], cuts, profile).drop(columns="draw")

    def draw_matrices(self, *, profile: Any = None) -> pd.DataFrame:
        """The same for each of the fit's ``draws``, or else of its bootstrap replicates."""
        drawn = self.draws if self.draws and self.draws.count else self._chosen_draws("bootstrap")
        return self._matrix_rows(drawn._points, drawn.cuts, profile)
