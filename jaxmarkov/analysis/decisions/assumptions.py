"""All that a plan assumes, in words, so that a reader of the result needs no other file."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import reduce
from operator import and_

import numpy as np

from jaxmarkov.analysis.decisions.plan import Plan
from jaxmarkov.analysis.decisions.runs import Run
from jaxmarkov.analysis.decisions.strategies import Payment, Strategy
from jaxmarkov.model.timescale import YEAR, Timescale
from jaxmarkov.results.course.members import Profile, describe_profile
from jaxmarkov.results.questions.captions import describe_states
from jaxmarkov.results.wording import Wording

_UNLABELLED = Wording()
_COUNTED = {
    "half": "with the half-cycle correction",
    "start": "at the start of each cycle",
    "end": "at the end of each cycle",
}


def _lasting(strength: np.ndarray, unit: str) -> str:
    full, waning = (strength == 1).sum(), ((strength > 0) & (strength < 1)).sum()
    return f"for {full} {unit}" + (f", waning over {waning} more" if waning else "")


def _describe_strategy(strategy: Strategy, profile: Profile, plan: Plan, unit: str) -> str:
    parts = list(filter(None, [strategy.source, describe_profile(profile)]))
    for kind, ratio, moves, strength in strategy.treatments:
        named = ", ".join(
            ":".join(np.take(strategy.fit.states, move)) for move in np.argwhere(moves)
        )
        value = float(ratio.of(plan.values))
        parts.append(f"{kind.replace('_', ' ')} {value:g} on {named} {_lasting(strength, unit)}")
    if (waning := strategy.waning) is not None:
        lasting, after = _lasting(waning.strength, unit), describe_profile(waning.to)
        parts.append(f"the fitted effect {lasting}, and then the risks of {after}")
    return "; ".join(parts) or "as fitted"


def _describe_payment(payment: Payment, plan: Plan, wording: Wording) -> str:
    reward, amount, where, first, end, occasion = payment
    after = f" after {first:g} cycles" if first else ""
    until = f" until cycle {end:g}" if end < plan.horizon and where is not None else ""
    shown = amount.shown
    if reward == plan.cost and not amount.names:
        shown = plan.wording.money(shown)
    elif (name := shown.removeprefix("-")) in plan.values:
        shown = shown.removesuffix(name) + wording.input(name)
    return f"{shown} {occasion}{after}{until}"


def _payments(plan: Plan, wording: Wording) -> dict[str, str]:
    """What every strategy pays or earns, and then what each adds."""
    facts = {}
    for reward in plan.discounts:
        paid = {
            name: [_describe_payment(p, plan, wording) for p in s.payments if p.reward == reward]
            for name, s in plan.strategies.items()
        }
        shared = reduce(and_, map(Counter, paid.values()))
        facts[f"Reward {wording.reward(reward)}"] = "; ".join(shared.elements())
        for name, reward_payments in paid.items():
            facts[f"Further {wording.reward(reward)} of {wording.strategy(name)}"] = "; ".join(
                (Counter(reward_payments) - shared).elements()
            )
    return {name: text for name, text in facts.items() if text}


def _inputs(plan: Plan, wording: Wording) -> dict[str, str]:
    label = wording.input

    def key(name: str) -> str:
        """Formulas use the name, so it stays beside its label."""
        return f"Input {name}" if label(name) == name else f"Input {name}: {label(name)}"

    facts = {key(name): f"{value:,.10g}" for name, value in plan.known.items()}
    for name, one in plan.inputs.items():
        low, high = (float(f"{end:.3g}") for end in one.limits())
        facts[key(name)] = (
            f"{one.value:,.10g}, {one.distribution}, 95% from {low:,.10g} to {high:,.10g}"
        )
    for name, start in plan.clocks.items():
        facts[f"Clock {name}"] = f"years, from {start.shown} at the start"
    if pairs := plan.correlations.pairs:
        facts["Correlations"] = "; ".join(f"{label(a)} and {label(b)} {r:g}" for a, b, r in pairs)
    return facts


def assumptions_of(run: Run, wording: Wording = _UNLABELLED) -> dict[str, str]:
    """With the labels of strategies, rewards and inputs, if a ``wording`` is given."""
    plan, first = run.plan, next(iter(run.courses.values()))
    scale, cohort = Timescale(plan.years * YEAR), first.cohort
    start = dict(zip(cohort.model.states, first.initial()[0, 0].tolist(), strict=True))
    facts = {
        "Who": cohort.who,
        "Start": describe_states(start),
        "Horizon": f"{plan.horizon:,} cycles of {scale.cycle}",
        "States counted": _COUNTED[plan.count],
        "Yearly discount": ", ".join(
            f"{wording.reward(name)} {100 * rate:g}%" for name, rate in plan.discounts.items()
        ),
    }
    if cohort.lag.any() and plan.from_state is None:
        facts["Who"] += ", with the first strategy's covariates until the start"
    if cohort.start is not None:
        timescale = cohort.model.timescale
        facts["Starting time"] = (scale if timescale.clock is None else timescale).describe(
            cohort.start
        )
    if cohort.population.subjects:
        kept = "" if plan.where is None else f", for whom {plan.where.shown}"
        facts["Averaged over"] = cohort.population.description + kept
        covered = cohort.model.coverage
        if plan.from_state is None and covered and covered.first_states is not None:
            facts["First states"] = "predicted from the covariates, and not the subjects' own"
    if plan.better == "less":
        facts["Effect"] = f"less of {wording.reward(plan.effect)} is better"
    for name, strategy in plan.strategies.items():
        profile = strategy.fit._model.design.without_a_new_stay(run.courses[name].cohort.profile)
        facts[f"Strategy {wording.strategy(name)}"] = _describe_strategy(
            strategy, profile, plan, scale.unit
        )
    sources = " and ".join(sorted({one.source for one in run.drawn.values()}))
    facts |= _payments(plan, wording) | _inputs(plan, wording)
    return facts | {"Transitions drawn from": sources}


def differences_from(base: Mapping[str, str], own: Mapping[str, str]) -> str:
    """The assumptions of a scenario or subgroup that are not those of the plan itself."""
    changes: dict[str, list[str]] = {}
    for name in {**base, **own}:
        before, after = (re.split(r"; |, (?=[^ ,=]+=)", one.get(name, "")) for one in (base, own))
        new = "; ".join(part for part in after if part and part not in before)
        if gone := "; ".join(part for part in before if part and part not in after) or new:
            changes.setdefault(new or f'the base case\'s "{gone}" is dropped', []).append(name)
    parts = (f"{' and '.join(names)}: {text}" for text, names in changes.items())
    return ". ".join(parts) or "None of the assumptions above differs"
