"""From a cohort and its maximum to the fields of the result, and the notices about them."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmarkov.engine.stays import timed_states
from jaxmarkov.engine.steps import states_behind
from jaxmarkov.fitting.estimate import Estimate, delta_interval
from jaxmarkov.fitting.maxima import rival_notices
from jaxmarkov.fitting.records.clusters import describe_design
from jaxmarkov.fitting.records.nested_models import Maximum
from jaxmarkov.fitting.uninformed_moves import identification_notices, listing
from jaxmarkov.messages import counted
from jaxmarkov.model.outcomes import Categorical
from jaxmarkov.model.parameter_layout import dimension
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.results.matrix_errors import matrix_spread, undetermined_moves
from jaxmarkov.results.records.coefficients import (
    RATE_LINK,
    Coefficient,
    coefficient_notices,
    describe_coefficients,
    effect,
)
from jaxmarkov.results.records.data_coverage import coverage_of
from jaxmarkov.results.records.heterogeneity import visit_test

_BY_READINGS = (
    "The visit process takes visits to follow the true state. If they are booked by the last "
    "reading, that biases the fit: give --visit-covariates a column with that reading."
)


def _other_coefficients(
    cohort: Cohort, model: Model, estimate: Estimate
) -> dict[str, tuple[Coefficient, ...]]:
    design, count = cohort.design, len(cohort.histories)
    by_part = {
        name: describe_coefficients(model, estimate, rows, (("start",), ends), design, count)
        for name, rows, ends in (
            ("initial", model.opening, model.states),
            ("class", model.membership, model.class_names),
        )
        if rows is not None
    }
    if model.visits is not None:
        ends = model.states, ("no visit", "visit")
        by_part["visit"] = describe_coefficients(
            model, estimate, model.visits.rows, ends, design, count
        )
    for number, (name, outcome) in enumerate(zip(model.outcome_names, model.outcomes, strict=True)):
        axes = model.states, model.parameter_names(number)
        if isinstance(outcome, Categorical):
            by_part[name] = describe_coefficients(
                model, estimate, outcome.rows, axes, design, count
            )
            continue
        by_part[name] = tuple(
            effect(
                estimate,
                outcome_effect.slot,
                outcome_effect.unit,
                np.ptp(design[:, outcome_effect.term]),
                is_ratio=outcome.density.gives_ratios,
                from_=model.states[outcome_effect.state],
                to="higher" if outcome.density.has_labels else axes[1][outcome_effect.parameter],
                term=model.design.columns[outcome_effect.term],
            )
            for outcome_effect in outcome.effects(model.spread)
        )
    return {name: coefficients for name, coefficients in by_part.items() if coefficients}


def _other_flat_notices(model: Model, estimate: Estimate) -> list[str]:
    """Name the initial, class and emission parameters that lie on a ridge."""
    names = []
    for number, block in enumerate(model.blocks(estimate.point) if estimate.flat.any() else ()):
        labels = list(block.labels)
        if number < 2 or not labels or "term" in labels[0] or labels[0]["parameter"] == "rate":
            continue

        def values(points: np.ndarray, number: int = number) -> np.ndarray:
            return np.stack([list(model.blocks(point))[number].values for point in points])

        for label in np.array(labels)[
            np.isnan(delta_interval(values, estimate, block.bounds, 0.95).lower)
        ]:
            where = ":".join(filter(None, (label["from"], label.get("to"))))
            names.append(f"{label['parameter']} {where}".strip())
    text = (
        f"The data do not determine {listing(names)}: other values fit equally well. Use fewer "
        "states or classes, or forbid some errors."
    )
    return [text] if names else []


def _unused_state_notices(cohort: Cohort, model: Model, point: np.ndarray) -> list[str]:
    """Name the hidden states in which, by the fit, nobody ever is."""
    rows, typical = cohort.histories, model.centre[None]
    cycles = float(np.diff(rows.unrounded_time) @ (rows.weight * ~rows.first)[1:])
    reached = model.initial(point, typical)[0] * rows.subject_weights.sum() > 1e-3
    moves = np.nan_to_num(model.matrices(point, typical)).max((0, 1))
    moves = model.members.T @ moves @ model.members * cycles > 1e-3
    for _ in model.states:
        reached = reached | reached @ moves
    unused = [state for state, used in zip(model.states, reached, strict=True) if not used]
    text = (
        f"By this fit nobody is ever in the hidden state {listing(unused)}. The data may need "
        "fewer states, or the search more --starts."
    )
    return [text] if unused and not model.design.columns else []


def _substate_notices(cohort: Cohort, model: Model) -> list[str]:
    """Nobody knows how long a subject had been in the state of the first row."""
    rows, notices = cohort.histories, []
    first = rows.sets[rows.state[rows.first]] @ states_behind(cohort, model)
    for state, count, subjects in zip(model.states, model.substates, first.sum(0), strict=True):
        if count > 1 and subjects:
            notices.append(
                f'At the first row, {counted(subjects, "subject")} may be in "{state}". Each is '
                "taken to have just entered it. If they had been there longer, its substates are "
                "biased."
            )
    return notices


def _first_stay_notices(cohort: Cohort, model: Model) -> list[str]:
    """The rule for those who begin in a timed state, unless a column gives their time so far."""
    rows = cohort.histories
    if rows.so_far is not None and rows.so_far.any():
        return []
    first = rows.sets[rows.state[rows.first]] @ states_behind(cohort, model) & model.possible_starts
    counts = zip(model.states, first.sum(0) * timed_states(model), strict=True)
    where = [f'{counted(count, "subject")} in "{state}"' for state, count in counts if count]
    text = (
        f"The first rows {'may have' if model.outcomes else 'have'} {listing(where)}. Each is "
        "taken to have just entered that state. If some had been there longer, give --time-so-far."
    )
    return [text] if where else []


def _constraint_notices(cohort: Cohort, model: Model, point: np.ndarray) -> list[str]:
    rows, notices = model.transitions, []
    if not (model.matrices(point, model.zero) >= 0).all():
        notices.append(
            f"With all covariates at zero, far from the data, the {rows.link} link gives no valid "
            "matrix, so those rows of the JSON's matrix are null. Ask for a profile."
        )
    if (rows.shares(point, cohort.design)[..., rows.reference] < 1e-5).any():
        notices.append(
            f"The {rows.link} link's constraint binds: at some observed covariates nobody stays. "
            "Standard errors take that as known."
        )
    return notices


def _hidden_fields(model: Model, point: np.ndarray) -> dict[str, Any]:
    assert model.observation is not None
    columns, is_noisy = model.outcome_columns, model.observation.noisy
    shown = [model.emission(number, point, model.zero)[0] for number in range(len(columns))]
    emissions = {
        column: dict(zip(model.parameter_names(number), shown[number].T, strict=True))
        for number, column in enumerate(columns)
        if column is not None
    }
    return {
        "initial": model.initial(point, model.zero)[0],
        "observed_states": model.observation.labels if is_noisy else None,
        "emission_matrix": shown[columns.index(None)] if is_noisy else None,
        "emission": next(iter(emissions.values()), None),
        "emissions": emissions,
    }


def describe(cohort: Cohort, best: Maximum, *, by_interval: bool) -> dict[str, Any]:
    """The fields of a ``RecordFit`` that follow from its maximum."""
    rows, model, estimate, point = cohort.histories, best.model, best.estimate, best.estimate.point
    cycles = float((np.diff(rows.steps) * ~rows.first[1:]).sum())
    given = (
        model,
        estimate,
        model.transitions,
        (model.row_names, model.row_names),
        cohort.design,
        cycles,
    )
    coefficients = describe_coefficients(*given, intervals=by_interval)
    others = _other_coefficients(cohort, model, estimate)
    matrices, errors = matrix_spread(model, estimate, model.zero)
    commonest = np.bincount(cohort.covariates.pattern).argmax()
    flat = undetermined_moves(model, estimate, cohort.covariates.values[[commonest]])
    weak = None if model.transitions.link else np.fmax.reduce(errors)
    notices = [
        *cohort.notices,
        *best.notices,
        *rival_notices(best.modes),
        *_other_flat_notices(model, estimate),
        *(_unused_state_notices(cohort, model, point) if model.outcomes else ()),
        *([_BY_READINGS] if model.visits and model.outcomes and not model.visits.rows.link else []),
        *(_substate_notices(cohort, model) if model.substates else ()),
        *(_first_stay_notices(cohort, model) if model.is_timed else ()),
        *identification_notices(model.row_names, flat, weak),
        *coefficient_notices(coefficients),
        *(_constraint_notices(cohort, model, point) if model.transitions.is_constrained else ()),
        *coefficient_notices(tuple(c for block in others.values() for c in block)),
    ]
    intervals, by_row = len(model.cuts) + 1, matrices
    if model.substates:
        matrices, errors = matrix_spread(model, estimate, model.zero, by_state=True)
    return (_hidden_fields(model, point) if model.outcomes else {}) | {
        "states": model.states,
        "log_likelihood": best.peak.value,
        "converged": best.peak.converged,
        "n_parameters": dimension(best.coordinates),
        "n_observations": float(rows.weight @ cohort.is_observed),
        "notices": tuple(dict.fromkeys(notices)),
        "data": cohort.summary,
        "data_hash": cohort.data_hash(),
        "observed": "changes" if cohort.changes else "visits",
        "exact": tuple(np.array(rows.labels, object)[cohort.exact]),
        "link": (RATE_LINK if coefficients else None)
        if model.has_rates
        else model.transitions.link,
        "coefficients": coefficients,
        "other_coefficients": others,
        "transition_matrix": matrices[0],
        "transition_matrices": matrices[:intervals],
        "class_matrices": matrices[::intervals],
        "class_shares": model.class_shares(point, model.zero)[0],
        "standard_errors": errors[:intervals] if by_interval else errors[0],
        "flat_moves": flat,
        "optimality_residual": best.peak.residual,
        "modes": tuple(best.modes),
        "starts": best.starts,
        "failed": best.failed,
        "cuts": model.cuts,
        "clusters": estimate.clusters,
        "survey_design": describe_design(cohort, estimate),
        "visit_probabilities": model.visit_chances(point, model.zero)[0] if model.visits else None,
        "visit_test": visit_test(model, estimate) if model.visits else None,
        "substate_matrices": by_row if model.substates else None,
        "_model": replace(model, coverage=coverage_of(cohort, model)),
        "_estimate": estimate,
        "_cohort": cohort,
    }
