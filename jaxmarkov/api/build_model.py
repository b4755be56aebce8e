"""A model for JAX programs, built from subject records."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

from jaxmarkov.api.pipeline import Pipeline
from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.fitting.cuts.cut_search import CutRequest
from jaxmarkov.fitting.records.nested_models import NestedModels
from jaxmarkov.notation.choices import one_of
from jaxmarkov.options.for_records import ByOption, FitOptions, HiddenOptions
from jaxmarkov.options.signatures import takes
from jaxmarkov.options.value_types import Records
from jaxmarkov.reading.files.encodings import text_encoding
from jaxmarkov.results.questions.rates import require_whole_cycles
from jaxmarkov.results.records.record_fit import HiddenFit, PanelFit, PiecewiseFit, RecordFit
from jaxmarkov.results.records.records_of_model import (
    UNPENALISED,
    RecordsOfModel,
)

if TYPE_CHECKING:
    from jaxmarkov.results.jax_model.differentiable import JaxModel

_KINDS: dict[str, type[RecordFit]] = {
    "panel": PanelFit,
    "piecewise": PiecewiseFit,
    "hmm": HiddenFit,
}
# The options of a search, a comparison or a resampling, none of which is made here.
_OF_A_FIT = (
    *("by", "cuts", "exhaustive", "min_length", "test_cut", "criterion", "folds"),
    *("starts", "solver", "bootstrap", "draws", "draws_from", "prior", "coefficient_prior"),
)
# No search adapts the quadrature here, so it starts with as many nodes as most fits end with.
_NODES = 21


class _Call(HiddenOptions, ByOption, kw_only=False):
    records: Records
    kind: str = "panel"


@takes(_Call)
def build_model(call: _Call) -> JaxModel[RecordFit]:
    """A model of some records as pure JAX functions, at a sensible start. No fit is made.

    Args:
        records: A path to a data file, a pandas or polars frame, or a mapping of columns. They set
            the states, the levels and scales of the covariates, and the start.
        kind: ``"panel"``, ``"piecewise"`` or ``"hmm"``.

    Of the keywords, it takes those that describe a model of that kind. Give any cuts with ``at``.

    >>> visits = {"subject": [1, 1, 2, 2], "time": [0, 2, 0, 2], "state": ["a", "a", "a", "b"]}
    >>> model = build_model(visits, absorbing="b")
    >>> end = model.maximise(model.parameters, model.prepare(visits))
    >>> round(float(end.log_likelihood), 3)
    -1.386
    """
    from jaxmarkov.results.jax_model.differentiable import JaxModel

    fit_kind = _KINDS[one_of("kind", call.kind, _KINDS)]
    if fit_kind is not HiddenFit:
        for name in call.given.keys() - {*FitOptions.declarations(), "by"}:
            raise TypeError(f'build_model() takes {name!r} only with kind="hmm"')
    require_whole_cycles(call.rates)
    given = {name: value for name, value in call.given.items() if value is not None}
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
    with text_encoding(call.encoding):
        reading = pipeline.read(call.records)
        if len(reading.observations) > 1:
            raise InputError("build_model makes one model, so give n_states one number.")
        cohort = next(reading.cohorts(reading.histories))
    request = pipeline.request.on(cohort, pipeline.options)
    request.least_length(cohort)
    models = NestedModels(cohort, pipeline.options, reading.custom)
    model, coordinates, start = models.unfitted(models.variant(request.given or ()))
    for text in [*cohort.notices, *([UNPENALISED] if model.precision is not None else [])]:
        warnings.warn(text, NoticeWarning, stacklevel=3)
    observed = "changes" if cohort.changes else "visits"
    settings = pipeline.settings | {"seed": call.seed}
    source = RecordsOfModel(fit_kind, model, settings, observed, cohort, lambda: coordinates)
    return JaxModel(model, coordinates.simplex, start, None, source)
