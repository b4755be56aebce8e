"""Run every check that applies to a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.analysis.checks.calibration import Predictions, calibration_table, predictions
from jaxmarkov.analysis.checks.expected import Fitted
from jaxmarkov.analysis.checks.finer_cycles import (
    in_finer_cycles,
    in_whole_cycles,
    is_coarse,
    parts_of_a_cycle,
)
from jaxmarkov.analysis.checks.fit_checks import FitChecks, HeldOut
from jaxmarkov.analysis.checks.markov import markov_tests
from jaxmarkov.analysis.checks.moments import MomentTests
from jaxmarkov.analysis.checks.observed_moves import move_table, period_starts, prevalence
from jaxmarkov.analysis.checks.phases import phase_fits
from jaxmarkov.analysis.checks.readings import OutcomeCheck, check_outcome
from jaxmarkov.analysis.checks.survival_curves import check_survival, expected_findings, lifetimes
from jaxmarkov.errors import InputError
from jaxmarkov.fitting.records.clusters import units_of
from jaxmarkov.fitting.records.cohort_problems import cohort_problem
from jaxmarkov.fitting.records.folds import cross_validated
from jaxmarkov.fitting.records.product_limit import product_limit
from jaxmarkov.fitting.records.replicates import replicate
from jaxmarkov.fitting.refit import inverse_in_roots, off_the_boundary
from jaxmarkov.model.timescale import Timescale
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.options.for_analyses import CheckOptions, RepeatOptions
from jaxmarkov.options.signatures import takes
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.reading.records.groups import subject_groups
from jaxmarkov.results.records.record_fit import RecordFit
from jaxmarkov.results.subjects.decoding import Subjects
from jaxmarkov.results.subjects.predictive import found_late, readings_of
from jaxmarkov.runtime.workers import Progress

if TYPE_CHECKING:
    from jaxmarkov.results.fit import Fit


_MOST_PHASES = 6


def can_be_checked(fit: "Fit") -> bool:
    """Whether this is a fit to records that still has them."""
    return getattr(fit, "_cohort", None) is not None


def require_possible(cohort: Cohort, is_mixed: bool, replicates: int, phases: int) -> None:
    """Refuse checks that a model of this cohort cannot have."""
    is_hidden = isinstance(cohort, HiddenCohort)
    if replicates and cohort.histories.has_rates:
        raise InputError(
            "Simulated checks move in whole cycles, which a model of rates does not. Drop "
            "--check-replicates."
        )
    if replicates and (is_hidden or is_mixed):
        raise InputError(
            "Only a plain Markov model has simulated checks. The tests of this one allow for the "
            "fitting already, so drop --check-replicates."
        )
    if (
        whole_option("--phases", phases, 0)
        > _MOST_PHASES * has_ended(cohort.histories, cohort.terminal).any()
    ):
        raise InputError(
            f"--phases needs subjects who are absorbed, and is at most {_MOST_PHASES}. Give fewer."
        )


def _refitted(fit: "Fit", cohort: Cohort) -> Fitted:
    """The same model and cuts, climbed from the estimate."""
    model, estimate, real = fit._model, fit._estimate, fit._live_problem()
    start = off_the_boundary(estimate, np.asarray(real.coordinates.scale))
    end = cohort_problem(cohort, model, real.coordinates, like=real).climb(
        start[None], inverse=inverse_in_roots(estimate, start, estimate.hessian)
    )
    return Fitted(cohort, model, np.asarray(end.point[0]))


def _outcome_checks(
    fit: "Fit", fitted: Fitted, group: np.ndarray, seed: int
) -> tuple[OutcomeCheck, ...]:
    subjects, rows = Subjects(fitted.cohort, fitted.model, fitted.point), fitted.cohort.histories
    if not (readings := readings_of(subjects, subjects.decoded, fitted.point)):
        return ()
    problem = fit._live_problem()
    with np.errstate(all="ignore"):
        scores = problem.likelihood.scores(fitted.point, fit._estimate.factor)
    (weights, cluster), likelihood = units_of(fitted.cohort, problem), problem.likelihood
    unit, within = rows.owner, np.ones(len(rows))
    if (groups := likelihood.groups) is not None:
        unit, within = groups.owner[rows.owner], groups.within[rows.owner]
    tests, rng = (
        MomentTests(unit, scores, weights, within, cluster),
        np.random.default_rng([seed, 4]),
    )
    return tuple(
        check_outcome(outcome, rows, period_starts(fitted), group, tests, rng)
        for outcome in readings
    )


def _held_out(fit: RecordFit, count: int, seed: int, progress: Progress | None) -> HeldOut:
    """Absorption is predicted over a quarter of the usual follow-up."""
    cohort, model, rows = fit._cohort, fit._model, fit._cohort.histories
    folds = cross_validated(cohort, fit._live_problem(), fit._estimate, count, seed, progress)
    horizon = max(int(np.median(rows.time[rows.last] - rows.time[rows.first])) // 4, 1)
    is_late, parts = bool(found_late(cohort).any()), list[Predictions]()
    horizon *= bool(has_ended(rows, cohort.terminal).any()) and not is_late
    whole = Subjects(cohort, model, fit._estimate.point)
    bins = {
        outcome.name: outcome.bins() for outcome in readings_of(whole, whole.decoded, whole.point)
    }
    for number, point in enumerate(folds.points):
        subjects = Subjects(cohort.take(folds.fold[rows.owner] == number), model, point)
        parts += predictions(subjects, horizon, bins, is_late=is_late)
    table = calibration_table(parts).to_dict("records")
    return HeldOut(count, folds.total, fit.log_likelihood, table)


def _time_unit(scale: Timescale) -> str:
    """What the times of the checks count, which may be a clock such as age."""
    if scale.clock is None:
        return scale.unit
    is_the_clock = (scale.origin, scale.rate) == (0, 1)
    return scale.clock if is_the_clock else f"{scale.unit} after {scale.describe(0)}"


class _Call(CheckOptions, RepeatOptions, kw_only=False):
    fit: RecordFit


@takes(_Call)
def check_fit(call: _Call) -> FitChecks:
    """Compare a fit with its records.

    ``group`` may name a covariate or the fit's own ``group``, which is the default. Each simulated
    cohort keeps the fit's cuts.
    """
    fit, replicates, phases, progress = call.fit, call.replicates, call.phases, call.progress
    if not can_be_checked(fit):
        raise InputError("Checks need a fit to records, and a saved fit lacks them. Fit again.")
    cohort, model, column = fit._cohort, fit._model, call.group or fit._options.group
    fitted, rows = Fitted(cohort, model, fit._estimate.point), cohort.histories
    fitted = in_finer_cycles(fitted, parts := parts_of_a_cycle(fitted))
    seen, mortal = fitted.is_markov, bool(lifetimes(fitted)[2].any())
    require_possible(cohort, not seen, replicates, phases)
    names: tuple[str, ...] = ("all",)
    member, seed = (
        np.zeros(len(rows.subject_weights), int),
        fit.seed if call.seed is None else call.seed,
    )
    if column is not None:
        labels, member = subject_groups(rows, column, "--group")
        names = tuple(f"{column}={label}" for label in labels)

    def compare(fitted_to: Fitted) -> tuple[Any, list[Any]]:
        other = fitted_to.cohort.histories
        belongs = member[np.searchsorted(rows.subject[rows.first], other.subject[other.first])]
        findings = expected_findings(fitted_to)
        curves = [
            check_survival(fitted_to, belongs == k, name, findings)
            for k, name in enumerate(names)
            if mortal
        ]
        return move_table(
            fitted_to, period_starts(fitted), belongs, len(names)
        ) if seen else None, curves

    def sizes(table: Any, curves: list[Any]) -> np.ndarray:
        return np.abs([table.statistic, *(curve.statistic for curve in curves)])

    real = compare(fitted)
    beyond = np.ones(1 + len(real[1]))
    for done in range(replicates):
        drawn = replicate(
            cohort, model, fit._estimate.point, np.random.default_rng([seed, done, 2])
        )
        beyond += ~(sizes(*compare(_refitted(fit, drawn))) < sizes(*real))
        if progress is not None:
            progress("Checking", done + 1, replicates)
    p_values = beyond / (replicates + 1)
    checks = FitChecks(
        states=model.states,
        cuts=model.cuts,
        observed=fit.observed,
        groups=names,
        survival=tuple(real[1]),
        prevalence=prevalence(fitted) if seen else None,
        moves=real[0],
        markov=markov_tests(fitted),
        phases=phase_fits(
            product_limit(*lifetimes(fitted)), phases, rows.subject_weights.sum(), seed
        ),
        outcomes=() if seen else _outcome_checks(fit, fitted, member, seed),
        held_out=_held_out(fit, folds, seed, progress)
        if (folds := whole_option("--folds", call.folds or 0, 0))
        else None,
        replicates=replicates,
        _late=tuple(np.array(rows.labels, object)[found_late(cohort)]),
        _has_exact_ends=bool(has_ended(rows, cohort.terminal & cohort.exact).any()),
        _can_be_simulated=not model.has_rates,
        _is_coarse=is_coarse(fitted),
        _unit=_time_unit(model.timescale),
        moves_p_value=p_values[0] if replicates else None,
        survival_p_values=tuple(p_values[1:]) if replicates else None,
    )
    return in_whole_cycles(checks, parts)
