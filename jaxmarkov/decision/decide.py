"""Running a plan: at the estimates, for each draw, and with each input at its limits."""

from collections import Counter
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from jaxmarkov.data.clocks import YEAR, Timescale
from jaxmarkov.data.encodings import text_encoding
from jaxmarkov.decision.parameters import Drawn, draw_parameters, has_draws, one_at_a_time
from jaxmarkov.decision.plan import Payment, Plan, Strategy, read_plan
from jaxmarkov.decision.result import Decision
from jaxmarkov.decision.trace import Trace
from jaxmarkov.errors import InputError, kept_notices, notice, without_notices
from jaxmarkov.fitting.estimate import normal_quantile
from jaxmarkov.results.captions import describe_states
from jaxmarkov.results.extrapolation import (
    note_extreme_subjects,
    note_late_cohort,
    note_other_covariates,
)
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.profiles import population_of
from jaxmarkov.results.questions import held_draws
from jaxmarkov.results.scenario import Scenario, ScenarioOptions, describe_profile
from jaxmarkov.results.uncertain import MAX_DRAWS, METHODS
from jaxmarkov.runtime.effort import one_of, whole_option
from jaxmarkov.runtime.workers import Progress, in_threads

_USUAL_DRAWS = 1_000
_COUNTED = {
    "half": "with the half-cycle correction",
    "start": "at the start of each cycle",
    "end": "at the end of each cycle",
}

Members = list[tuple[float, dict[str, float], list[Trace]]]
"""For each kind of subject: its share, its starting states, and its trace under each strategy."""


def _scenario(
    fit: Fit, plan: Plan, profile: dict[str, Any], from_state: Any, horizon: int
) -> Scenario:
    model, point = fit._model, fit._estimate.point
    own = {name: value for name, value in profile.items() if name in model.design.variables}
    options: ScenarioOptions = {"profile": own, "from_state": from_state, "start": plan.start}
    scenario = Scenario.of(model, point, options, horizon)
    note_other_covariates(scenario)
    return scenario


def _members(fit: Fit, plan: Plan) -> Members:
    """Every strategy starts in the same states: those that suit the first one's covariates.

    If the plan fixes only what the strategies differ in, the states are those of all first rows.
    """
    strategies = plan.strategies.values()
    varied = set.intersection(*(set(strategy.profile) for strategy in strategies))
    fixed, usual = plan.profile | dict.fromkeys(varied), next(iter(strategies)).profile
    has_shared = any(all(s.profile[name] == usual[name] for s in strategies) for name in varied)

    def member(own: dict[str, Any], share: float) -> tuple[float, dict[str, float], list[Trace]]:
        common = own | plan.profile
        with without_notices():
            entrant = common | usual if common or has_shared else {}
            entering = _scenario(fit, plan, entrant, plan.from_state, 1)
        shares = entering.by_state(entering.averaged(entering.initial, fit._estimate.point[None]))[
            0
        ]
        start = dict(zip(fit.states, shares.tolist(), strict=True))
        return (
            share,
            start,
            [
                Trace(plan, s, _scenario(s.fit, plan, common | s.profile, start, plan.horizon))
                for s in strategies
            ],
        )

    first, *others = population_of(plan.population, fit._model.design, fit.settings, fixed)
    members = [member(*first)]
    with without_notices():
        members += [member(*other) for other in others]
    note_extreme_subjects([traces[0].scenario for _, _, traces in members])
    followed = [(traces[0].scenario, share) for share, _, traces in members]
    note_late_cohort(followed, next(iter(strategies)).fit._estimate.point, plan.horizon)
    return members


def _totals(
    members: Members,
    drawn: dict[Fit, Drawn],
    inputs: dict[str, np.ndarray],
    progress: Progress | None = None,
) -> np.ndarray:
    """(strategies, rewards, draws)."""
    total: Any = 0
    for done, (share, _, traces) in enumerate(members, 1):
        each = in_threads(lambda t: t.totals(*drawn[t.strategy.fit][:2], inputs), traces)
        total = total + share * np.array(list(each))
        if progress is not None:
            progress("Subjects", done, len(members))
    return np.asarray(total)


