"""The covariates' effects as a journal prints them: ratios, and a test of each term."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.fitting.chi_squared import upper_tail
from jaxmarkov.fitting.estimate import Estimate, Limits
from jaxmarkov.fitting.uninformed_moves import listing
from jaxmarkov.formulas.design import Design
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.labels import as_label, quote
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.notation.numbers import parse_number
from jaxmarkov.results.questions.captions import readable_term
from jaxmarkov.results.records.coefficients import (
    ESTIMATED,
    INFINITE,
    Coefficient,
    move_slots,
    ratio_name,
    without_curves,
)
from jaxmarkov.results.records.named_laws import describe_acceleration

if TYPE_CHECKING:
    import pandas as pd

NO_COVARIATES = (
    "No covariate acts on a move, so there are no effects to list. Fit with --covariates."
)
_ALL_MOVES = "all"
_CURVE_POINTS = 61


def column_steps(design: Design, per: object) -> np.ndarray:
    """For each column of the design, the rise that its ratio is for."""
    steps = np.ones(len(design.columns))
    # A category's columns and a spline's are not named as their term is.
    numeric = [
        name for name, term in zip(design.columns, design.factors, strict=True) if term == (name,)
    ]
    for name, given in parse_values(per, "--per").items():
        if name not in numeric:
            raise InputError(
                f'--per: "{name}" is not a term with one number for each subject. '
                + (
                    f"Give one of {quote(numeric)}."
                    if numeric
                    else "The model has none, so drop it."
                )
            )
        if not (step := parse_number(as_label(given))) or not np.isfinite(step):
            raise InputError(f'--per: "{name}={given}" needs a number other than 0, as in age=10.')
        steps *= [step if name in term else 1 for term in design.factors]
    return steps


def _places(model: Model, coefficients: Sequence[Coefficient]) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's entry in the point, and its column of the design."""
    if not coefficients:
        raise InputError(NO_COVARIATES)
    slots = move_slots(model)
    return slots[slots >= 0], np.argwhere(slots >= 0)[:, -1]


def _one_sided(limits: Limits | None, slot: int) -> np.ndarray:
    """The profile limits of an entry that has run off."""
    if limits is None or slot not in limits.entries:
        return np.full(2, np.nan)
    # An entry's own profile comes after any move along its flat direction.
    place = np.flatnonzero(limits.entries == slot)[-1]
    return np.where(limits.unbounded[place], [-np.inf, np.inf], limits.points[place, :, slot])


def ratio_table(
    model: Model,
    estimate: Estimate,
    coefficients: Sequence[Coefficient],
    per: object,
    level: float,
    profile_limits: Callable[[float], Limits | None],
) -> pd.DataFrame:
    """See :meth:`jaxmarkov.RecordFit.ratios`."""
    import pandas as pd

    (slots, columns), rows = _places(model, coefficients), []
    steps, quantile = column_steps(model.design, per), estimate.quantile(level)
    if not (plain := set(without_curves(model, coefficients))):
        raise InputError(
            "A smooth term has no one ratio. The plots show its curve, and --term-tests tests it."
        )
    for coefficient, slot, column in zip(coefficients, slots, columns, strict=True):
        if coefficient not in plain:
            continue
        value, error, step = coefficient.estimate, coefficient.standard_error, steps[column]
        ends, p_value = value + np.array([-1, 1]) * quantile * error, np.nan
        if coefficient.status == ESTIMATED:
            with np.errstate(divide="ignore"):
                p_value = upper_tail(np.divide(value, error) ** 2, 1, estimate.freedom)
        elif coefficient.status == INFINITE:
            ends = _one_sided(profile_limits(level), slot) / model.spread[column]
            value *= np.inf
        else:
            value = np.nan
        with np.errstate(over="ignore"):
            ratios = np.exp([step * value, *np.sort(step * ends)])
        term = readable_term(coefficient.term) + (f", per {step:g}" if step != 1 else "")
        rows.append(
            (coefficient.interval, coefficient.from_, coefficient.to, term, *ratios, p_value)
        )
    names = ["interval", "from", "to", "term", "ratio", "lower", "upper", "p_value"]
    frame = pd.DataFrame(rows, columns=names)
    frame = frame if model.cuts else frame.drop(columns="interval")
    name = ratio_name(model)
    title = f"{name.replace(' or ', 's and ').capitalize()}s, with {100 * level:g}% intervals"
    frame.attrs = {"ratio": name, "title": title}
    if (reading := describe_acceleration(model)) is not None:
        notice(reading)
    return frame


