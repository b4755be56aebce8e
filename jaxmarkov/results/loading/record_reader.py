"""Turning the records of the schema back into fits."""

import re
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from jaxmarkov.fitting.chi_squared import ChiSquaredTest
from jaxmarkov.fitting.cuts.cut_search import CutProfile, CutTest
from jaxmarkov.fitting.draws import Draws
from jaxmarkov.fitting.estimate import Estimate, Limits
from jaxmarkov.fitting.grids.refinement import Refinement
from jaxmarkov.fitting.maxima import Mode
from jaxmarkov.fitting.tables.shortcuts import Shortcut
from jaxmarkov.formulas.design import Design
from jaxmarkov.model.coverage import Coverage
from jaxmarkov.model.custom_emission import CustomDensity
from jaxmarkov.model.emissions import Scale, density_named
from jaxmarkov.model.hazards import Hazards
from jaxmarkov.model.observation import ObservationSpec
from jaxmarkov.model.observed_shares import ObservedShares
from jaxmarkov.model.outcomes import Categorical, Numeric, Outcome
from jaxmarkov.model.random_effect import RandomEffect
from jaxmarkov.model.rows import StochasticRows
from jaxmarkov.model.spec import Model
from jaxmarkov.model.structure import Structure
from jaxmarkov.model.timescale import Timescale
from jaxmarkov.model.visits import VisitProcess
from jaxmarkov.reading.cohorts.data_summary import DataSummary, LeftOut
from jaxmarkov.results.candidates import Candidate
from jaxmarkov.results.records.coefficients import Coefficient
from jaxmarkov.results.records.heterogeneity import RandomEffects
from jaxmarkov.results.records.record_fit import HiddenFit, PanelFit, PiecewiseFit
from jaxmarkov.results.saved.schema import ARRAY, PLAIN, RECORDS, attribute_of
from jaxmarkov.results.tables.count_fit import CountFit
from jaxmarkov.results.tables.grid_fit import EarlyEnds, EndPointSample, GridFit, Histogram

# The class that holds each record today. The format does not depend on these names.
CLASSES: dict[str, type] = {
    "counts": CountFit,
    "grid": GridFit,
    "panel": PanelFit,
    "piecewise": PiecewiseFit,
    "hmm": HiddenFit,
    "model": Model,
    "random": RandomEffect,
    "visits": VisitProcess,
    "random_effects": RandomEffects,
    "test": ChiSquaredTest,
    "timescale": Timescale,
    "coverage": Coverage,
    "observed_shares": ObservedShares,
    "rows": StochasticRows,
    "hazards": Hazards,
    "design": Design,
    "observation": ObservationSpec,
    "structure": Structure,
    "estimate": Estimate,
    "limits": Limits,
    "draws": Draws,
    "mode": Mode,
    "shortcut": Shortcut,
    "candidate": Candidate,
    "coefficient": Coefficient,
    "data": DataSummary,
    "left_out": LeftOut,
    "cut_profile": CutProfile,
    "cut_test": CutTest,
    "histogram": Histogram,
    "end_points": EndPointSample,
    "refinement": Refinement,
    "early_ends": EarlyEnds,
}
# The keys whose absence means the default of their attribute, which is not None.
_DEFAULTED = ("substates", "timescale", "clocks", "has_state_time", "unit")
_ARRAY_KINDS = {"float": "fiu", "int": "iu", "bool": "b"}


def _outcome(kind: str, rows: StochasticRows | None = None, **numeric: Any) -> Outcome:
    if rows is not None:
        return Categorical(rows)
    entries, scale = numeric["entries"], Scale(numeric["centre"], numeric["spread"])
    density = CustomDensity(entries.shape[1], None) if kind == "custom" else density_named(kind)
    scale = Scale(*numeric["scales"]) if density.is_joint else scale
    return Numeric(entries, numeric["slots"], scale, density, numeric["offsets"])


def _sized(outcomes: tuple[Outcome, ...], spec: ObservationSpec) -> tuple[Outcome, ...]:
    """With each density made for its labels or columns."""
    return tuple(
        replace(part, density=part.density.sized(levels)) if isinstance(part, Numeric) else part
        for part, levels in zip(outcomes, spec.levels, strict=True)
    )


@dataclass
class Reader:
    """Reading raises a ``TypeError``, ``ValueError`` or ``LookupError`` for a damaged record."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def read(self, value: object, kind: str) -> Any:
        if kind.endswith("?"):
            return None if value is None else self.read(value, kind[:-1])
        if kind.endswith("[]") and isinstance(value, list):
            items = tuple(self.read(item, kind[:-2]) for item in value)
            return {item.level: item for item in items} if kind == "limits[]" else items
        if kind.endswith("{}") and isinstance(value, dict):
            return {name: self.read(item, kind[:-2]) for name, item in value.items()}
        if kind in RECORDS and isinstance(value, dict):
            parts = {key: self.read(value.get(key), inner) for key, inner in RECORDS[kind].items()}
            if kind == "outcome":
                return _outcome(**parts)
            if kind == "model" and parts["observation"] is not None:
                parts["outcomes"] = _sized(parts["outcomes"], parts["observation"])
            given = {
                key: part
                for key, part in parts.items()
                if part is not None or key not in _DEFAULTED
            }
            return CLASSES[kind](
                **{attribute_of(CLASSES[kind], key): part for key, part in given.items()}
            )
        return self._read_tree(value) if kind == "tree" else self._read_leaf(value, kind)

    def _read_leaf(self, value: Any, kind: str) -> object:
        if wanted := ARRAY.fullmatch(kind):
            array, (entries, rank) = self.arrays[value], wanted.groups()
            if array.dtype.kind in _ARRAY_KINDS[entries] and rank in ("", str(array.ndim)):
                return array
        elif kind == "float" and (type(value) in (int, float) or value in ("nan", "inf", "-inf")):
            return float(value)
        elif kind == "fraction" and re.fullmatch(r"\d{1,18}(/\d{1,18})?", value):
            return Fraction(value)
        elif type(value) is PLAIN.get(kind):
            return value
        raise TypeError(f"expected {kind}")

    def _read_tree(self, value: object) -> object:
        match value:
            case list():
                return [self._read_tree(item) for item in value]
            case {"array": name}:
                return self.arrays[name]
            case {"pairs": pairs}:
                return dict(self.read(pairs, "tree[]"))
            case {"tuple": items}:
                return self.read(items, "tree[]")
            case {"float": text}:
                return float(text)
            case dict():
                raise TypeError("expected a tree")
        return value
