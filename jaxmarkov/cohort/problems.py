"""A cohort and a model's parameters, as a problem to maximise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmarkov.cohort.likelihood import ChangeLikelihood, KnownStates, VisitLikelihood
from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.cohort.steps import NONE, Pool, Steps, distinct_sequences, in_lanes, padded
from jaxmarkov.data.covariates import pooled
from jaxmarkov.data.histories import Histories
from jaxmarkov.inference.problem import Problem, Variation
from jaxmarkov.kernels.gaps import PowerPlan
from jaxmarkov.kernels.links import Rows
from jaxmarkov.runtime.devices import padded_size, subject_shares
from jaxmarkov.solvers.newton import Coordinates

# Steps beyond which starts are screened on a sample of the subjects, and that sample's least size.
_SCREENED_ABOVE = 16_000
_SCREEN_ROWS = 6_000


def resampled(rows: Histories, rng: np.random.Generator) -> np.ndarray:
    """Bootstrap weights. A subject drawn twice counts as two."""
    weights = rows.subject_weights
    if rows.surveyed or (weights == 1).all():
        drawn = rng.integers(len(weights), size=len(weights))
        return weights * np.bincount(drawn, minlength=len(weights))
    total = max(round(weights.sum()), 1)
    return rng.multinomial(total, weights / weights.sum()) * (weights.sum() / total)


def as_problem(
    likelihood: Any, pool: Pool, cohort: Cohort, coordinates: Coordinates, cuts: Any = ()
) -> Problem:
    """The bootstrap resamples whole subjects."""
    weights, edges = cohort.histories.subject_weights, np.array(cuts, np.int32)

    def resample(rng: np.random.Generator) -> Variation:
        return Variation(pool.weights(resampled(cohort.histories, rng)), edges)

    return Problem(likelihood, Variation(pool.weights(weights), edges), coordinates, resample)


def _spans(*columns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    example, index = pooled(*columns)
    return [padded(column[example].astype(np.int32), 2) for column in columns], index


def visit_likelihood(
    cohort: Cohort,
    steps: Steps,
    transitions: Rows,
    observer: Any,
    *,
    openings: int = 1,
    classes: int = 1,
    split: bool = True,
) -> tuple[VisitLikelihood, Pool]:
    """Pool equal spans and sequences. Times matter only where the matrix changes with them."""
    opens, regimes = steps.opening != NONE, len(transitions.entries)
    start, end = steps.start[~opens], steps.end[~opens]
    if regimes == classes:
        start, end = 0 * start, end - start
    pattern = cohort.covariates.pattern[steps.row[~opens] - 1] * (transitions.link is not None)
    (pattern, start, end), span = _spans(pattern, start, end)
    operator = steps.opening.copy()
    operator[~opens] = openings + span

    first = np.flatnonzero(opens)
    example, unit = distinct_sequences(opens, operator, steps.evidence)
    lengths = np.diff(first, append=len(opens))[example]
    sequence, within = in_lanes(lengths, subject_shares(int(lengths.sum())) if split else 1)
    step, real = first[example][sequence] + within, sequence != NONE
    pool = Pool(unit, cohort.histories.owner[steps.row[first]], padded_size(len(example) + 1))
    design = padded(cohort.design)
    longest = int((end - start).max())
    likelihood = VisitLikelihood(
        transitions,
        design,
        observer,
        pattern,
        start,
        end,
        np.where(real, operator[step], 0).astype(np.int32),
        np.where(real, steps.evidence[step], 0).astype(np.int32),
        np.where(real, sequence, pool.size - 1).astype(np.int32),
        PowerPlan.choose(len(design) * regimes, len(end) * regimes, longest),
        classes,
    )
    return likelihood, pool


def known_state_steps(cohort: Cohort) -> tuple[Steps, np.ndarray]:
    """Steps, and their table of evidence. A known state cuts a history, so that more pool."""
    rows = cohort.histories
    before, size = np.roll(rows.state, 1), len(rows.labels)
    steps = Steps.of(
        rows.time,
        np.zeros(len(rows), int),
        np.where(~rows.first & (before < size), before, NONE),
        np.where(cohort.entered, len(rows.sets) + rows.state, NONE),
        np.where(rows.first, NONE, rows.state),
    )
    example, evidence = pooled(steps.evidence)
    table = np.vstack([rows.sets, ~np.eye(size, dtype=bool)])[steps.evidence[example]]
    return steps._replace(evidence=evidence), table * 1.0


def known_state_likelihood(
    cohort: Cohort, transitions: Rows, *, split: bool = True
) -> tuple[Any, Pool]:
    """The likelihood of a panel or piecewise model."""
    rows = cohort.histories
    if not cohort.changes:
        steps, table = known_state_steps(cohort)
        return visit_likelihood(cohort, steps, transitions, KnownStates(table), split=split)
    later = np.flatnonzero(~rows.first)
    start, end = rows.time[later - 1], rows.time[later]
    if len(transitions.entries) == 1:
        start, end = 0 * start, end - start
    pattern = cohort.covariates.pattern[later - 1]
    spells, unit = _spans(pattern, start, end, rows.state[later - 1], rows.state[later])
    likelihood = ChangeLikelihood(transitions, padded(cohort.design), *spells)
    return likelihood, Pool(unit, rows.owner[later], len(spells[0]))


def screening_problem(
    cohort: Cohort, full: Problem, build: Callable[[Cohort], Problem], seed: int
) -> Problem | None:
    """The same problem on a sample of the subjects, if the whole is too large for many starts."""
    rows = cohort.histories
    if cohort.changes or len(rows) < 2 * _SCREEN_ROWS:
        return None
    if full.likelihood.work < _SCREENED_ABOVE * len(cohort.structure.states) ** 2:
        return None
    wanted = np.clip(len(rows) // 25, _SCREEN_ROWS, 5 * _SCREEN_ROWS)
    order = np.random.default_rng(seed).permutation(rows.owner[-1] + 1)
    chosen = order[: max(int(np.searchsorted(np.bincount(rows.owner)[order].cumsum(), wanted)), 50)]
    return build(cohort.take(np.isin(rows.owner, chosen))) if 2 * len(chosen) < len(order) else None