def term_test_table(
    model: Model, estimate: Estimate, coefficients: Sequence[Coefficient]
) -> pd.DataFrame:
    """See :meth:`jaxmarkov.RecordFit.term_tests`."""
    import pandas as pd

    (slots, columns), rows = _places(model, coefficients), []
    terms = np.array([":".join(model.design.factors[column]) for column in columns], object)
    moves = np.array([f"{c.from_}:{c.to}" for c in coefficients], object)
    worth = entries_worth(model, estimate)
    is_finite = np.array([c.status == ESTIMATED for c in coefficients])
    for term in dict.fromkeys(terms[np.argsort(columns, kind="stable")]):
        groups = {_ALL_MOVES: terms == term}
        own = {move: (terms == term) & (moves == move) for move in moves[terms == term]}
        # A move with one coefficient has its test in the table of ratios.
        groups |= {move: mask for move, mask in own.items() if len(own) > 1 and mask.sum() > 1}
        for name, chosen in groups.items():
            tested = np.unique(slots[chosen & is_finite])
            left_out = len(np.unique(slots[chosen & ~is_finite]))
            rows.append((term, name, *_wald(estimate, tested, worth), left_out))
    names = ["term", "moves", "statistic", "degrees_of_freedom", "p_value", "left_out"]
    frame = pd.DataFrame(rows, columns=names)
    if is_finite.all():
        frame = frame.drop(columns="left_out")
    else:
        notice(
            f"The test of {listing(list(dict.fromkeys(terms[~is_finite])))} leaves out "
            "coefficients that have no finite estimate, so it may miss an effect. For the "
            "likelihood-ratio test, compare the fit with one that lacks the term."
        )
    frame.attrs = {"title": "Wald tests that a term has no effect"}
    return frame


def entries_worth(model: Model, estimate: Estimate) -> np.ndarray | None:
    """In a penalised fit, the part of a parameter that each entry is worth."""
    if model.precision is None:
        return None
    # The fit's own covariance may be a sandwich.
    free = estimate.simplex < 0
    covariance = np.linalg.pinv(-estimate.hessian[np.ix_(free, free)], hermitian=True)
    worth = np.ones(len(free))
    worth[free] -= model.precision[free] * np.diag(covariance)
    return worth


def _wald(
    estimate: Estimate, entries: np.ndarray, worth: np.ndarray | None
) -> tuple[float, float, float]:
    """The test that some entries are all zero. Too few clusters leave it undefined."""
    factor, values = estimate.factor[entries], estimate.point[entries]
    freedom = len(entries) if worth is None else float(worth[entries].sum())
    rank = np.linalg.matrix_rank(factor) if factor.size else 0
    if not 0 < len(entries) <= rank or freedom > (estimate.freedom or np.inf):
        return np.nan, freedom, np.nan
    statistic = float(values @ np.linalg.solve(factor @ factor.T, values))
    return statistic, freedom, upper_tail(statistic, freedom, estimate.freedom)


def curve_table(
    model: Model, estimate: Estimate, covariate: str, reference: dict[str, Any], level: float
) -> pd.DataFrame:
    """See :meth:`jaxmarkov.RecordFit.ratio_curve`."""
    import pandas as pd

    design, slots = model.design, move_slots(model)
    design.value(covariate, reference.get(covariate, 0), "covariate")
    if design.levels[covariate] is not None or model.coverage is None:
        raise InputError(
            f'"{covariate}" has no range of numbers in this fit. For a category, call ratios().'
        )
    low, high = model.coverage.ranges[covariate]
    values = np.union1d(np.linspace(low, high, _CURVE_POINTS), [reference[covariate]])
    rows = design.encode([reference, *(reference | {covariate: value} for value in values)])
    changes, parts = (rows[1:] - rows[0]) / model.spread, []
    for interval, i, j in np.argwhere(((slots >= 0) & changes.any(0)).any(-1)):
        is_used = (slots[interval, i, j] >= 0) & changes.any(0)
        entries, change = slots[interval, i, j, is_used], changes[:, is_used]
        logs = change @ estimate.point[entries]
        half = estimate.quantile(level) * np.linalg.norm(change @ estimate.factor[entries], axis=1)
        half = half * (np.nan if estimate.silent[entries].any() else 1)
        labels = {"interval": interval + 1} if model.cuts else {}
        with np.errstate(over="ignore"):
            numbers = {
                "ratio": np.exp(logs),
                "lower": np.exp(logs - half),
                "upper": np.exp(logs + half),
            }
        move = {"from": model.states[i], "to": model.states[j]}
        parts.append(pd.DataFrame(labels | move | {"value": values} | numbers))
    if not parts:
        raise InputError(f'"{covariate}" acts on no move, so it has no ratios. Name another.')
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = {"ratio": ratio_name(model), "covariate": covariate, "profile": reference}
    return frame