def _at_limits(
    plan: Plan, fits: list[Fit], members: Members
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each input's name and limits, and the totals at the estimates and then at every limit."""
    varied = [(fit, *one) for fit in fits for one in one_at_a_time(fit)]
    count = 1 + 2 * (len(plan.inputs) + len(varied))
    inputs = {name: np.full(count, one.value) for name, one in plan.inputs.items()}
    points = {fit: np.tile(fit._estimate.point, (count, 1)) for fit in fits}
    names, limits = list(plan.inputs), [one.limits() for one in plan.inputs.values()]
    for k, name in enumerate(names):
        inputs[name][1 + 2 * k : 3 + 2 * k] = limits[k]
    for k, (fit, name, ends, moved) in enumerate(varied, len(names)):
        points[fit][1 + 2 * k : 3 + 2 * k] = moved
        owner = next(key for key, strategy in plan.strategies.items() if strategy.fit is fit)
        names.append(f"{name} ({owner})" if len(fits) > 1 else name)
        limits.append(tuple(ends))
    drawn = {
        fit: Drawn(points[fit], np.tile(np.array(fit._model.cuts, int), (count, 1)), "")
        for fit in fits
    }
    return names, np.reshape(limits, (-1, 2)), _totals(members, drawn, inputs)


def _describe_strategy(strategy: Strategy, scenario: Scenario, plan: Plan, unit: str) -> str:
    hidden = (
        set(scenario.profile) - {*plan.profile, *strategy.profile}
        if plan.population is not None
        else ()
    )
    shown = {name: value for name, value in scenario.profile.items() if name not in hidden}
    parts = list(filter(None, [strategy.source, describe_profile(shown)]))
    for kind, ratio, moves, strength in strategy.treatments:
        value = ratio.factor if ratio.name is None else plan.inputs[ratio.name].value
        named = ", ".join(
            ":".join(np.take(strategy.fit.states, move)) for move in np.argwhere(moves)
        )
        full, waning = (strength == 1).sum(), ((strength > 0) & (strength < 1)).sum()
        text = f"{kind.replace('_', ' ')} {value:g} on {named} for {full} {unit}"
        parts.append(text + f", waning over {waning} more" * bool(waning))
    return "; ".join(parts) or "as fitted"


def _describe_payment(payment: Payment, horizon: int) -> str:
    _, (factor, name), where, during, occasion = payment
    amount = f"{factor:,.10g}" if name is None else "-" * (factor < 0) + name
    after = f" after {during.start} cycles" * bool(during.start)
    until = f" until cycle {during.stop}" * (during.stop < horizon and where is not None)
    return f"{amount} {occasion}{after}{until}"


def _payments(plan: Plan) -> dict[str, str]:
    """What every strategy pays or earns, and then what each adds."""
    facts = {}
    for reward in plan.discounts:
        paid = {
            name: [_describe_payment(p, plan.horizon) for p in s.payments if p.reward == reward]
            for name, s in plan.strategies.items()
        }
        shared = reduce(and_, map(Counter, paid.values()))
        facts[f"Reward {reward}"] = "; ".join(shared.elements())
        for name, own in paid.items():
            facts[f"Further {reward} of {name}"] = "; ".join((Counter(own) - shared).elements())
    return {name: text for name, text in facts.items() if text}


def _assumptions(plan: Plan, members: Members, sources: set[str]) -> dict[str, str]:
    scale, (_, first, traces) = Timescale(plan.years * YEAR), members[0]
    start = {state: sum(share * own[state] for share, own, _ in members) for state in first}
    facts = {
        "Start": describe_states(start),
        "Horizon": f"{plan.horizon:,} cycles of {scale.cycle}",
        "States counted": _COUNTED[plan.count],
        "Yearly discount": ", ".join(f"{k} {100 * rate:g}%" for k, rate in plan.discounts.items()),
    }
    if plan.start:
        facts["Starting time"] = traces[0].scenario.model.timescale.describe(plan.start)
    if plan.population is not None:
        facts["Averaged over"] = f"{len(members):,} distinct sets of covariates"
    for name, trace in zip(plan.strategies, traces, strict=True):
        facts[f"Strategy {name}"] = _describe_strategy(
            trace.strategy, trace.scenario, plan, scale.unit
        )
    facts |= _payments(plan)
    for name, one in plan.inputs.items():
        low, high = (float(f"{end:.3g}") for end in one.limits())
        facts[f"Input {name}"] = (
            f"{one.value:,.10g}, {one.distribution}, 95% from {low:,.10g} to {high:,.10g}"
        )
    return facts | {"Transitions drawn from": " and ".join(sorted(sources))}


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
            f"In {(~valid).sum():,} draw(s) the moves out of a state add up to more than 1. "
            "They were left out."
        )
    return np.asarray(valid)


