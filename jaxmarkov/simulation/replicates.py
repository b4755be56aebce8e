"""Cohorts simulated from a fit under the real one's follow-up, for parametric bootstraps."""

from dataclasses import replace

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.cohort.product_limit import product_limit
from jaxmarkov.errors import InputError
from jaxmarkov.model.spec import Model
from jaxmarkov.simulation.paths import draw, draw_paths, observed_rows


def _planned_ends(cohort: Cohort, rng: np.random.Generator) -> np.ndarray:
    """Each subject's end of follow-up. For one who was absorbed it is drawn from those later."""
    rows = cohort.histories
    begin, end = rows.time[rows.first], rows.time[rows.last]
    ended = (
        rows.known[rows.last] & cohort.structure.absorbing[rows.state[rows.last] % len(rows.labels)]
    )
    # One absorbed at a time was not seen to be at risk of leaving the study then.
    curve = product_limit(begin, end - ended, ~ended, rows.subject_weights)
    followed = np.r_[1, curve.survival][np.searchsorted(curve.times, end - 1, "right")]
    place = np.searchsorted(-curve.survival, -followed * rng.random(len(end)))
    return np.where(ended, np.maximum(np.r_[curve.times, end.max()][place], end), end)


def _schedule(cohort: Cohort, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The real row behind each planned one, and its time."""
    rows, ends = cohort.histories, _planned_ends(cohort, rng)
    last = np.flatnonzero(rows.last)
    if cohort.changes:
        pattern = cohort.covariates.pattern
        kept = np.flatnonzero(rows.first | (~rows.last & (pattern != np.roll(pattern, 1))))
        source, time = np.r_[kept, last - 1], np.r_[rows.time[kept], ends]
    else:
        # An exact entry is an outcome and no planned visit. Visits after it follow the usual gaps.
        kept = np.flatnonzero(~cohort.entered)
        gaps = np.diff(rows.time[kept])[~rows.first[kept][1:]]
        gaps = gaps if len(gaps) else np.array([ends.max()])
        parts, now = [(kept, rows.time[kept])], rows.time[rows.latest(~cohort.entered)[last]]
        while len(going := np.flatnonzero(now < ends)):
            now[going] = np.minimum(now[going] + rng.choice(gaps, len(going)), ends[going])
            parts.append((last[going] - 1, now[going]))
        source, time = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((time, rows.subject[source]))
    return source[order], time[order]


def replicate(cohort: Cohort, model: Model, point: np.ndarray, rng: np.random.Generator) -> Cohort:
    """The same subjects, entries and covariates, with new paths and any latent classes."""
    rows = cohort.histories
    if (rows.weight != 1).any():
        raise InputError(
            "A simulated cohort has no weights. Repeat the subjects in place of --weights."
        )
    source, time = _schedule(cohort, rng)
    planned = replace(rows.take(source), time=time)
    pattern = cohort.covariates.pattern[source]
    design, size, initial = cohort.covariates.values, len(model.states), rows.state[rows.first]
    if model.classes > 1:
        initial = initial + size * draw(
            model.class_shares(point, design)[pattern[planned.first]], rng
        )
    schedule, cuts = (planned.first, time, pattern), np.array(model.cuts, int)
    paths = draw_paths(model.chain(point, design), cuts, schedule, initial, rng)
    recorded, absorbing = np.tile([cohort.exact | cohort.changes, model.absorbing], model.classes)
    row, time, state = observed_rows(paths, planned.first, time, recorded, absorbing)
    histories = replace(planned.take(row), time=time, state=state % size)
    kept = ~(histories.first & histories.last)
    covariates = replace(cohort.covariates, pattern=pattern[row][kept])
    return replace(
        cohort, histories=histories.take(kept), covariates=covariates, scale=cohort.standardisation
    )
