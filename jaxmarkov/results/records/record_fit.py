"""The result of a fit to subject records."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.notation.ranges import whole_numbers
from jaxmarkov.options.for_analyses import (
    ForecastOption,
    LevelOption,
    OwnColumnsOption,
    SubjectHorizonOption,
)
from jaxmarkov.options.for_questions import IntervalOptions
from jaxmarkov.options.for_records import NewRecordOptions, RecordOptions
from jaxmarkov.options.signatures import method_takes, public
from jaxmarkov.options.value_types import Covariates, Records, WholeNumbers
from jaxmarkov.reading.cohorts.checked_records import reread
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.results.course.scenario import checked_horizon, complete_profile
from jaxmarkov.results.records.ratios import curve_table, ratio_table, term_test_table
from jaxmarkov.results.records.record_estimates import RecordEstimates
from jaxmarkov.results.records.record_summary import record_sections
from jaxmarkov.results.subjects.decoding import Subjects
from jaxmarkov.results.subjects.predictive import surprise_notices
from jaxmarkov.results.subjects.prognosis import prognosis_table
from jaxmarkov.results.subjects.subject_tables import decoded_table, effect_table
from jaxmarkov.summary import Section

if TYPE_CHECKING:
    import pandas as pd

    from jaxmarkov.results.jax_model.differentiable import JaxModel

MAX_FORECAST = 1_000_000
# A new subject may have a longer history than any that the quadrature was chosen for.
_NODES_FOR_NEW_SUBJECTS = 21
# What described the fitted file, and need not hold for a new one.
_OF_THE_FITTED_FILE = (
    "weights",
    "survey_weights",
    "sheet",
    "by",
    "group",
    "known",
    "true_state",
    "cluster",
    "survey_strata",
    "survey_population",
    "follow_up_end",
)


class _SubjectsCall(NewRecordOptions, kw_only=False):
    records: Records | None = None


class _DecodeCall(ForecastOption, OwnColumnsOption, _SubjectsCall):
    pass


class _PrognosisCall(ForecastOption, SubjectHorizonOption, IntervalOptions, _SubjectsCall):
    pass


class _EffectsCall(LevelOption, _SubjectsCall):
    pass


def reading_keywords(call: NewRecordOptions) -> dict[str, object]:
    """Those of a call's keywords that say how its records are read."""
    return {k: v for k, v in call.given.items() if k in NewRecordOptions.declarations()}


def forecast_cycles(forecast: WholeNumbers | None) -> list[int]:
    """The cycles after each subject's last that get a row."""
    return [] if forecast is None else whole_numbers(forecast, "--forecast", MAX_FORECAST)


