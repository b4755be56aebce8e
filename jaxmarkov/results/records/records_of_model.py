"""How a model for JAX programs reads records, and how it is turned back into a fit."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic

import numpy as np

from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.fitting.cuts.cut_search import CutRequest
from jaxmarkov.maths.solvers.newton import Coordinates
from jaxmarkov.model.spec import Model
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.checked_records import reread
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.records.read_histories import SCALED_WEIGHTS
from jaxmarkov.results.records.assembly import Assembly, Result

_KNOWN_CUTS = "The cuts were found by an earlier fit. Here they count as known, not as parameters."
UNPENALISED = (
    "The JAX model's log-likelihood has no penalty for s() or a prior, so its maximum is not the "
    "penalised fit's. Add a penalty of your own."
)
_NO_REPLICATES = (
    "Replicate weights are read only with the records that a model is made from. These standard "
    "errors allow for the survey weights alone."
)


@dataclass(frozen=True, eq=False)
class RecordsOfModel(Generic[Result]):
    """All that is needed to read records for a model, and to describe it at a point.

    Attributes:
        settings: The options under which it was made.
        fitted: The records that it was made from, unless it was loaded from a file.
        notices: Those that any fit made from it needs.
    """

    kind: type[Result]
    model: Model
    settings: dict[str, Any]
    observed: str
    fitted: Cohort | None
    find_coordinates: Callable[[], Coordinates]
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: Result) -> RecordsOfModel[Result]:
        def coordinates() -> Coordinates:
            """A saved fit lacks the counts behind its entries, but its derivatives tell them."""
            estimate = fit._estimate
            counts = estimate.same_simplex @ (estimate.point * estimate.gradient)
            scale = np.where(estimate.simplex >= 0, counts, np.abs(np.diag(estimate.hessian)))
            return Coordinates(np.arange(len(scale)), estimate.simplex, np.maximum(scale, 1))

        settings = fit.settings | {"seed": fit.seed}
        notices = (_KNOWN_CUTS,) if fit.cuts_estimated and fit.cuts else ()
        return cls(type(fit), fit._model, settings, fit.observed, fit._cohort, coordinates, notices)

    @cached_property
    def coordinates(self) -> Coordinates:
        return self.find_coordinates()

    @property
    def _weight_unit(self) -> float | None:
        if self.fitted is not None:
            return self.fitted.histories.weight_unit if self.fitted.histories.surveyed else None
        return self.model.coverage.weight_unit if self.model.coverage else None

    def weights(self, cohort: Cohort) -> np.ndarray:
        """The subjects'. Sampling weights are on the model's scale, so that parts add up."""
        rows = cohort.histories
        unit = self._weight_unit if rows.surveyed else None
        return rows.subject_weights * (rows.weight_unit / (unit or rows.weight_unit))

    def cohort(self, records: object, reading: Mapping[str, object]) -> Cohort:
        """Some records under the model's states and design, or with None its own."""
        cohort = self._read(records, reading)
        if cohort.histories.wave_factors is not None:
            raise InputError(
                "A JAX model has one weight for each subject, and these change by wave. Make each "
                "pair of waves a subject of its own."
            )
        return cohort

    def _read(self, records: object, reading: Mapping[str, object]) -> Cohort:
        if records is None:
            if self.fitted is None:
                raise InputError(
                    "A saved fit holds no data, and this needs them. Give the records."
                )
            if reading:
                raise InputError(f"{', '.join(reading)} is for reading records. Give the records.")
            return self.fitted
        settings = {k: v for k, v in self.settings.items() if k not in ("by", "group")}
        reading = {name: value for name, value in reading.items() if name != "group"}
        cohort = reread(records, self.model, settings, reading, self.observed)
        known = [*(self.fitted.notices if self.fitted else ())]
        known += [SCALED_WEIGHTS] if self._weight_unit else []
        for text in (text for text in cohort.notices if text not in known):
            warnings.warn(text, NoticeWarning, stacklevel=5)
        options = RecordOptions.restored(settings | reading)
        return cohort.sampled_as(options)

    def fit_at(self, point: np.ndarray, cohort: Cohort) -> Result:
        """The result for some records, with a point as its estimate."""
        cuts, options = self.model.cuts, RecordOptions.restored(self.settings)
        assembly = Assembly(self.kind, options, CutRequest(cuts, [len(cuts)], None, 0))
        fit = assembly.at_point(
            cohort, replace(self.model, precision=None), self.coordinates, point
        )
        notices = [*fit.notices, *self.notices]
        if options.replicate_weights is not None and cohort.replicates is None:
            notices.append(_NO_REPLICATES)
        return replace(fit, notices=tuple(notices))
