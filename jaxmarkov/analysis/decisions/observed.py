"""The survival that the records show, for the subjects whom each strategy resembles."""

from jaxmarkov.analysis.decisions.plan import Plan
from jaxmarkov.errors import InputError, without_notices
from jaxmarkov.fitting.records.product_limit import Curve, product_limit
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.results.course.members import coded
from jaxmarkov.results.records.record_fit import RecordFit


def observed_survival(plan: Plan) -> dict[str, Curve]:
    """Kaplan-Meier curves by the time since entry, from the plan's records or a fit's own.

    A strategy gets that of all subjects with its own profile, unless it has a ratio or another fit.
    """
    fit, curves = plan.fit, dict[str, Curve]()
    if not isinstance(fit, RecordFit):
        if plan.records is not None:
            raise InputError("The plan has records, but the fit is to a table. Leave them out.")
        return curves
    if plan.records is None and fit._cohort is None:
        return curves
    with without_notices():
        cohort = fit._cohort if plan.records is None else fit._read(plan.records, {})
    rows, covariates = cohort.histories, cohort.covariates
    ended = has_ended(rows, cohort.terminal)[rows.last]
    lived = rows.time[rows.last] - rows.time[rows.first] - plan.start
    for name, strategy in plan.strategies.items():
        chosen = lived > 0
        for variable, value in strategy.profile.items() if strategy.fit is fit else ():
            own = covariates.frame[variable][covariates.pattern[rows.first]]
            chosen = chosen & (own == coded(covariates.design, variable, value))
        if strategy.fit is fit and not strategy.treatments and ended[chosen].any():
            times = lived[chosen]
            curves[name] = product_limit(
                0 * times, times, ended[chosen], rows.subject_weights[chosen]
            )
    return curves
