"""The piecewise models of one cohort: their problems, their search for cuts and their fits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxmarkov.cohort.description import model_fields
from jaxmarkov.cohort.maximise import Maximum, explore, maximise
from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.cohort.problems import (
    as_problem,
    known_state_likelihood,
    resampled,
    screening_problem,
)
from jaxmarkov.cohort.starts import (
    gradient_scale,
    points_from,
    shaken,
    smoothed_shares,
    step_counts,
)
from jaxmarkov.data.record_options import RecordOptions
from jaxmarkov.data.terms import coefficient_slots
from jaxmarkov.inference.layout import Layout, dimension
from jaxmarkov.inference.model import Model
from jaxmarkov.inference.problem import Problem, Variation
from jaxmarkov.kernels.links import Rows
from jaxmarkov.piecewise.cut_search import CutSearch, SplitSearch
from jaxmarkov.piecewise.joint_search import JointSearch
from jaxmarkov.runtime.devices import Progress

_STARTS_FOR_VISITS = 32
# Each replicate searches for its own cuts, with this part of the effort where that is adjustable.
REPLICATE_EFFORT = 0.02


@dataclass(frozen=True, eq=False)
class Family:
    """``shared`` names the terms with one coefficient in all intervals."""

    cohort: Cohort
    options: RecordOptions
    shared: Any
    least: int
    starts: int | None
    seed: int

    def slots(self, number: int) -> np.ndarray:
        design, structure = self.cohort.covariates.design, self.cohort.structure
        return coefficient_slots(design, structure, self.options, number + 1, self.shared)

    @cached_property
    def _counts(self) -> np.ndarray:
        return step_counts(self.cohort)

    def _rows(self, slots: np.ndarray) -> tuple[Rows, Layout]:
        layout, scale = Layout(), gradient_scale(self._counts, self.cohort) / len(slots)
        return layout.transitions(self.cohort.structure, slots, scale, self.cohort.link), layout

    def n_parameters(self, number: int) -> int:
        """Those of the model with so many cuts, without the cuts themselves."""
        return dimension(self._rows(self.slots(number))[1].coordinates)

    def _problem(
        self, cohort: Cohort, slots: np.ndarray, cuts: Any, *, split: bool = True
    ) -> Problem:
        rows, layout = self._rows(slots)
        return as_problem(
            *known_state_likelihood(cohort, rows, split=split), cohort, layout.coordinates, cuts
        )

    def _shaken(self, rows: Rows, size: int, shares: np.ndarray, count: int) -> np.ndarray:
        rng, every = np.random.default_rng(self.seed), np.broadcast_to(shares, rows.entries.shape)
        return points_from(rows, size, [shaken(every, rng, 1.0 * (k > 0)) for k in range(count)])

    @cached_property
    def _baseline(self) -> np.ndarray:
        """Shares near the best matrix without cuts or covariates."""
        cohort, shares = self.cohort, smoothed_shares(self.cohort, self._counts)
        if cohort.changes:
            return shares
        slots = np.zeros((1, *shares.shape, 0), int)
        (rows, layout), plain = self._rows(slots), cohort.without_covariates()
        starts = self._shaken(rows, len(layout.simplex), shares, self.starts or _STARTS_FOR_VISITS)
        best = explore(self._problem(plain, slots, ()), starts, adaptive=self.starts is None).tops[
            0
        ]
        cycles = np.maximum(self._counts.sum(1, keepdims=True), self._counts.sum() / 1000)
        return smoothed_shares(cohort, rows.at(best.point, np.zeros((1, 0)))[0, 0] * cycles)

    def search(self, most: int, effort: float = 1.0) -> CutSearch:
        """The exact search if each interval has its own likelihood; otherwise the joint one."""
        slots = self.slots(most)
        used = slots[slots >= 0]
        tied = len(np.unique(used)) < len(used) or (len(used) and self.cohort.structure.min_stay)
        if self.cohort.changes and not tied:
            return SplitSearch(slots >= 0, self.least)

        def prepare(cohort: Cohort, number: int) -> tuple[Problem, np.ndarray]:
            rows, layout = self._rows(own := self.slots(number))
            start = points_from(rows, len(layout.simplex), [self._baseline])[0]
            return self._problem(cohort, own, [0] * number), start

        return JointSearch(prepare, self.least, effort)

    def fit(
        self, cuts: tuple[int, ...], progress: Progress | None
    ) -> tuple[Model, Problem, Maximum]:
        """The best matrices and coefficients, given the cuts."""
        cohort, slots = self.cohort, self.slots(len(cuts))
        (rows, layout), problem = self._rows(slots), self._problem(cohort, slots, cuts)
        # With every change recorded the likelihood is concave.
        count = 1 if cohort.changes else self.starts or _STARTS_FOR_VISITS
        screen = screening_problem(
            cohort, problem, lambda part: self._problem(part, slots, cuts, split=False), self.seed
        )
        starts = self._shaken(rows, len(layout.simplex), self._baseline, count)
        best = maximise(
            problem, starts, screen=screen, adaptive=self.starts is None, progress=progress
        )
        return (
            Model(
                transitions=rows,
                cuts=cuts,
                earliest=cohort.summary.times[0],
                **model_fields(cohort),
            ),
            problem,
            best,
        )

    def with_searched_cuts(self, problem: Problem, model: Model) -> Problem:
        """The problem whose bootstrap replicates each search for their own cuts."""
        cohort, number = self.cohort, len(model.cuts)
        rows, search = cohort.histories, self.search(number, REPLICATE_EFFORT)
        pool = known_state_likelihood(cohort, model.transitions)[1]

        def resample(rng: np.random.Generator) -> Variation:
            weights = resampled(rows, rng)
            drawn = replace(cohort, histories=replace(rows, weight=weights[rows.owner]))
            cuts = search(drawn, [number], None)[0].cuts
            return Variation(pool.weights(weights), np.array(cuts, np.int32))

        return replace(problem, resample=resample)