def run_plan(
    fit: Fit,
    plan: Plan,
    *,
    draws: int | None = None,
    method: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: Progress | None = None,
) -> Decision:
    """See :func:`decide`."""
    normal_quantile(level)
    method = None if method is None else one_of("--method", method, METHODS)
    if draws is None:
        draws = (
            held_draws(fit, method).count
            if has_draws(fit) and method != METHODS[0]
            else _USUAL_DRAWS
        )
    if whole_option("--draws", draws, 2) > MAX_DRAWS:
        raise InputError(f"--draws is {draws:,}, over the limit of {MAX_DRAWS:,}. Ask for fewer.")
    rng = np.random.default_rng(whole_option("--seed", seed, 0))
    fits = list(dict.fromkeys(strategy.fit for strategy in plan.strategies.values()))
    if not (converged := all(one.converged for one in fits)):
        notice("A fit did not converge, so do not rely on these figures.")
    for text in dict.fromkeys(text for one in fits for text in one.notices):
        notice(f"From the fit: {text}")
    members = _members(fit, plan)
    drawn = {one: draw_parameters(one, draws, method, rng) for one in fits}
    inputs = {name: one.draw(rng, draws) for name, one in plan.inputs.items()}
    names, limits, at_limits = _at_limits(plan, fits, members)
    totals = _totals(members, drawn, inputs, progress)
    valid = _valid(totals, at_limits[..., 0])
    return Decision(
        strategies=tuple(plan.strategies),
        rewards=tuple(plan.discounts),
        cost=plan.cost,
        effect=plan.effect,
        threshold=plan.threshold,
        level=level,
        seed=seed,
        assumptions=_assumptions(plan, members, {one.source for one in drawn.values()}),
        converged=converged,
        _estimates=at_limits[..., 0],
        _draws=totals[..., valid],
        _inputs={name: values[valid] for name, values in inputs.items()},
        _parameters=tuple(names),
        _limits=limits,
        _at_limits=at_limits[..., 1:],
    )


def decide(
    fit: Fit,
    plan: Any,
    *,
    draws: int | None = None,
    method: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    encoding: str | None = None,
    progress: Progress | None = None,
) -> Decision:
    """Compare strategies on cost and effect, with probabilistic and one-way sensitivity analyses.

    Args:
        fit: Any fit. A strategy may name another.
        plan: A TOML file, or a mapping of the same shape. The manual lists its keys.
        draws: How many. By default as many as the fit holds, or else 1,000.
        method: Where the fit's parameters are drawn from: ``"posterior"``, ``"bootstrap"`` or the
            normal approximation to the ``"likelihood"``. By default, the first of these it has.
        level: That of the intervals.
        encoding: That of the plan and of the text files that it names.
    """
    how: Any = {"draws": draws, "method": method, "level": level, "seed": seed}
    with kept_notices() as notices, text_encoding(encoding):
        found = run_plan(fit, read_plan(plan, fit), **how, progress=progress)
    return replace(found, notices=tuple(notices))
