"""Running a plan: at the estimates, for each draw, and in each of its scenarios and subgroups."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from jaxmarkov.analysis.checks.observed_survival import kaplan_meier
from jaxmarkov.analysis.decisions.assumptions import assumptions_of
from jaxmarkov.analysis.decisions.decision import Decision
from jaxmarkov.analysis.decisions.parameter_sets import draw_parameters, has_draws
from jaxmarkov.analysis.decisions.plan import Plan, read_plan
from jaxmarkov.analysis.decisions.runs import Run
from jaxmarkov.analysis.decisions.sensitivity import at_limits, break_even_prices
from jaxmarkov.analysis.decisions.starts import courses_of
from jaxmarkov.analysis.decisions.variants import KINDS
from jaxmarkov.errors import InputError, kept_notices, notice, without_notices
from jaxmarkov.fitting.estimate import normal_quantile
from jaxmarkov.fitting.records.product_limit import Curve
from jaxmarkov.messages import counted
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.options.for_analyses import DecisionOptions
from jaxmarkov.options.signatures import takes
from jaxmarkov.options.value_types import File
from jaxmarkov.reading.files.encodings import text_encoding
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.questions.answers import held_draws
from jaxmarkov.results.records.record_fit import RecordFit
from jaxmarkov.results.uncertain import MAX_DRAWS, METHODS

_USUAL_DRAWS = 1_000


def _valid(totals: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """The draws in which every matrix holds probabilities."""
    valid = np.isfinite(totals).all((0, 1))
    if not np.isfinite(estimates).all() or valid.mean() < 0.5:
        raise InputError(
            "With the plan's risk ratio or covariates, the moves out of a state add up to more "
            "than 1. Use a hazard_ratio, or fit with --link logit."
        )
    if not valid.all():
        notice(
            f"In {counted((~valid).sum(), 'draw')} the moves out of a state add up to more than 1. "
            "They were left out."
        )
    return np.asarray(valid)


def _drawn(plan: Plan, options: DecisionOptions, draws: int) -> Run:
    """Every variant starts from the same seed, so that like parameters have like draws."""
    rng = np.random.default_rng(options.seed)
    if not all(fit.converged for fit in plan.fits):
        notice("A fit did not converge, so do not rely on these figures.")
    for text in dict.fromkeys(text for fit in plan.fits for text in fit.notices):
        notice(f"From the fit: {text}")
    courses = courses_of(plan)
    drawn = {fit: draw_parameters(fit, draws, options.method, rng) for fit in plan.fits}
    inputs = {name: one.draw(rng, draws) for name, one in plan.inputs.items()}
    known = {name: np.full(draws, value) for name, value in plan.known.items()}
    return Run(plan, courses, drawn, known | plan.correlations.imposed(inputs, rng))


def _observed(run: Run) -> dict[str, Curve]:
    """The survival of each strategy that is an arm of the plan's records, or of the fit's own."""
    plan, fit = run.plan, run.plan.fit
    if not isinstance(fit, RecordFit):
        if plan.records is not None:
            raise InputError("The plan has records, but the fit is to a table. Leave them out.")
        return {}
    with without_notices():
        cohort = fit._cohort if plan.records is None else fit._read(plan.records, {})
    has_cuts = bool(fit._model.cuts)
    start = next(iter(run.courses.values())).cohort.start if has_cuts else plan.start
    curves = {
        name: kaplan_meier(cohort, strategy.profile, start, has_cuts=has_cuts)
        for name, strategy in plan.strategies.items()
        if cohort is not None and start is not None
        if strategy.fit is fit and not strategy.treatments
    }
    return {name: curve for name, curve in curves.items() if curve is not None}


def _decision(run: Run, estimates: np.ndarray, options: DecisionOptions) -> Decision:
    plan, totals = run.plan, run.totals(options.progress)
    valid = _valid(totals, estimates)
    return Decision(
        strategies=tuple(plan.strategies),
        rewards=tuple(plan.discounts),
        cost=plan.cost,
        effect=plan.effect,
        better=plan.better,
        threshold=plan.threshold,
        level=options.level,
        seed=options.seed,
        assumptions=assumptions_of(run),
        converged=all(fit.converged for fit in plan.fits),
        _run=run.take(valid),
        _estimates=estimates,
        _draws=totals[..., valid],
        _prices=tuple(break_even_prices(plan, run.courses)),
    )


@contextmanager
def _within(variant: tuple[str, str], told: list[str]) -> Iterator[None]:
    """Say which scenario or subgroup an error or a new notice is about."""
    place = f'In the {KINDS[variant[0]]} "{variant[1]}"'
    try:
        with without_notices() as notices:
            yield
    except InputError as error:
        raise InputError(f"{place}: {error.args[0]}") from None
    for text in (text for text in notices if text not in told):
        notice(f"{place}: {text}")


def run_plan(plan: Plan, options: DecisionOptions) -> Decision:
    """See :func:`decide`. All that can be refused is, before any draws are followed."""
    draws, method, fit = options.draws, options.method, plan.fit
    normal_quantile(options.level)
    if draws is None:
        is_held = has_draws(fit) and method != METHODS[0]
        draws = held_draws(fit, method).count if is_held else _USUAL_DRAWS
    if whole_option("--draws", draws, 2) > MAX_DRAWS:
        raise InputError(f"--draws is {draws:,}, over the limit of {MAX_DRAWS:,}. Ask for fewer.")
    with kept_notices() as told:
        run = _drawn(plan, options, draws)
        observed, begun = _observed(run), {}
    for key, variant in plan.variants.items():
        with _within(key, told):
            own = _drawn(variant, options, draws)
            begun[key] = own, Run.at_estimates(variant, own.courses).totals()[..., 0]
    estimates, one_way = at_limits(plan, run.courses)
    decision, variants = _decision(run, estimates, options), {}
    for key, start in begun.items():
        with _within(key, told):
            variants[key] = _decision(*start, options)
    return replace(
        decision,
        converged=all(one.converged for one in (decision, *variants.values())),
        _one_way=one_way,
        _variants=variants,
        _observed=observed,
    )


class _Call(DecisionOptions, kw_only=False):
    fit: Fit
    plan: File | Mapping[str, object]


@takes(_Call)
def decide(call: _Call) -> Decision:
    """Compare strategies on cost and effect, with probabilistic and one-way sensitivity analyses.

    Args:
        fit: Any fit. A strategy or a scenario may name another.
        plan: A TOML file, or a mapping of the same shape. The manual lists its keys.
    """
    with kept_notices() as notices, text_encoding(call.encoding):
        decision = run_plan(read_plan(call.plan, call.fit), call)
    return replace(decision, notices=tuple(notices))