class RecordFit(RecordEstimates):
    """A fit to subject records, which can also say where single subjects stand."""

    __doc__ = f"{__doc__}\n\n    {RecordEstimates.__doc__}"

    def _sections(self) -> list[Section]:
        return record_sections(self)

    def to_frame(self) -> pd.DataFrame:
        """Every parameter with its interval, as from :meth:`intervals`."""
        return self.intervals()

    @public
    def ratios(self, per: Covariates | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each term's hazard ratio or odds ratio on each move, with its Wald interval and p-value.

        A ratio that runs to 0 or infinity has its profile limits, and no p-value.

        Args:
            per: The rise in some terms that their ratios are for, such as ``{"age": 10}``.
        """
        given = self._model, self._estimate, self.coefficients
        return ratio_table(*given, per, level, self._profile_limits)

    @public
    def ratio_curve(
        self, covariate: str, reference: Covariates | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The ratio on each move over the range of a continuous covariate, with a pointwise band.

        Each is against the ``reference``, at which the other covariates stay. This is the way to
        read a smooth term or a spline.
        """
        profile = complete_profile(self._model, reference, "--reference")
        return curve_table(self._model, self._estimate, covariate, profile, level)

    def term_tests(self) -> pd.DataFrame:
        """For each term, the Wald test that all its coefficients are zero.

        Where a term has several on one move, as a category or a spline does, each move also gets a
        test of its own. Beside an interaction, a term is tested where the other term is zero.
        """
        return term_test_table(self._model, self._estimate, self.coefficients)

    def to_jax(self) -> JaxModel[Self]:
        """The parameters as a pytree, with the log-likelihood and measures as functions of it."""
        from jaxmarkov.results.records.records_of_model import (
            UNPENALISED,
            RecordsOfModel,
        )

        if self._model.precision is not None:
            warnings.warn(UNPENALISED, NoticeWarning, stacklevel=2)
        model: JaxModel[Self] = super().to_jax()
        return replace(model, _source=RecordsOfModel.of(self))

    @method_takes(_DecodeCall)
    def decode(self, call: _DecodeCall) -> pd.DataFrame:
        """For each visit, the state on the most likely path and each state's probability.

        Both use all of a subject's rows, later ones too.

        Args:
            records: New subjects. By default, those that were fitted.

        In the rows of a ``forecast``, ``most_likely`` is the likeliest single state. The keywords
        for reading are needed only where they differ from the fit's, but a hidden model's ``known``
        and ``true_state`` are read only if named here.
        """
        ahead, reading = forecast_cycles(call.forecast), reading_keywords(call)
        options = RecordOptions.restored(self.settings | reading) if call.own_columns else None
        return decoded_table(self._subjects(call.records, reading), ahead, options)

    @method_takes(_PrognosisCall)
    def prognosis(self, call: _PrognosisCall) -> pd.DataFrame:
        """Each state's probability as of each visit, from the past alone, with its interval.

        A subject's last row also has the life expectancy from then, in cycles, up to any
        ``horizon``. ``level=None`` skips the intervals, which take most of the time. The other
        arguments are those of :meth:`decode`.
        """
        ahead, reading = forecast_cycles(call.forecast), reading_keywords(call)
        return prognosis_table(
            self._subjects(call.records, reading),
            ahead,
            None if call.horizon is None else checked_horizon(call.horizon),
            lambda quantity, bounds: self._interval_of(quantity, bounds, call.level, call.method),
            RecordOptions.restored(self.settings | reading),
        )

    @method_takes(_EffectsCall)
    def effects(self, call: _EffectsCall) -> pd.DataFrame:
        """Each subject's or group's predicted random effect in log odds, given the estimates."""
        return effect_table(self._subjects(call.records, reading_keywords(call)), call.level)

    @method_takes(_SubjectsCall)
    def score(self, call: _SubjectsCall) -> pd.DataFrame:
        """Each subject's log-likelihood. The arguments are those of :meth:`decode`."""
        import pandas as pd

        subjects = self._subjects(call.records, reading_keywords(call))
        values = np.bincount(subjects.cohort.histories.owner, subjects.decoded.terms)
        return pd.DataFrame({"subject": subjects.labels, "log_likelihood": values})

    def _read(self, records: object, reading: dict[str, object]) -> Cohort:
        """Other records, as the fitted ones were read."""
        kept = {name: v for name, v in self.settings.items() if name not in _OF_THE_FITTED_FILE}
        return reread(records, self._model, kept, reading, self.observed)

    def _subjects(self, records: object, reading: dict[str, object]) -> Subjects:
        cohort, notices = self._cohort, []
        if records is not None:
            cohort = self._read(records, reading)
            # The fit's own options need not all have something to do in a new file.
            notices = [text for text in cohort.notices if " has no effect" not in text or reading]
        elif cohort is None:
            raise InputError("A saved fit holds no subjects. Give the records to decode.")
        elif reading:
            notices = [f"Without new records there is nothing for {', '.join(reading)} to change."]
        subjects = Subjects(cohort, self._model, self._estimate.point)
        if records is not None and (effect := self._model.random) is not None:
            finer = replace(effect, nodes=max(effect.nodes, _NODES_FOR_NEW_SUBJECTS))
            subjects = replace(subjects, model=replace(self._model, random=finer))
            if effect.by is not None:
                notices.append(
                    f'The effect of each "{effect.by}" is learnt from these records alone.'
                )
        for text in notices + (surprise_notices(subjects) if records is not None else []):
            warnings.warn(text, NoticeWarning, stacklevel=3)
        return subjects


class PanelFit(RecordFit):
    """What :func:`fit_panel` returns. See :class:`RecordFit`."""

    _kind = "panel"
    _features = ("one matrix", "panel")

    def _title(self) -> str:
        kind = "Semi-Markov model" if self._model.is_timed else "Markov chain"
        return f"{kind} fitted to the {self.observed} of {self.data.subjects:,} subjects"


class PiecewiseFit(RecordFit):
    """What :func:`fit_piecewise` returns. See :class:`RecordFit`."""

    _kind = "piecewise"
    _features = ("cuts",)

    def _title(self) -> str:
        subjects = f"{self.data.subjects:,} subjects"
        return f"Piecewise {self._model.kind} model fitted to the {self.observed} of {subjects}"


class HiddenFit(RecordFit):
    """What :func:`fit_hmm` returns. See :class:`RecordFit`."""

    _kind = "hmm"
    _features = ("one matrix", "classes", "hidden")

    def _title(self) -> str:
        subjects = f"{self.data.subjects:,} subjects"
        return (
            f"Hidden {self._model.kind} model with {len(self.states)} states, fitted to {subjects}"
        )
