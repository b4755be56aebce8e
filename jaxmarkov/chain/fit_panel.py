"""One transition matrix, with or without covariates, from subject records."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Unpack

import jax
import numpy as np

from jaxmarkov.chain.count_diagnosis import equal_maxima_notices, preferred_root
from jaxmarkov.chain.gap_tables import panel_objective
from jaxmarkov.chain.objective import Objective
from jaxmarkov.chain.panel_result import PanelFit
from jaxmarkov.chain.roots import oscillation
from jaxmarkov.chain.search import Search, search
from jaxmarkov.chain.steady import steady_structure, with_steady_fit
from jaxmarkov.cohort.data_summary import DataSummary
from jaxmarkov.cohort.description import model_fields, record_fields
from jaxmarkov.cohort.maximise import maximise
from jaxmarkov.cohort.preparation import Cohort, prepare_cohort
from jaxmarkov.cohort.problems import as_problem, known_state_likelihood, screening_problem
from jaxmarkov.cohort.starts import (
    gradient_scale,
    points_from,
    shaken,
    smoothed_shares,
    step_counts,
)
from jaxmarkov.data.record_options import RecordOptions, check_keywords
from jaxmarkov.data.terms import coefficient_slots, require_intervals
from jaxmarkov.inference.layout import Layout, dimension
from jaxmarkov.inference.maxima import rival_notices, search_notices, tie_tolerance
from jaxmarkov.inference.model import Model
from jaxmarkov.inference.problem import Problem
from jaxmarkov.inference.result import Mode
from jaxmarkov.inference.saving import plain_settings
from jaxmarkov.inference.uncertain import check_resampling
from jaxmarkov.runtime.devices import Progress
from jaxmarkov.runtime.effort import check_effort

_STARTS_WITH_COVARIATES = 32
_MODES_CARRIED = 4
# Covariates add much the same to every maximum, so one this far below the best stays below it.
_WITHIN_REACH = 30.0


def fit_panel(
    records: Any,
    *,
    starts: int | None = None,
    seed: int = 0,
    bootstrap: int | None = None,
    draws: int | None = None,
    draws_from: str = "posterior",
    prior: float = 1.0,
    progress: Progress | None = None,
    announce: Callable[[DataSummary], None] | None = None,
    **options: Unpack[RecordOptions],
) -> PanelFit:
    """Estimate the one-cycle matrix from irregular visits, by a global search.

    Args:
        records: A path to CSV, Excel or Parquet, a pandas or polars frame, or a mapping of columns.
        starts: How many local searches to run. By default the effort grows with the problem.
        seed: Sets the starts and any resampling.
        bootstrap: See :meth:`PanelFit.resample`; likewise ``draws``, ``draws_from`` and ``prior``.
        progress: Called with a label, the work done and its total.
        announce: Called before the fit with a summary of the data.
        options: How to read the records, and the model: see :class:`RecordOptions`.

    Raises:
        InputError: If the records or an option cannot be used.

    >>> visits = {"subject": [1, 1, 2, 2], "time": [0, 2, 0, 2], "state": ["a", "a", "a", "b"]}
    >>> round(float(fit_panel(visits, absorbing="b").transition_matrix[0, 0]) ** 2, 6)
    0.5
    """
    check_keywords(options, "fit_panel")
    starts, seed = check_effort(starts, seed)
    check_resampling(bootstrap, draws, draws_from, prior)
    require_intervals(options, 1)
    cohort = prepare_cohort(records, options, "visits")
    if announce is not None:
        announce(cohort.summary)
    with jax.enable_x64(True):
        fit = _fit(cohort, options, starts, seed, progress)
        if fit.oscillates:
            structure = steady_structure(cohort.structure)
            steady = structure and _fit(
                replace(cohort, structure=structure), options, starts, seed, progress
            )
            fit = with_steady_fit(fit, steady)
    return fit.resample(
        bootstrap=bootstrap, draws=draws, draws_from=draws_from, prior=prior, progress=progress
    )


def _pooled_starts(objective: Objective) -> int | None:
    """The fit without covariates only supplies starts, so it can be brief where it is easy."""
    return _STARTS_WITH_COVARIATES if objective.varied_gaps else None


def _starting_shares(
    cohort: Cohort, objective: Objective, found: Search, count: int, seed: int
) -> list[np.ndarray]:
    """The best maxima without covariates, lifted off their zeros, and then shaken copies."""
    counts, rng = step_counts(cohort), np.random.default_rng(seed)
    cycles = np.maximum(counts.sum(1, keepdims=True), counts.sum() / 1000)
    parents = [
        smoothed_shares(cohort, objective.matrix(peak.point) * cycles, 0.05)
        for peak in found.peaks[:_MODES_CARRIED]
        if peak.value >= found.peaks[0].value - _WITHIN_REACH
    ]
    return [shaken(parents[k % len(parents)], rng, 0.7 * (k >= len(parents))) for k in range(count)]


def _fit(
    cohort: Cohort, options: RecordOptions, starts: int | None, seed: int, progress: Progress | None
) -> PanelFit:
    layout, structure = Layout(), cohort.structure
    slots = coefficient_slots(cohort.covariates.design, structure, options, 1)
    scale = gradient_scale(step_counts(cohort), cohort)
    model = Model(
        transitions=layout.transitions(structure, slots, scale, cohort.link), **model_fields(cohort)
    )

    def problem_of(part: Cohort, split: bool = True) -> Problem:
        likelihood, pool = known_state_likelihood(part, model.transitions, split=split)
        return as_problem(likelihood, pool, part, layout.coordinates)

    problem, objective = cache(lambda: problem_of(cohort)), panel_objective(cohort)
    collapses = model.transitions.link is None and bool(cohort.histories.known.all())
    found = search(objective, starts if collapses else _pooled_starts(objective), seed, progress)
    if collapses:
        peaks, roots, _ = preferred_root(objective, found.peaks, not cohort.entered.any())
        peak, estimate = peaks[0], objective.estimate(peaks[0])
        modes = [Mode(p.value, objective.matrix(p.point), p.hits) for p in peaks]
        ran, failed = found.endings.starts, found.endings.failed
        proven = peak.value >= objective.bound - tie_tolerance(objective.total)
        doubts = [
            *search_notices(peaks, ran, proven=proven),
            *found.notices,
            *equal_maxima_notices(objective, peaks, roots),
        ]
    else:
        shares = _starting_shares(cohort, objective, found, starts or _STARTS_WITH_COVARIATES, seed)
        best = maximise(
            problem(),
            points_from(model.transitions, len(layout.simplex), shares),
            screen=screening_problem(cohort, problem(), lambda part: problem_of(part, False), seed),
            adaptive=starts is None,
            progress=progress,
        )
        peak, estimate, ran, failed, doubts = (
            best.peak,
            best.estimate,
            best.starts,
            best.failed,
            best.notices,
        )
        modes = best.modes(model)
    fields, matrices, notices = record_fields(cohort, model, estimate, peak)
    typical = model.matrices(estimate.point, model.centre[None])[0, 0]
    return PanelFit(
        **fields,
        n_parameters=dimension(layout.coordinates),
        notices=(
            *cohort.notices,
            *doubts,
            *rival_notices(modes),
            *notices,
        ),
        seed=seed,
        settings=plain_settings({**options, "starts": starts}),
        data_hash=cohort.data_hash(),
        transition_matrix=matrices[0],
        modes=tuple(modes),
        starts=ran,
        failed=failed,
        oscillates=objective.gaps[-1] > 1 and oscillation(typical) is not None,
        _problem=problem,
    )
