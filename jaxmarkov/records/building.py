"""A model for JAX programs: built from subject records, and turned back into a fit."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.data.encodings import text_encoding
from jaxmarkov.data.record_options import check_keywords
from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.model.spec import Model
from jaxmarkov.records.api import FitOptions, HiddenOptions
from jaxmarkov.records.cuts import CutRequest
from jaxmarkov.records.family import Family
from jaxmarkov.records.pipeline import Pipeline
from jaxmarkov.records.reading import new_cohort
from jaxmarkov.records.result import HiddenFit, PanelFit, PiecewiseFit, RecordFit
from jaxmarkov.runtime.effort import one_of
from jaxmarkov.solvers.newton import Coordinates

if TYPE_CHECKING:
    from jaxmarkov.results.differentiable import JaxModel

_KINDS: dict[str, type[RecordFit]] = {
    "panel": PanelFit,
    "piecewise": PiecewiseFit,
    "hmm": HiddenFit,
}
# The options of a search, a comparison or a resampling, none of which is made here.
_OF_A_FIT = (
    *("by", "cuts", "exhaustive", "min_length", "test_cut", "criterion", "folds"),
    *("starts", "solver", "bootstrap", "draws", "draws_from", "prior"),
)
_READING = ("known", "true_state", "value_codes", "planned", "follow_up_end", "cluster")
# No search adapts the quadrature here, so it starts with as many nodes as most fits end with.
_NODES = 21
_KNOWN_CUTS = "The cuts were found by an earlier fit. Here they count as known, not as parameters."


@dataclass(frozen=True, eq=False)
class Source:
    """All that is needed to read records for a model, and to describe it at a point.

    Attributes:
        settings: The options under which it was made.
        own: The records that it was made from, unless it was loaded from a file.
        notices: Those that any fit made from it needs.
    """

    kind: type[RecordFit]
    model: Model
    settings: dict[str, Any]
    observed: str
    own: Cohort | None
    find_coordinates: Callable[[], Coordinates]
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: RecordFit) -> Source:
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

    def cohort(self, records: object, reading: dict[str, Any]) -> Cohort:
        """Some records under the model's states and design, or with None its own."""
        check_keywords(reading, "prepare", _READING)
        if records is None:
            if self.own is None:
                raise InputError(
                    "A saved fit holds no data, and this needs them. Give the records."
                )
            if reading:
                raise InputError(f"{', '.join(reading)} is for reading records. Give the records.")
            return self.own
        options = {
            name: value
            for name, value in (self.settings | reading).items()
            if name not in ("by", "group") and value is not None
        }
        with text_encoding(reading.get("encoding")):
            cohort = new_cohort(records, self.model, options, self.observed)
        for text in cohort.notices:
            if self.own is None or text not in self.own.notices:
                warnings.warn(text, NoticeWarning, stacklevel=3)
        return replace(cohort, cluster=options.get("cluster") or options.get("random_by"))

    def fit_at(self, point: np.ndarray, cohort: Cohort) -> RecordFit:
        """The result for some records, with a point as its estimate."""
        pipeline = Pipeline.of(self.kind, self.settings)
        cuts = self.model.cuts
        pipeline = replace(pipeline, request=CutRequest(cuts, [len(cuts)], None, 0))
        fit = pipeline.at_point(cohort, self.model, self.coordinates, point)
        return replace(fit, notices=(*fit.notices, *self.notices))


def build_model(records: object, kind: str = "panel", **options: Unpack[HiddenOptions]) -> JaxModel:
    """A model of some records as pure JAX functions, at a sensible start. No fit is made.

    Args:
        records: A path to a data file, a pandas or polars frame, or a mapping of columns. They set
            the states, the levels and scales of the covariates, and the start.
        kind: ``"panel"``, ``"piecewise"`` or ``"hmm"``.
        options: Those of the fit of that kind that describe the model. Give any cuts with ``at``.

    >>> visits = {"subject": [1, 1, 2, 2], "time": [0, 2, 0, 2], "state": ["a", "a", "a", "b"]}
    >>> model = build_model(visits, absorbing="b")
    >>> end = model.maximise(model.parameters, model.prepare(visits))
    >>> round(float(end.log_likelihood), 3)
    -1.386
    """
    from jaxmarkov.results.differentiable import JaxModel

    fit_kind = _KINDS[one_of("kind", kind, _KINDS)]
    known = (HiddenOptions if fit_kind is HiddenFit else FitOptions).__optional_keys__
    check_keywords(options, "build_model", (*known, "by"))
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in filter(given.__contains__, _OF_A_FIT):
        raise InputError(
            f"build_model makes one model and no fit, so {name} has no meaning there. Drop it. "
            "Known cuts go in at; to search for them, fit first and call to_jax()."
        )
    if "random" in given:
        given.setdefault("quadrature", _NODES)
    pipeline = Pipeline.of(fit_kind, given)
    if pipeline.request.given is None:
        pipeline = replace(pipeline, request=CutRequest((), [0], None, 0))
    with text_encoding(options.get("encoding")):
        reading = pipeline.read(records)
        if len(reading.observations) > 1:
            raise InputError("build_model makes one model, so give n_states one number.")
        cohort = next(reading.cohorts(reading.histories))
    request = pipeline.request.on(cohort, pipeline.options)
    request.least_length(cohort)
    family = Family(cohort, pipeline.options, reading.custom)
    model, coordinates, start = family.unfitted(family.member(request.given or ()))
    for text in cohort.notices:
        warnings.warn(text, NoticeWarning, stacklevel=2)
    observed = "changes" if cohort.changes else "visits"
    settings = pipeline.settings | {"seed": pipeline.options["seed"]}
    source = Source(fit_kind, model, settings, observed, cohort, lambda: coordinates)
    return JaxModel(model, coordinates.simplex, start, None, source)
