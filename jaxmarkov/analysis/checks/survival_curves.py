"""The fitted survival curve against Kaplan-Meier."""

import math
from dataclasses import dataclass

import numpy as np

from jaxmarkov.analysis.checks.expected import Fitted
from jaxmarkov.fitting.records.product_limit import Curve, product_limit
from jaxmarkov.frozen import FrozenData
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.results.subjects.decoding import Subjects
from jaxmarkov.results.subjects.predictive import chances_of_finding, found_late

# The test stops where fewer are at risk, as the estimate's error is far from normal there.
_FEWEST_AT_RISK = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalCheck(FrozenData):
    """One group's curves, for every cycle in which someone is at risk.

    Attributes:
        lower: Kaplan-Meier's pointwise 95% limit; likewise ``upper``.
        cumulative_hazard: The Nelson-Aalen estimate.
        sum_of_squares: Of the differences between the two survival curves.
        statistic: Hollander and Proschan's, standardised. It is positive if the real lives are
            shorter.
        p_value: Two-sided. It treats the fitted curve as fixed, although that was fitted to the
            same subjects, so it can be large for a poor fit and is not printed. A small one is
            evidence against the model. ``FitChecks.survival_p_values`` are calibrated.
    """

    group: str
    times: np.ndarray
    at_risk: np.ndarray
    kaplan_meier: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    model: np.ndarray
    cumulative_hazard: np.ndarray
    model_cumulative_hazard: np.ndarray
    sum_of_squares: float
    statistic: float
    p_value: float

    @property
    def furthest(self) -> int:
        """The index at which the curves are furthest apart, while enough subjects are at risk."""
        is_steady = self.at_risk >= min(_FEWEST_AT_RISK, self.at_risk.max())
        return int(np.where(is_steady, np.abs(self.model - self.kaplan_meier), -1).argmax())


def lifetimes(fitted: Fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's entry, exit, whether it was absorbed then, and weight."""
    rows = fitted.cohort.histories
    ended = has_ended(rows, fitted.terminal)[rows.last]
    return rows.time[rows.first], rows.time[rows.last], ended, rows.subject_weights


def hollander_proschan(curve: Curve, hazard: np.ndarray) -> float:
    """The standardised chance that a life from the model outlasts one from the data.

    Ties count a half, and the variance is that of binomial hazards, so it holds in whole cycles.
    """
    used = slice(int(np.max(np.flatnonzero(curve.at_risk >= _FEWEST_AT_RISK), initial=-1)) + 1)
    hazard, at_risk = hazard[used], curve.at_risk[used]
    observed = np.where(at_risk > 0, curve.events[used] / np.maximum(at_risk, 1e-300), hazard)
    model, real = (np.r_[1, np.cumprod(1 - curve)] for curve in (hazard, observed))
    middle = (model[:-1] + model[1:]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = model[:-1] * (middle - (model[1:] ** 2 - model[-1] ** 2) / (2 * model[1:]))
        variance = np.nansum(np.where(at_risk > 0, slope**2 * hazard * (1 - hazard) / at_risk, 0))
        return float(middle @ (np.diff(model) - np.diff(real)) / np.sqrt(variance))


def expected_findings(fitted: Fitted) -> np.ndarray | None:
    """(rows,) the absorptions that each is expected to find, if only visits find them.

    Kaplan-Meier then dates an absorption at its visit, and lies above the true curve. The model's
    curve has to be delayed in the same way, or a true model is rejected.
    """
    cohort, rows = fitted.cohort, fitted.cohort.histories
    if not found_late(cohort).any() or has_ended(rows, cohort.terminal & cohort.exact).any():
        return None
    subjects = Subjects(cohort, fitted.model, fitted.point)
    visits, chances = chances_of_finding(subjects, subjects.at(fitted.point, subjects.last_rows))
    return np.bincount(visits, rows.weight[visits] * chances, len(rows))


def check_survival(
    fitted: Fitted, chosen: np.ndarray, group: str, findings: np.ndarray | None
) -> SurvivalCheck:
    """For the chosen subjects. ``findings`` are the fit's ``expected_findings``."""
    rows = fitted.cohort.histories
    begin, end, ended, weights = (part[chosen] for part in lifetimes(fitted))
    curve = product_limit(begin, end, ended, weights, surveyed=rows.surveyed)
    if findings is None:
        hazard = fitted.hazard(chosen)[curve.times - 1 - fitted.origin]
    else:
        events = np.bincount(rows.time - fitted.origin, findings * chosen[rows.owner])
        at_risk = np.where(curve.at_risk > 0, curve.at_risk, 1)
        hazard = np.minimum(events[curve.times - fitted.origin] / at_risk, 1)
    model, statistic, (lower, upper) = (
        np.cumprod(1 - hazard),
        hollander_proschan(curve, hazard),
        curve.band(),
    )
    return SurvivalCheck(
        group=group,
        times=curve.times,
        at_risk=curve.at_risk,
        kaplan_meier=curve.survival,
        lower=lower,
        upper=upper,
        model=model,
        cumulative_hazard=np.cumsum(curve.events / np.where(curve.at_risk > 0, curve.at_risk, 1)),
        model_cumulative_hazard=hazard.cumsum(),
        sum_of_squares=float(((model - curve.survival) ** 2).sum()),
        statistic=statistic,
        p_value=math.erfc(abs(statistic) / math.sqrt(2)),
    )
