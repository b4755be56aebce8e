"""A fit's one-cycle matrices, for use elsewhere: at a profile, rescaled, and for each draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.messages import as_flag
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.options.for_questions import Profiles, ScenarioOptions, StartOptions
from jaxmarkov.options.signatures import method_takes, public
from jaxmarkov.options.value_types import Covariates
from jaxmarkov.results.course.extrapolation import check_course
from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.course.scenario import require_stochastic
from jaxmarkov.results.course.starting import starting_cohort
from jaxmarkov.results.questions.answers import course_of, held_draws
from jaxmarkov.results.questions.arguments import RescalingQuestion
from jaxmarkov.results.questions.profiles import listed_profiles
from jaxmarkov.results.questions.rescaling import cycle_ratio, rescaled
from jaxmarkov.results.uncertain import Uncertain

if TYPE_CHECKING:
    import pandas as pd

_TYPICAL_SUBJECT = (
    "The matrix is for a random effect of 0. A cohort that follows it is not the population, whose "
    "curves the measures give."
)


def _in_steps(model: Model, ratio: Fraction) -> tuple[float | None, Fraction]:
    """The steps to take a matrix over, and its power. Rates need no root for any length."""
    return (float(ratio * model.substeps), Fraction(1)) if model.has_rates else (None, ratio)


def require_one_array(options: ScenarioOptions, method: str) -> None:
    """Refuse the keywords that only a table has room for."""
    for name in filter(options.is_given, ("profiles", "versus", "each_draw")):
        raise TypeError(f"{method} gives one array. For {name}, call probabilities.")
    for name in filter(options.is_given, ("level", "method")):
        notice(f"An array has no intervals, so {as_flag(name)} has no effect on {method}.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Matrices(Uncertain):
    """The matrices that any fit can hand to another program."""

    @method_takes(RescalingQuestion)
    def rescale(self, asked: RescalingQuestion) -> np.ndarray:
        """The matrix in force at ``start``, for a cycle as long as ``cycles`` of the fit's.

        ``12`` turns months into years and ``"1/30"`` into days. Where no stochastic root exists,
        the nearest one is returned with a warning.
        """
        require_one_array(asked, "rescale")
        model, ratio, start = self._model, cycle_ratio(asked.cycles), asked.start or 0
        if crossed := [cut for cut in model.cuts if start < cut < start + ratio]:
            notice(
                f"The rescaled matrix is that in force at time {start}, although the cut at "
                f"{crossed[0]} falls within the new cycle. To follow the cuts, ask for "
                "probabilities over that horizon."
            )
        if model.design.ticking or model.is_timed:
            notice(
                "The rescaled matrix is that of the first cycle, although the risks change from "
                "cycle to cycle. To follow them, ask for probabilities over that horizon."
            )
        if model.frailty is not None and asked.effect is None:
            notice(_TYPICAL_SUBJECT)
            asked = replace(asked, effect=0.0)
        course = course_of(self, asked)
        check_course(course, 1)
        cohort, point = course.cohort, self._estimate.point
        if model.frailty is not None:
            point = point + (asked.effect or 0.0) * model.frailty.direction(len(point))
        members = cohort.members
        design = members.first_design()
        interval = np.searchsorted(model.cuts, members.start, "right")
        steps, ratio = _in_steps(model, ratio)
        matrices = model.matrices(point, design, steps=steps)
        matrices = matrices.reshape(model.classes, -1, *matrices.shape[1:])[
            :, interval, np.arange(len(members))
        ]
        shares = cohort.class_shares(point, design)
        # Nobody changes class or skips a substate, so those are added up only after rescaling.
        mixed = np.tensordot(shares.T * members.weights, rescaled(matrices, ratio), 2)
        return np.asarray(model.entering @ mixed @ model.members)

    def _matrix_rows(
        self,
        points: np.ndarray,
        cuts: np.ndarray,
        profile: Covariates | None,
        rescale: str | float | None,
    ) -> pd.DataFrame:
        import pandas as pd

        model = self._model
        start = 0 if model.timescale.clock else model.earliest
        cohort = starting_cohort(model, StartOptions(profile=profile, start=start))
        design = cohort.members.first_design()
        require_stochastic(model, model.chain(self._estimate.point, design), [cohort.profile])
        steps, ratio = _in_steps(model, cycle_ratio(1 if rescale is None else rescale))
        matrices = model.matrices(points, design, steps=steps)[:, :, 0]
        if model.frailty is not None:
            notice(_TYPICAL_SUBJECT)
        for name in [*model.design.ticking, *([STATE_TIME] if model.is_timed else [])]:
            notice(
                f"The matrices are those of the first cycle, at {name}={cohort.profile[name]:.6g}"
                f", although the risks change with {name}. Do not use them for later cycles."
            )
        if not (matrices >= 0).all():
            raise InputError(
                "Under the scaled link some draws are not stochastic at this profile. Stay within "
                "the observed covariates, or fit with --link logit."
            )
        matrices = rescaled(matrices, ratio)
        sizes = {"draw": len(points), "class": model.classes, "interval": len(model.cuts) + 1}
        axes = [*(range(1, size + 1) for size in sizes.values()), model.row_names, model.row_names]
        frame = pd.MultiIndex.from_product(axes, names=[*sizes, "from", "to"]).to_frame(False)
        if model.cuts:
            begins = np.column_stack([np.zeros(len(points), int), cuts])
            frame.insert(3, "start", begins[frame["draw"] - 1, frame["interval"] - 1])
        frame["probability"] = matrices.ravel()
        frame.attrs["profile"] = cohort.profile
        return frame.drop(columns=[name for name in ("class", "interval") if sizes[name] == 1])

    @public
    def matrix_frame(
        self, *, profile: Covariates | None = None, rescale: str | float | None = None
    ) -> pd.DataFrame:
        """A row for each one-cycle probability, by interval or latent class where there are any.

        ``rescale`` gives them for another length of cycle, as :meth:`rescale` does. An interval's
        ``start`` still counts the fit's cycles.
        """
        point, cuts = self._estimate.point, np.array([self._model.cuts], int)
        return self._matrix_rows(point[None], cuts, profile, rescale).drop(columns="draw")

    @public
    def draw_matrices(
        self,
        *,
        profile: Covariates | None = None,
        profiles: Profiles | None = None,
        rescale: str | float | None = None,
    ) -> pd.DataFrame:
        """The same for each of the fit's ``draws``, or else of its bootstrap replicates.

        With covariates, a last column names the ``profile``. One draw's matrices for several
        ``profiles`` come from the same parameters, so use them together.
        """
        import pandas as pd

        drawn, frames = held_draws(self, None), []
        for listed in listed_profiles(profiles, self._model.design):
            combined = parse_values(profile, "--profile") | listed
            frames.append(self._matrix_rows(drawn._points, drawn.cuts, combined, rescale))
            if described := describe_profile(frames[-1].attrs.pop("profile")):
                frames[-1]["profile"] = described
        return pd.concat(frames, ignore_index=True)
