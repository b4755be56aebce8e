"""Cheaper cohorts on which many starts can be tried: a sample, stopped clocks and rounded times.

Subjects with anything rare are drawn more often and weighted down to match, so the sample's
likelihood estimates the whole one and still feels, say, the few rows whose state is known.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxmarkov.engine.device.packing import has_clock
from jaxmarkov.engine.units import has_row_terms
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort
from jaxmarkov.reading.records.cleaning import kept_apart

_LEAST_ROWS = 6_000
_MOST_ROWS = 30_000
# With fewer rows, or fewer events, the covariates could separate a sample's events from the rest.
# Its starts would then all run off to infinity.
_ROWS_FOR_A_COEFFICIENT = 100
_WANTED_FOR_A_TERM = 5
# The subjects wanted with each rare feature, at the least.
_WANTED = 30
_OUTLYING = 5.0
_ROWS_IN_A_STRETCH = 40
# Clocks are stopped if the mean gap has this many cycles, and if in any gap no column of the design
# moves by more than this many standard deviations.
_LONG_GAP = 100
_MOST_DRIFT = 0.5
# Rounding keeps at least so many places for a row in the usual gap.
_PLACES_IN_A_GAP = 16
# The usual starts, the gradients for each, and those for the finish on all subjects: for a plain
# Markov chain, and for any other model.
_EFFORT = {True: (8, 35, 40), False: (24, 90, 250)}


def _features(cohort: Cohort) -> Iterator[np.ndarray]:
    """Small whole numbers for each row, any value of which may be rare."""
    rows = cohort.histories
    yield rows.state * (len(rows.sets) + 1) + np.where(rows.first, 0, np.roll(rows.state, 1) + 1)
    for column in cohort.design.T:
        if np.isin(column, (column.min(), column.max())).all():
            yield (column > 0)[cohort.covariates.pattern]
        elif (np.abs(column) > _OUTLYING).any():
            yield (np.abs(column) > _OUTLYING)[cohort.covariates.pattern]
    if not isinstance(cohort, HiddenCohort):
        return
    yield cohort.given_state + 1
    yield cohort.trusted[rows.row] * (rows.state + 1)
    for source in cohort.observation.sources:
        values = cohort.of(source.column)
        if not source.levels:
            low, high = np.nanquantile(values, [0.01, 0.99])
            values = 1 + np.clip(
                np.trunc((values - (low + high) / 2) / (high - low + 1e-300)), -1, 1
            )
        yield np.nan_to_num(values + 1)


def _in_stretches(cohort: Cohort, model: Model) -> Cohort:
    """Long hidden histories as many short ones, if the chain forgets where it began."""
    rows, living = cohort.histories, np.ix_(model.living, model.living)
    forgets = cohort.structure.reachable(len(model.states))[living].all() and model.classes == 1
    is_long = len(rows) > 5 * _ROWS_IN_A_STRETCH * rows.first.sum()
    if (
        model.substates
        or model.random
        or model.visits
        or model.is_timed
        or not (is_long and forgets and model.opening is not None and model.opening.room.any())
    ):
        return cohort
    begins = rows.first | ((np.arange(len(rows)) % _ROWS_IN_A_STRETCH == 0) & ~rows.last)
    return replace(cohort, histories=replace(rows, subject=begins.cumsum()))


def _wanted_rows(rows: float, model: Model) -> float:
    """With a clock a row costs as much as all the cycles before it, so the sample is smaller."""
    usual = np.clip(rows // 25, _LEAST_ROWS, _MOST_ROWS) / (
        1 + bool(model.design.ticking or model.is_timed)
    )
    coefficients = len(np.unique(model.transitions.slots[model.transitions.slots >= 0]))
    return float(max(usual, _ROWS_FOR_A_COEFFICIENT * coefficients))


def expected_evaluations(cohort: Cohort, model: Model, starts: int | None) -> float:
    """Roughly what a fit costs, in gradients of the whole cohort."""
    usual_starts, for_a_start, for_the_finish = _EFFORT[model.is_seen]
    share = _wanted_rows(len(cohort.histories), model) / len(cohort.histories)
    share = share if share <= 0.5 and starts != 1 else 1
    return (starts or usual_starts) * for_a_start * share + for_the_finish


def screening_sample(cohort: Cohort, model: Model, seed: int) -> tuple[Cohort, float] | None:
    """The sample and the fraction of the cohort that it stands for, unless it would save little."""
    if model.random is not None and model.random.by is not None:
        return None
    cohort = _in_stretches(cohort, model)
    rows = cohort.histories
    lengths = np.bincount(rows.owner, cohort.is_observed | rows.first)
    wanted = _wanted_rows(lengths.sum(), model)
    fraction = wanted / lengths.sum()
    if fraction > 0.5 or fraction * len(lengths) < 50:
        return None
    rarity = np.zeros(len(lengths))
    enough = max(_WANTED, _WANTED_FOR_A_TERM * len(model.design.columns))
    for feature in _features(cohort):
        codes = feature.astype(int)
        rare = np.bincount(codes)[codes] * fraction < enough * len(rows) / len(lengths)
        code, owner = np.divmod(
            np.unique(codes[rare] * len(lengths) + rows.owner[rare]), len(lengths)
        )
        np.maximum.at(rarity, owner, 1 / np.bincount(code)[code])
    # Where many features are rare, fewer subjects are kept for each, to keep the sample small.
    each = np.clip(wanted / max(float(rarity @ lengths), 1), 3, enough)
    chance = np.clip(each * rarity, fraction, 1)
    # The seed's own stream may be the very one from which the subjects were simulated.
    rng = np.random.default_rng([seed, len(rows)])
    chosen = (rng.random(len(chance)) < chance)[rows.owner]
    if chosen.mean() > 0.6:
        return None
    weighted = replace(rows, weight=rows.weight * (fraction / chance)[rows.owner])
    return replace(cohort, histories=weighted, scale=cohort.standardisation).take(chosen), fraction


def with_rounded_times(cohort: Cohort) -> Cohort:
    """The times of a model of rates on a coarse grid, so that many gaps share their matrices."""
    rows = cohort.histories
    usual = cohort.summary.gaps[1] * rows.substeps / _PLACES_IN_A_GAP
    width = 2 ** int(np.log2(max(usual, 1)))
    places = kept_apart(rows, (rows.steps + width // 2) // width)
    return replace(cohort, histories=rows.at_steps(places * width), scale=cohort.standardisation)


def with_stopped_clocks(cohort: Cohort, model: Model) -> Cohort | None:
    """Each clock held at its mean over each gap, if gaps are long and the clocks move little.

    One matrix then serves a whole gap, so its cost grows with the logarithm of the cycles.
    """
    rows, covariates = cohort.histories, cohort.covariates
    gaps = np.where(rows.last, 0, np.diff(rows.time, append=0))
    is_for_moves_alone = not has_row_terms(model) and not (
        model.membership and model.membership.link
    )
    if not has_clock(model) or not is_for_moves_alone or model.transitions.is_constrained:
        return None
    if model.is_timed or gaps.sum() < _LONG_GAP * np.count_nonzero(gaps):
        return None
    cycles = np.maximum(gaps - 1, 0)
    design, row = cohort.design_later(covariates.pattern, cycles)
    if np.abs(design[row] - cohort.design[covariates.pattern]).max() > _MOST_DRIFT:
        return None
    held = covariates.later(covariates.pattern, cycles / 2)
    held = replace(held, design=replace(held.design, clocks={}))
    return replace(cohort, covariates=held, scale=cohort.standardisation)
