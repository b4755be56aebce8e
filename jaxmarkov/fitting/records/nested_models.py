"""The models of one cohort, each of which starts from the maxima of the simpler ones within it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, count, cycle, islice
from typing import NamedTuple

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.fitting.estimate import Estimate
from jaxmarkov.fitting.maxima import Mode, Peak, search_notices
from jaxmarkov.fitting.multistart_search import (
    ROUND,
    LocalMaximum,
    MultistartSearch,
    climbed_again,
    finish,
    finish_if_near,
)
from jaxmarkov.fitting.problem import Problem
from jaxmarkov.fitting.quadrature import NODES, SETTLED, with_enough_nodes
from jaxmarkov.fitting.records.cohort_problems import cohort_problem, stand_in_for
from jaxmarkov.fitting.records.fresh_starts import fresh_start
from jaxmarkov.fitting.records.gap_tables import panel_objective, table_maxima
from jaxmarkov.fitting.records.guesses import Guess
from jaxmarkov.fitting.records.labelling import equivalent_orders, in_stable_order
from jaxmarkov.fitting.records.model_parameters import lay_out, substate_counts
from jaxmarkov.fitting.records.screening import expected_evaluations
from jaxmarkov.fitting.records.step_counts import smoothed_shares, step_counts
from jaxmarkov.fitting.records.variations import varied_starts
from jaxmarkov.fitting.smoothness import freedom_of_entries, with_chosen_smoothness
from jaxmarkov.fitting.tables.diagnosis import equal_maxima_notices, preferred_root
from jaxmarkov.fitting.tables.objective import Objective
from jaxmarkov.fitting.tables.table_search import search as search_tables
from jaxmarkov.maths.solvers.newton import Coordinates
from jaxmarkov.messages import counted
from jaxmarkov.model.custom_emission import CustomEmission
from jaxmarkov.model.parameter_layout import dimension
from jaxmarkov.model.penalties import bends_of
from jaxmarkov.model.spec import Model
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort, check_possible
from jaxmarkov.runtime.workers import Progress

_IN_EVERY_MODEL = ("initial", "equal_rates", "trials")
_MOST_STARTS = 48
_FROM_SIMPLER_MODELS = 6
_MAXIMA_CARRIED = 4
# A larger model adds much the same to every maximum, so one this far below the best stays below.
_WITHIN_REACH = 30.0
# A random effect only refines the maxima without it, so if it is slow, two starts from each do.
_SLOW_TO_INTEGRATE = 0.01
# The error that the quadrature may have while the starts climb.
_ROUGHLY_SETTLED = 0.05
_NO_DEVIATION = 1e-3
_BY_MEAN = (
    "Only their readings tell some hidden states apart, so they were named in rising order of "
    '"{}". If that is not what the names mean, reorder --states, or give --initial or --true-state.'
)
_UNSETTLED = (
    "The smoothness of a curve did not settle, as can happen where a move is never made over part "
    "of its range. Do not rely on its shape. Try ns() with few columns in place of s()."
)
_GIVEN = "These parameters were given. They are a maximum, but no search was made for a higher one."
_NOT_A_MAXIMUM = (
    "These parameters were given, and are not a maximum of these records' likelihood, as after a "
    "penalty or a fit to other records. Standard errors come from that likelihood's curvature "
    "there, so they are rough, and a bootstrap would refit without any penalty."
)
_BY_LIKELIHOOD = (
    "Only the random effect tells some hidden states apart, so they were named as fits it best. "
    "Check their emissions against the names, or give --initial or --true-state."
)


class ModelVariant(NamedTuple):
    """One of a cohort's nested models."""

    has_covariates: bool = False
    cuts: tuple[int, ...] = ()
    classes: int = 1
    substates: tuple[int, ...] = ()
    has_random: bool = False

    @property
    def is_single_chain(self) -> bool:
        """Whether it has no latent classes, substates or random effect."""
        return self.classes == 1 and not self.substates and not self.has_random

    def simpler(self) -> list["ModelVariant"]:
        """The models that lack one of this one's features."""
        if self.has_random:
            return [self._replace(has_random=False)]
        fewer = (self._replace(**{name: value}) for name, value in self._field_defaults.items())
        return [variant for variant in fewer if variant != self]


