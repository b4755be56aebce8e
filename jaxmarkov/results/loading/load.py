"""Loading a saved fit. A file holds nothing executable, and is checked as it is read."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.fitting.quadrature import MOST_NODES
from jaxmarkov.model.custom_emission import CustomDensity, LogDensity
from jaxmarkov.model.laws import MOST_SHAPES
from jaxmarkov.model.outcomes import Numeric
from jaxmarkov.notation.cycles import MAX_CYCLES, MOST_STEPS
from jaxmarkov.options.signatures import public
from jaxmarkov.reading.files.text import read_bytes
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.loading.record_reader import Reader
from jaxmarkov.results.loading.version1 import migrated
from jaxmarkov.results.saved.schema import FORMAT, FORMAT_VERSION, KINDS
from jaxmarkov.results.saved.writing import Writer
from jaxmarkov.runtime.archive import MAX_BYTES, unpack


def _require_sound(fit: Fit) -> None:
    """Raise unless the parts agree, so that a damaged file fails here, not in a later measure."""
    model, estimate, size = fit._model, fit._estimate, len(fit._estimate.point)
    states, terms, cuts = len(model.states), len(model.design.columns), len(model.cuts)
    side = sum(model.substates) or states
    drawn = [draws for draws in (fit.bootstrap, fit.draws) if draws is not None]
    shapes = [
        (model.transitions.entries.shape, (len(model.regimes), side, side)),
        (model.start.shape + model.centre.shape + model.spread.shape, (states, terms, terms)),
        (estimate.hessian.shape + estimate.gradient.shape + estimate.simplex.shape, (size,) * 4),
        ((len(estimate.factor), len(estimate.ridges), fit.states), (size, size, model.states)),
        *((d._points.shape + d.cuts.shape, (d.count, size, d.count, cuts)) for d in drawn),
        *(
            (limits.points.shape + limits.unbounded.shape, (count, 2, size, count, 2))
            for limits in fit._limits.values()
            for count in [len(estimate.point[limits.entries])]
        ),
    ]
    for rows in model.probability_rows():
        cells = rows.free.shape
        shapes += [(rows.terms.shape, rows.slots.shape)]
        shapes += [(part.shape, cells) for part in (rows.base, rows.reference, rows.entries[0])]
        shapes += [(rows.slots.shape + rows.room.shape, (*rows.entries.shape, terms, cells[0], 1))]
    if (spec := model.observation) is not None:
        labels, outcomes = len(spec.labels), len(model.outcomes)
        shapes += [
            (spec.shows.shape + spec.terminal.shape + spec.exact.shape, (states, *[labels] * 3)),
            (tuple(map(len, (spec.kinds, spec.columns, spec.levels))), (outcomes,) * 3),
        ]
    if model.visits is not None:
        shapes += [(model.visits.rows.free.shape + model.visits.exact.shape, (states, 2, states))]
    if (effect := model.random) is not None:
        part: Any = model.transitions if effect.outcome is None else model.outcomes[effect.outcome]
        is_placed = np.isin(effect.intercepts, part.entries).all() and 0 <= effect.entry < size
        shapes += [((is_placed, 0 < effect.nodes <= MOST_NODES), (True, True))]
    lengths = [1 if model.has_rates else model.substeps, *np.diff([model.earliest, *model.cuts])]
    if (hazards := model.transitions.hazards) is not None:
        shapes += [(hazards.law.shape + hazards.shapes.shape, (*[side] * 4, MOST_SHAPES))]
    if model.precision is not None:
        shapes += [(model.precision.shape, (size,))]
    if model.cycle_in_units is not None:
        shapes += [((model.cycle_in_units > 0, 0 < model.substeps <= MOST_STEPS), (True, True))]
    if (
        any(actual != wanted for actual, wanted in shapes)
        or not 0 < min(lengths) <= max(lengths) <= MAX_CYCLES
    ):
        raise ValueError("the parts do not agree")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        model.design.encode([dict(model.design.typical or {})])
        for block in model.blocks(estimate.point):
            list(block.labels)
        fit.to_dict(), fit.summary()


def _with_densities(fit: Fit, given: LogDensity | Mapping[str, LogDensity]) -> Fit:
    outcomes = dict(zip(fit._model.outcome_columns, fit._model.outcomes, strict=True))
    custom = {
        str(column): outcome
        for column, outcome in outcomes.items()
        if isinstance(outcome, Numeric) and isinstance(outcome.density, CustomDensity)
    }
    if not custom:
        warnings.warn(
            "log_density has no effect: the fit has no custom emission.", NoticeWarning, 3
        )
        return fit
    functions = given if isinstance(given, Mapping) else {next(iter(custom)): given}
    if functions.keys() != custom.keys():
        raise InputError(
            f"The fit has custom emissions for {', '.join(custom)}. Give log_density as a mapping "
            "from each of those columns to its function."
        )
    for column, outcome in custom.items():
        outcomes[column] = replace(
            outcome, density=CustomDensity(outcome.entries.shape[1], functions[column])
        )
    return replace(fit, _model=replace(fit._model, outcomes=tuple(outcomes.values())))


@public
def load(
    path: str | os.PathLike[str],
    *,
    log_density: LogDensity | Mapping[str, LogDensity] | None = None,
) -> Any:
    """Read a fit that ``save`` or ``--save`` wrote, in this release or an earlier one.

    Args:
        log_density: A custom emission's function, which a file cannot hold; for several, a mapping
            from their columns. Only decoding needs it.
    """
    content, fit = read_bytes(path, MAX_BYTES), None
    try:
        arrays = unpack(content)
        header = json.loads(arrays["header"].tobytes())
        version = {FORMAT: header["version"]}[header["format"]]
        if version <= FORMAT_VERSION:
            header = migrated(header, Writer(arrays)) if version == 1 else header
            fit = Reader(arrays).read(header["fit"], KINDS[KINDS.index(header["kind"])])
            _require_sound(fit)
    # The file may be anything at all, so any failure means that it is damaged.
    except Exception as error:
        cause = f" ({str(error).rstrip('.')})" if isinstance(error, InputError) else ""
        raise InputError(
            f"{path} is damaged or is not a saved fit{cause}. Give a file written by --save, or "
            "fit again."
        ) from error
    if fit is None:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade jaxmarkov to open it."
        )
    return fit if log_density is None else _with_densities(fit, log_density)
