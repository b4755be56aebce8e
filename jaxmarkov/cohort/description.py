"""From a cohort and a maximum to the fields of its result."""

from typing import Any

import numpy as np

from jaxmarkov.cohort.coefficients import (
    coefficient_notices,
    describe_coefficients,
)
from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.inference.estimate import Estimate, Spread, spread
from jaxmarkov.inference.maxima import Peak
from jaxmarkov.inference.model import Model
from jaxmarkov.inference.moves import identification_notices, move_names


def _at_one_profile(model: Model, estimate: Estimate, design: np.ndarray) -> Spread:
    def matrices(points: np.ndarray) -> np.ndarray:
        return np.stack([model.matrices(point, design)[:, 0] for point in points])

    return spread(matrices, estimate, "probability", 0.95)


def matrix_spread(
    model: Model, estimate: Estimate, design: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(regimes, S, S) matrices at one profile and their standard errors; NaN if not stochastic."""
    found = _at_one_profile(model, estimate, design)
    valid = (found.estimate >= 0).all(-1, keepdims=True)
    # What is left of a logarithm that ran off to minus infinity.
    matrices = np.where(found.estimate < 1e-30, 0, found.estimate)
    errors = np.where(valid & (found.standard_error > 0), found.standard_error, np.nan)
    return np.where(valid, matrices, np.nan), errors


def model_fields(cohort: Cohort) -> dict[str, Any]:
    """The fields of a ``Model`` that come from the data."""
    rows, (centre, scale) = cohort.histories, cohort.standardisation
    states = cohort.structure.states
    start = np.eye(len(states))[0]
    if states == rows.labels:
        firsts = rows.first & rows.known
        seen = np.bincount(rows.state[firsts], rows.weight[firsts], len(states))
        start = seen / seen.sum() if seen.any() else start
    design = cohort.covariates.design
    return {"states": states, "start": start, "design": design, "centre": centre, "spread": scale}


def _undetermined_moves(model: Model, estimate: Estimate, design: np.ndarray) -> tuple[str, ...]:
    found = _at_one_profile(model, estimate, design)
    flat = np.isnan(found.lower)
    if len(flat) == 1:
        return move_names(model.states, flat[0])
    kind = "class" if model.classes > 1 else "interval"
    return tuple(
        f"{move} in {kind} {k}"
        for k, own in enumerate(flat, 1)
        for move in move_names(model.states, own)
    )


def record_fields(
    cohort: Cohort, model: Model, estimate: Estimate, peak: Peak, *, intervals: bool = False
) -> tuple[dict[str, Any], np.ndarray, list[str]]:
    """The fields of a ``RecordFit`` that need no knowledge of the family; its matrices; notices."""
    rows, axes = cohort.histories, (model.states, model.states)
    cycles = float((np.diff(rows.time) * ~rows.first[1:]).sum())
    coefficients = describe_coefficients(
        model, estimate, model.transitions, axes, cohort.design, cycles, intervals=intervals
    )
    matrices, errors = matrix_spread(model, estimate, model.zero)
    commonest = np.bincount(cohort.covariates.pattern).argmax()
    flat = _undetermined_moves(model, estimate, cohort.covariates.values[[commonest]])
    weak = None if model.transitions.link else np.fmax.reduce(errors)
    notices = [
        *identification_notices(model.states, flat, weak),
        *coefficient_notices(coefficients),
    ]
    if np.isnan(matrices).any():
        notices.append(
            "With all covariates at zero, far from the data, the scaled link gives no "
            "valid matrix, "
            "so those rows of the JSON's matrix are null. Ask for a profile."
        )
    if model.transitions.link == "scaled":
        shares = model.transitions.shares(estimate.point, cohort.design)
        if (shares[..., model.transitions.reference] < 1e-5).any():
            notices.append(
                "The scaled link's constraint binds: at some observed covariates nobody stays. "
                "Standard errors take that as known."
            )
    fields = {
        "states": model.states,
        "log_likelihood": peak.value,
        "converged": peak.converged,
        "n_observations": float(rows.subject_weights.sum()),
        "data": cohort.summary,
        "observed": "changes" if cohort.changes else "visits",
        "exact": tuple(np.array(rows.labels, object)[cohort.exact]),
        "link": model.transitions.link,
        "coefficients": coefficients,
        "standard_errors": errors if intervals else errors[0],
        "flat_moves": flat,
        "optimality_residual": peak.residual,
        "_model": model,
        "_estimate": estimate,
        "_cohort": cohort,
    }
    return fields, matrices, notices
