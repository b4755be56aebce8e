"""From the maximum of a model of records to its result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Generic, TypeVar

import numpy as np

from jaxmarkov.fitting.cuts.cut_search import (
    CutRequest,
    profiles_of,
    test_one_more,
    with_searched_cuts,
)
from jaxmarkov.fitting.cuts.split_search import BestCuts, span_of
from jaxmarkov.fitting.records.clusters import robust_estimate
from jaxmarkov.fitting.records.nested_models import Maximum, NestedModels
from jaxmarkov.fitting.tables.roots import oscillation
from jaxmarkov.fitting.tables.steady import steady_structure, with_steady_fit
from jaxmarkov.maths.solvers.newton import Coordinates
from jaxmarkov.model.custom_emission import custom_emission_of
from jaxmarkov.model.parameter_layout import dimension
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.options.settings import plain_settings
from jaxmarkov.options.shared import ResamplingOptions
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.results.candidates import Candidate
from jaxmarkov.results.records.description import describe
from jaxmarkov.results.records.heterogeneity import random_effects
from jaxmarkov.results.records.record_estimates import RecordEstimates

Result = TypeVar("Result", bound=RecordEstimates)
_UNRECORDED = {"seed", "progress", "announce", *ResamplingOptions.declarations()}


@dataclass(frozen=True, eq=False)
class CandidateFit:
    """One of the models among which the result is chosen.

    Attributes:
        best: Its fit. Where the search for cuts is exact, only the chosen model needs one.
    """

    models: NestedModels
    best_cuts: BestCuts
    candidate: Candidate
    best: Maximum | None


def _as_densities(cohort: Cohort, fields: dict[str, Any]) -> dict[str, Any]:
    """The log-likelihoods, with each exactly timed move of a model of rates as a density."""
    constant = float(cohort.histories.move_weights @ cohort.density_terms)
    modes = (replace(m, log_likelihood=m.log_likelihood + constant) for m in fields["modes"])
    return {"log_likelihood": fields["log_likelihood"] + constant, "modes": tuple(modes)}


@dataclass(frozen=True, eq=False)
class Assembly(Generic[Result]):
    """All that a result holds besides its cohort and its maximum."""

    kind: type[Result]
    options: RecordOptions
    request: CutRequest

    @property
    def settings(self) -> dict[str, Any]:
        """The options that the result records."""
        recorded = {k: v for k, v in self.options.given.items() if k not in _UNRECORDED}
        for name in ("background", "replicate_file"):
            if not isinstance(recorded.get(name), str | PathLike | None):
                recorded[name] = "a table"
        # Two kinds of fit record one option even at its default.
        if self.kind._kind == "piecewise":
            recorded["criterion"] = self.options.criterion
        if self.kind._kind == "hmm":
            recorded["seed"] = self.options.seed
        return plain_settings(recorded)

    def reference(self, cohort: Cohort) -> dict[str, Any]:
        """The covariates that the summary's matrices refer to."""
        design, given = (
            cohort.covariates.design,
            parse_values(self.options.reference, "--reference"),
        )
        chosen = {name: design.value(name, value, "--reference") for name, value in given.items()}
        return dict(design.typical or {}) | chosen

    def at_point(
        self, cohort: Cohort, model: Model, coordinates: Coordinates, point: np.ndarray
    ) -> Result:
        """The result of a given model, whose estimate was found elsewhere."""
        custom = tuple(custom_emission_of(outcome) for outcome in model.outcomes)
        models = NestedModels(cohort, self.options, custom)
        best = models.maximum_at(model, coordinates, point)
        candidate = Candidate.scored("", best.peak.value, dimension(coordinates), 1, True)
        cuts = BestCuts(model.cuts, best.peak.value, True)
        return self.result(CandidateFit(models, cuts, candidate, best), 1)

    def result(self, candidate_fit: CandidateFit, least: int) -> Result:
        """``least`` is the shortest interval that the search for cuts allowed."""
        models, best_cuts, is_estimated = (
            candidate_fit.models,
            candidate_fit.best_cuts,
            self.request.given is None,
        )
        cohort, cuts, variant = models.cohort, best_cuts.cuts, models.variant(best_cuts.cuts)
        best = candidate_fit.best or models.maximum(variant)
        # The sandwich replaces the curvature that tells this.
        effective = best.effective_parameters
        is_survey = cohort.histories.surveyed or cohort.sample is not None
        if is_survey or self.options.robust or self.options.cluster:
            estimate, notices = robust_estimate(
                cohort, models.problem(variant), best.estimate, self.options.progress
            )
            best = best._replace(estimate=estimate, notices=[*best.notices, *notices])
        fields = describe(cohort, best, by_interval=self.kind._kind == "piecewise" or bool(cuts))
        if variant.has_random:
            gain = best.peak.value - models.plain_value(variant)
            effects = random_effects(
                models.problem(variant), best.estimate, gain, self.options.progress
            )
            fields |= {"random_effects": effects, "notices": (*fields["notices"], *effects.notices)}
        fields |= _as_densities(cohort, fields)
        fields["n_parameters"] += is_estimated * len(cuts)
        fields["effective_parameters"] = effective and effective + is_estimated * len(cuts)
        fields["notices"] += self._cut_notices(cohort, best_cuts, least)
        if self.request.replicates:
            fields["cut_test"] = test_one_more(models, best, least, self.request.replicates)
        fit = self.kind(
            **fields,
            **profiles_of(
                best_cuts,
                fields["log_likelihood"],
                lacks_constant=best.model.has_rates or bool(effective),
            ),  # type: ignore[arg-type]
            seed=self.options.seed,
            settings=self.settings,
            cuts_estimated=is_estimated,
            exhaustive=best_cuts.exhaustive,
            min_length=least if is_estimated else None,
            reference=self.reference(cohort),
            window=self.options.window,
            _problem=lambda: (
                with_searched_cuts(models, cuts, least)
                if is_estimated and cuts
                else models.problem(variant)
            ),
        )
        if (
            self.kind._kind != "panel"
            or cuts
            or not variant.is_single_chain
            or best.model.design.background
            or best.model.visits
            or best.model.has_rates
            or best.model.is_timed
            or models.tables.gaps[-1] == 1
        ):
            return fit
        typical = best.model.matrices(best.estimate.point, best.model.centre[None])[0, 0]
        if oscillation(typical) is None:
            return fit
        steady = None
        if (structure := steady_structure(cohort.structure)) and cohort.structure.min_stay < 0.5:
            other = replace(models, cohort=replace(cohort, structure=structure))
            steady = self.result(replace(candidate_fit, models=other, best=None), least)
        return with_steady_fit(replace(fit, oscillates=True), steady)

    def _cut_notices(self, cohort: Cohort, best: BestCuts, least: int) -> tuple[str, ...]:
        notices = []
        if not best.exhaustive:
            remedy = "" if self.options.exhaustive else " --exhaustive fits them all."
            notices.append(
                "The search for cuts was not exhaustive, so better ones may exist. "
                f"A longer --cycle makes the sets of cuts fewer.{remedy}"
            )
        if self.request.given is None and best.cuts:
            shortest = np.diff(np.sort([*span_of(cohort), *best.cuts])).min()
            if shortest == least > 1:
                notices.append(
                    f"An interval is as short as --min-length {least} allows, so that option "
                    "sets a cut."
                )
        return tuple(notices)
