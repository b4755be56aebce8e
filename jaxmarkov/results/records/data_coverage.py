"""What some records cover, and the states in which their subjects were seen."""

import numpy as np

from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.formulas.knots import at_ranks
from jaxmarkov.model.coverage import BENDS, Coverage, fit_shares, in_parts, shares_at, with_bends
from jaxmarkov.model.observed_shares import ObservedShares
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.labels import fold
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.reading.records.state_time import duration_shares

Knots = dict[str, tuple[float, ...]]


def _quantiles(values: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
    """The distinct ones at the bends, as if each value were repeated as often as its weight."""
    order = np.argsort(values)
    ends = weights[order].cumsum() / min(weights[weights > 0].min(), 1)
    places = np.linspace(0, ends[-1] - 1, BENDS + 1)
    return tuple(np.unique(at_ranks(values[order], ends, places)).tolist())


def _states_among(
    cohort: Cohort, model: Model, chosen: np.ndarray, knots: Knots
) -> tuple[np.ndarray | None, ObservedShares | None]:
    """A regression of the state at some rows, and the table that corrects it."""
    if not chosen.any():
        return None, None
    rows, frame, design = cohort.histories, cohort.covariates.frame, model.design
    pattern, weight, size = (
        cohort.covariates.pattern[chosen],
        rows.weight[chosen],
        len(cohort.design),
    )
    cells = pattern * len(model.states) + rows.state[chosen]
    counts = np.bincount(cells, weight, size * len(model.states)).reshape(size, -1)
    # The ridge acts on each column's weighted spread, so that a weight does what copies would.
    mass = np.bincount(cohort.covariates.pattern, rows.weight, size) / rows.weight.sum()
    spread = np.sqrt([mass @ (column - mass @ column) ** 2 for column in cohort.design.T])
    spread = np.where(spread > 1e-9, spread, 1)
    spread[len(spread) - (design.background is not None) :] = 1

    def design_of(part: np.ndarray) -> np.ndarray:
        return with_bends(cohort.design[part] / spread, knots, {k: frame[k][part] for k in knots})

    fitted = fit_shares(counts, design_of)
    expected = counts.sum(1, keepdims=True) * np.ones(len(model.states))
    for part in in_parts(np.flatnonzero(counts.any(1))):
        expected[part] *= shares_at(fitted, design_of(part))
    fitted[1 : 1 + len(spread)] /= spread[:, None]
    categories = {k: frame[k] for k in frame if design.choices(k) and k not in design.clocks}
    clock = min(design.clocks, key=lambda name: "age" not in fold(name), default=None)
    return fitted, ObservedShares.of(
        categories,
        None if clock is None else (clock, frame[clock]),
        (counts, expected),
        (pattern, rows.owner[chosen], weight),
        float(weight.sum() / (weight @ weight)) if rows.surveyed else 1.0,
    )


def coverage_of(cohort: Cohort, model: Model) -> Coverage:
    """For a model of these records."""
    rows, covariates = cohort.histories, cohort.covariates
    numeric = {
        k: column for k, column in covariates.frame.items() if model.design.levels[k] is None
    }
    firsts = {name: numeric[name][covariates.pattern[rows.first]] for name in model.design.clocks}
    is_recorded = model.observation is None and bool(model.design.columns or firsts)
    living = rows.known & ~has_ended(rows, model.absorbing) if is_recorded else rows.known
    is_by_age = is_recorded and bool(firsts) and not cohort.changes and living.any()
    knots = {
        name: _quantiles(seen, rows.weight[living])
        for name in (firsts if is_by_age else ())
        if np.ptp(seen := numeric[name][covariates.pattern[living]])
    }
    first_states, entrants = _states_among(cohort, model, living & rows.first & is_recorded, {})
    prevalence, by_age = _states_among(cohort, model, living & is_by_age, knots)
    ranges: dict[str, tuple[float, ...]] = {
        name: (float(values.min()), float(values.max())) for name, values in numeric.items()
    }
    if model.design.has_state_time:
        ranges[STATE_TIME] = 1.0, float(duration_shares(rows)[0][-1])
    return Coverage(
        (int(rows.time[rows.first].min()), int(rows.time[rows.first].max())),
        int((rows.time[rows.last] - rows.time[rows.first]).max()),
        int(rows.time.max()),
        ranges,
        {
            name: (float(v.min()), model.design.typical[name], float(v.max()))
            for name, v in firsts.items()
        },
        first_states,
        prevalence,
        knots,
        entrants,
        by_age,
        rows.weight_unit if rows.surveyed else None,
    )