class Maximum(NamedTuple):
    """The best point of one model, and what the search has to say about it."""

    model: Model
    coordinates: Coordinates
    peak: Peak
    estimate: Estimate
    modes: list[Mode]
    starts: int
    failed: int
    notices: list[str]

    @property
    def effective_parameters(self) -> float | None:
        """What a penalised model's parameters are worth together."""
        if (precision := self.model.precision) is None:
            return None
        return dimension(self.coordinates) - float(
            (1 - freedom_of_entries(self.estimate, precision)).sum()
        )


def _mode(model: Model, point: np.ndarray, value: float, hits: int) -> Mode:
    return Mode(
        value, model.entering @ model.matrices(point, model.zero)[0, 0] @ model.members, hits
    )


@dataclass(frozen=True, eq=False)
class NestedModels:
    """A cohort and the options of its fit.

    Attributes:
        custom: For each outcome, its custom emission or None.
        seeds: Further guesses for the plainest model, such as those from one with fewer states.
    """

    cohort: Cohort
    options: RecordOptions
    custom: tuple[CustomEmission | None, ...] = ()
    seeds: tuple[Guess, ...] = ()
    progress: Progress | None = None
    _guesses: dict[ModelVariant, list[Guess]] = field(default_factory=dict, init=False)
    _values: dict[ModelVariant, float] = field(default_factory=dict, init=False)
    _problems: dict[ModelVariant, Problem] = field(default_factory=dict, init=False)

    def variant(self, cuts: tuple[int, ...] = ()) -> ModelVariant:
        """The model that the options ask for, with these cuts."""
        substates = substate_counts(self.cohort.structure, self.options.substates)
        has_terms = bool(self.cohort.covariates.design.formula or self.options.hazard)
        return ModelVariant(
            has_terms,
            cuts,
            self.options.classes,
            substates,
            self.options.has_random,
        )

    @cached_property
    def _plain_cohort(self) -> Cohort:
        is_kept = self._has_background or self.options.trials or not self.variant().has_covariates
        return self.cohort if is_kept else self.cohort.without_covariates()

    @property
    def _has_background(self) -> bool:
        return self.cohort.covariates.design.background is not None

    def _cohort_of(self, variant: ModelVariant) -> Cohort:
        return self.cohort if variant.has_covariates else self._plain_cohort

    def lay_out(self, variant: ModelVariant) -> tuple[Model, Coordinates]:
        is_asked = variant.has_covariates == self.variant().has_covariates
        kept = {name: getattr(self.options, name) for name in _IN_EVERY_MODEL}
        options = self.options if is_asked else RecordOptions(**kept)
        if not variant.has_random:
            options = replace(options, random=None, random_level=None)
        return lay_out(
            self._cohort_of(variant),
            options,
            variant.cuts,
            variant.classes,
            self.custom,
            variant.substates,
        )

    def problem(self, variant: ModelVariant) -> Problem:
        if variant not in self._problems:
            cohort, (model, coordinates) = self._cohort_of(variant), self.lay_out(variant)
            if not len(coordinates.entries):
                raise InputError(
                    "Every probability is fixed, so there is nothing to estimate. Free one."
                )
            if isinstance(cohort, HiddenCohort) and not self._problems:
                check_possible(cohort, model.possible_starts)
            evaluations = expected_evaluations(
                cohort, model, 1 if self.is_concave(variant) else self.options.starts
            )
            self._problems[variant] = cohort_problem(
                cohort, model, coordinates, self.options, evaluations=evaluations
            )
        return self._problems[variant]

    def is_concave(self, variant: ModelVariant) -> bool:
        """With every change recorded, and no classes or laws, the likelihood has one maximum."""
        has_laws = variant.has_covariates and bool(self.options.hazard)
        is_plain = variant.is_single_chain and not (self._has_background or has_laws)
        return self.cohort.changes and is_plain

    def _is_table(self, variant: ModelVariant) -> bool:
        """Whether the records collapse to a count table for each gap."""
        is_recorded = (
            not isinstance(self.cohort, HiddenCohort) and self.cohort.histories.known.all()
        )
        return bool(
            is_recorded
            and variant == ModelVariant()
            and not self._has_background
            and self.cohort.planned is None
            and not self.cohort.histories.has_rates
        )

    @cached_property
    def tables(self) -> Objective:
        """The likelihood of the known states without covariates."""
        return panel_objective(self.cohort)

    @cached_property
    def _table_guesses(self) -> list[Guess]:
        """The maxima of the tables, lifted off their zeros by a fraction of a count."""
        cohort, counts = self.cohort, step_counts(self.cohort)
        shares = [smoothed_shares(cohort, counts)]
        if not (cohort.changes or self._has_background or cohort.histories.has_rates):
            peaks = table_maxima(cohort, self.tables, self.options.seed, self.progress)
            cycles = np.maximum(counts.sum(1, keepdims=True), counts.sum() / 1000)
            shares = [
                smoothed_shares(cohort, self.tables.matrix(peak.point) * cycles, 0.05)
                for peak in peaks[:_MAXIMA_CARRIED]
                if peak.value >= peaks[0].value - _WITHIN_REACH
            ]
        return [Guess(m[None, None], np.ones(len(m))).with_even_visits(cohort) for m in shares]

    def guesses(self, variant: ModelVariant) -> list[Guess]:
        """The best maxima of a model, roughly."""
        if self._is_table(variant):
            return self._table_guesses
        if variant not in self._guesses:
            search = self._search(variant)
            tops = search.tops or search.maxima()
            most = 1 if isinstance(self.cohort, HiddenCohort) else _MAXIMA_CARRIED
            near = [top for top in tops[:most] if top.value >= tops[0].value - _WITHIN_REACH]
            self._guesses[variant] = [
                Guess.at(search.tried.likelihood.model, t.point) for t in near
            ]
        return self._guesses[variant]

    def _starts(
        self, variant: ModelVariant, problem: Problem, rng: np.random.Generator, known: list[Guess]
    ) -> Iterator[np.ndarray]:
        """First the simpler models' maxima as they are, so that a larger one fits no worse."""
        cohort, model = self._cohort_of(variant), problem.likelihood.model
        size = len(problem.coordinates.entries)
        if isinstance(cohort, HiddenCohort):
            parents = [*known, *(g for simpler in variant.simpler() for g in self.guesses(simpler))]
            parents += self.seeds if variant == ModelVariant() else ()
        else:
            simpler = [] if self.is_concave(variant) else variant.simpler()
            parents = [*known, *(g for other in simpler for g in self.guesses(other))]
            parents = parents or self._table_guesses
        first = (guess.as_point(model, size, rng, 0.01) for guess in parents)
        noise = (
            0.5
            if isinstance(cohort, HiddenCohort)
            else 1.0
            if variant.cuts or variant.substates
            else 0.7
        )
        shaken = (guess.as_point(model, size, rng, noise) for guess in cycle(parents))
        if variant.has_random or not isinstance(cohort, HiddenCohort):
            return chain(first, shaken)
        fresh = (fresh_start(cohort, problem, number, rng) for number in count())
        return chain(first, islice(shaken, max(_FROM_SIMPLER_MODELS - len(parents), 0)), fresh)

    def _integrated(
        self, variant: ModelVariant, point: np.ndarray, tolerance: float, least: int | None = None
    ) -> Problem:
        """The problem with enough nodes at a point, unless the options fix their number."""
        if self.options.quadrature is None:
            self._problems[variant] = with_enough_nodes(
                self.problem(variant), point, tolerance, least
            )
        return self.problem(variant)

    def _settled_maxima(
        self, variant: ModelVariant, search: MultistartSearch
    ) -> list[LocalMaximum]:
        """With a random effect, climb again under a finer quadrature until that changes nothing."""
        if not variant.has_random:
            return search.maxima()
        if search.stand_in is not None and search.tops:
            search.problem = self._integrated(variant, search.tops[0].point, SETTLED / 2)
        tops = search.maxima()
        while (
            finer := self._integrated(variant, tops[0].point, SETTLED / 2)
        ) is not search.problem:
            search.problem, tops = finer, climbed_again(finer, tops)
        entry = search.problem.likelihood.model.random.entry  # type: ignore[union-attr]
        for top in tops:
            top.point[entry] = abs(top.point[entry]) * (abs(top.point[entry]) > _NO_DEVIATION)
        return tops

    def _search(self, variant: ModelVariant, known: tuple[Guess, ...] = ()) -> MultistartSearch:
        problem, asked = self.problem(variant), self.options.starts
        rng = np.random.default_rng(self.options.seed)
        cohort, is_concave = self._cohort_of(variant), self.is_concave(variant)
        stand_in = None if is_concave else stand_in_for(problem, cohort, self.options)
        search = MultistartSearch(problem, stand_in, self.progress)
        starts = self._starts(variant, search.tried, rng, list(known))
        most = asked or (1 if is_concave else _MOST_STARTS)
        if variant.has_random:
            if search.stand_in is None:
                starts = chain([first := next(starts)], starts)
                search.problem = self._integrated(variant, first, _ROUGHLY_SETTLED)
            is_slow = search.tried.likelihood.work > _SLOW_TO_INTEGRATE
            most = asked or max(
                2 * len(self.guesses(variant.simpler()[0])), 0 if is_slow else ROUND
            )

        def run(until: int) -> None:
            while search.starts < until and (asked or not search.is_settled):
                size = min(ROUND * (4 if asked else 1), until - search.starts)
                search.add(np.array(list(islice(starts, size))), most)

        # Of the starts that were asked for, the last half is open to variations of the best.
        run(max(most // 2, min(most, ROUND)) if asked else most)
        if not (is_concave or variant.has_random):
            fraction = 1.0 if search.stand_in is None else search.stand_in.fraction
            search.improve(
                lambda tried, point: varied_starts(tried, point, fraction, rng), asked or np.inf
            )
        run(asked or 0)
        return search

    def plain_value(self, variant: ModelVariant) -> float:
        """The highest log-likelihood without the random effect, whose starts begin from there."""
        (plain,) = variant.simpler()
        if plain not in self._values:
            best = self.maximum(plain)
            self._values[plain] = best.peak.value
            if isinstance(self.cohort, HiddenCohort):
                # An effect on named moves tells apart orders of the states that were one model.
                points = [
                    best.estimate.point,
                    *equivalent_orders(self.problem(plain), best.estimate.point),
                ]
                self._guesses[plain] = [Guess.at(best.model, point) for point in points]
        return self._values[plain]

    def _has_equivalent_orders(
        self, variant: ModelVariant, search: MultistartSearch, point: np.ndarray
    ) -> bool:
        if variant.has_random:
            return len(self.guesses(variant.simpler()[0])) > 1
        return bool(equivalent_orders(search.tried, point))

    def _table_maximum(self, variant: ModelVariant) -> Maximum:
        tables, (model, coordinates) = self.tables, self.lay_out(variant)
        maxima = search_tables(tables, self.options.starts, self.options.seed, self.progress)
        peaks, roots, _ = preferred_root(tables, maxima.peaks, not self.cohort.entered.any())
        modes = [Mode(peak.value, tables.matrix(peak.point), peak.hits) for peak in peaks]
        is_proven = tables.is_at_bound(peaks[0].value)
        notices = [
            *search_notices(peaks, maxima.endings.starts, proven=is_proven),
            *maxima.notices,
            *equal_maxima_notices(tables, peaks, roots),
        ]
        counts = maxima.endings.starts, maxima.endings.failed
        return Maximum(
            model, coordinates, peaks[0], tables.estimate(peaks[0]), modes, *counts, notices
        )

    def unfitted(self, variant: ModelVariant) -> tuple[Model, Coordinates, np.ndarray]:
        """A model with a start that needs no search. Noise tells its latent classes apart."""
        cohort, rng = self._cohort_of(variant), np.random.default_rng(self.options.seed)
        if isinstance(cohort, HiddenCohort):
            problem = self.problem(variant)
            start = fresh_start(cohort, problem, 0, rng)
            return problem.likelihood.model, problem.coordinates, start
        model, coordinates = self.lay_out(variant)
        shares = smoothed_shares(cohort, step_counts(cohort))
        guess = Guess(shares[None, None], np.ones(len(shares))).with_even_visits(cohort)
        noise = 0.5 if variant.classes > 1 else 0.0
        return model, coordinates, guess.as_point(model, len(coordinates.entries), rng, noise)

    def maximum_at(self, model: Model, coordinates: Coordinates, point: np.ndarray) -> Maximum:
        """In place of a search, a point that was found elsewhere, for a model that is laid out."""
        problem = self._problems[self.variant(model.cuts)] = cohort_problem(
            self.cohort, model, coordinates, self.options, evaluations=3 * len(point)
        )
        peak, estimate = finish_if_near(problem, point)
        notices = [_GIVEN if peak.converged else _NOT_A_MAXIMUM]
        mode = _mode(model, estimate.point, peak.value, 1)
        return Maximum(model, coordinates, peak, estimate, [mode], 1, 0, notices)

    def maximum(self, variant: ModelVariant, known: tuple[Guess, ...] = ()) -> Maximum:
        """Search a model, from any ``known`` guesses too, and finish its best point."""
        if self._is_table(variant):
            return self._table_maximum(variant)
        search = self._search(variant, known)
        tops = self._settled_maxima(variant, search)
        problem, model = search.problem, search.problem.likelihood.model
        points = [in_stable_order(search.tried, top.point) for top in tops]
        is_settled = True
        if bends_of(model):
            problem, points[0], is_settled = with_chosen_smoothness(
                problem, points[0], self.progress
            )
            self._problems[variant] = problem
        peak, estimate = finish(problem, points[0], self.progress)
        peak, points[0] = replace(peak, hits=tops[0].hits), estimate.point
        if model.random is not None:
            # Refits pass the estimated deviation, yet may need fewer nodes than starts.
            wider = estimate.point.copy()
            wider[model.random.entry] += min(2 * estimate.errors[model.random.entry], 0.5)
            self._integrated(variant, wider, _ROUGHLY_SETTLED, NODES[1])
            model = self._integrated(variant, estimate.point, SETTLED / 2).likelihood.model
        values = [peak.value, *(top.value for top in tops[1:])]
        if model.transitions.is_constrained:
            values = replace(problem, barrier=0.0).values(np.stack(points)).tolist()
        if problem.precision is not None:
            # The other maxima keep their distances from the best, as the search measured them.
            model = replace(model, precision=problem.precision)
            values = [peak.value + top.value - tops[0].value for top in tops]
        modes = [
            _mode(model, point, value, top.hits)
            for value, point, top in zip(values, points, tops, strict=True)
        ]
        notices = search_notices([peak], search.starts) + ([] if is_settled else [_UNSETTLED])
        if search.stand_in is not None:
            notices += search.stand_in.notices(search.starts)
        is_named = self.options.states is not None and None not in model.outcome_columns
        if is_named and model.outcomes and self._has_equivalent_orders(variant, search, points[0]):
            notices.append(
                _BY_LIKELIHOOD if model.frailty else _BY_MEAN.format(model.outcome_columns[0])
            )
        if search.collapsed:
            notices.append(
                f"In {counted(search.collapsed, 'start')} a variance collapsed onto repeated "
                "values. They count as failed."
            )
        self._guesses.setdefault(variant, [Guess.at(model, estimate.point)])
        counts = search.starts, search.failed
        return Maximum(model, problem.coordinates, peak, estimate, modes, *counts, notices)
