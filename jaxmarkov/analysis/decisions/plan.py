"""A plan: the strategies to compare, what they cost and earn, and for how long."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmarkov.analysis.decisions.amounts import Amount
from jaxmarkov.analysis.decisions.correlations import Correlations
from jaxmarkov.analysis.decisions.inputs import Input, at_estimates
from jaxmarkov.analysis.decisions.strategies import (
    PAYMENT_KEYS,
    Strategy,
    StrategyReader,
    named_fit,
    read_profile,
    suits,
    typical_values,
)
from jaxmarkov.analysis.decisions.variants import KINDS, variants_of
from jaxmarkov.errors import InputError, notice, without_notices
from jaxmarkov.model.timescale import YEAR
from jaxmarkov.notation.labels import quote
from jaxmarkov.reading.files.entries import Entries
from jaxmarkov.reading.records.clocks import days_in_a_cycle
from jaxmarkov.results.course.scenario import years_in_a_cycle
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.wording import Wording, label_entries

COUNTS = {"half": (0.5, 0.5), "start": (1.0, 0.0), "end": (0.0, 1.0)}
"""For each way to count a cycle, the weights of the states at its start and at its end."""
THE_FIT = "fit"
"""The name of all the fitted parameters together, beside those of the inputs."""

_INPUT_KINDS = ("uncertain", "known", "clocks")
_KEYS = (
    *("horizon", "cycle_length", "count", "from_state", "profile", "population", "threshold"),
    *("start", "cost", "effect", "rewards", "strategies", "population_weights", *_INPUT_KINDS),
    *("correlations", "groups", "where", "records"),
)
_BETTER = ("more", "less")
_HARMS = re.compile(
    r"daly|yll|yld|death|mortality|lost|loss|burden|case|event|infection|admission|hospital|harm",
    re.IGNORECASE,
)
_AVOIDED = re.compile(r"avert|avoid|prevent|free|saved", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Plan:
    """Times are in cycles, and ``years`` is the length of one.

    Attributes:
        where: Which of the population's subjects are kept.
        records: Those to draw beside the strategies' survival.
        discounts: Each reward's yearly rate.
        cost: The reward that is the cost; likewise ``effect``.
        better: Whether ``"more"`` or ``"less"`` of the effect is.
        threshold: What a unit of effect is worth.
        inputs: The uncertain ones, beside the ``known``.
        clocks: The plan's own, in years, each with its value at the start.
        groups: Sets of inputs whose value of information is wanted.
        variants: The scenarios and the subgroups, by their kind and their name.
    """

    fit: Fit
    horizon: int
    years: float
    count: str
    start: int
    from_state: Any
    profile: dict[str, Any]
    population: Any
    population_weights: str | None
    where: Amount | None
    records: Any
    threshold: float
    cost: str
    effect: str
    better: str
    discounts: dict[str, float]
    inputs: dict[str, Input]
    known: dict[str, float]
    clocks: dict[str, Amount]
    correlations: Correlations
    groups: dict[str, list[str]]
    strategies: dict[str, Strategy]
    files: list[Path]
    variants: dict[tuple[str, str], "Plan"] = field(default_factory=dict)
    wording: Wording = field(default_factory=Wording)

    @property
    def fits(self) -> list[Fit]:
        """Those that the strategies use."""
        return list(dict.fromkeys(strategy.fit for strategy in self.strategies.values()))

    @property
    def values(self) -> dict[str, float]:
        """Every input at its estimate."""
        return at_estimates(self.known, self.inputs)

    @property
    def sign(self) -> int:
        """What the effect is multiplied by, so that more is better."""
        return -1 if self.better == "less" else 1

    def gain(self, effect: str) -> str:
        """What a unit of gain is called, given the effect's name or label."""
        return f"{effect} averted" if self.better == "less" else effect

    def cost_and_effect(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Totals are (strategies, rewards, ...). The effect is signed so that more is better."""
        rewards = [*self.discounts]
        cost, effect = (totals[:, rewards.index(name)] for name in (self.cost, self.effect))
        return cost, self.sign * effect

    def benefit(self, totals: np.ndarray, threshold: float | None = None) -> np.ndarray:
        """The net monetary benefit, by default at the plan's threshold."""
        cost, effect = self.cost_and_effect(totals)
        return (self.threshold if threshold is None else threshold) * effect - cost


def _cycle_days(entries: Entries, fit: Fit) -> float:
    try:
        days = days_in_a_cycle(entries.values.get("cycle_length"), fit._model.timescale.cycle_days)
    except InputError:
        known = f"The fit's is {fit.cycle_length}" if fit.cycle_length else 'Write it as "1m"'
        raise entries.error("cycle_length", f"this cannot be used. {known}.") from None
    if days is None:
        raise entries.error("", 'the fit\'s cycle has no known length. Add cycle_length = "1m".')
    if not suits(fit, days):
        raise entries.error(
            "cycle_length",
            f"the fit's age grows by {years_in_a_cycle(fit._model):.4g} in a cycle, which is not "
            "this length in years. Correct it or, if the age is in another unit, fit with "
            "--cycle-length.",
        )
    return days


def _better(rewards: dict[str, Entries], cost: str, effect: str) -> str:
    """Whether more or less of the effect is better."""
    said = {
        name: reward.choice("better", _BETTER)
        for name, reward in rewards.items()
        if "better" in reward.values
    }
    if said.get(cost, "less") != "less":
        raise rewards[cost].error("better", "less of the cost is always better. Leave this out.")
    for name in said.keys() - {cost, effect}:
        notice(f"{rewards[name].place('better')} has no effect, as the effect is {effect}.")
    if effect not in said and _HARMS.search(effect) and not _AVOIDED.search(effect):
        notice(
            f'{rewards[effect].place()}: more of "{effect}" is taken to be better. If it is a '
            'harm, add better = "less" to that reward; better = "more" ends this notice.'
        )
    return said.get(effect, _BETTER[0])


def _groups(entries: Entries, inputs: Mapping[str, Input]) -> dict[str, list[str]]:
    known = [*inputs, THE_FIT]
    for name, members in entries.values.items():
        if name in known:
            raise entries.error(name, "an input or the fit has this name. Give the group another.")
        is_list = isinstance(members, list | tuple) and members
        if not is_list or not all(isinstance(one, str) and one in known for one in members):
            raise entries.error(name, f"give a list of some of {quote(known, 20)}.")
    return {name: list(members) for name, members in entries.values.items()}


def _reader(entries: Entries, fit: Fit, folder: Path, fits: dict[Path, Fit]) -> StrategyReader:
    inputs = {name: Input.read(one) for name, one in entries.table("uncertain").named().items()}
    known, clocks = entries.table("known"), entries.table("clocks")
    for table, taken in ((known, inputs), (clocks, {**inputs, **known.values})):
        for name in table.values.keys() & taken.keys():
            raise table.error(name, "another input has this name. Rename one, or remove it.")
    values = {name: known.number(name) for name in known.values}
    reader = StrategyReader(fit, _cycle_days(entries, fit), folder, inputs, values, fits)
    reader.clocks = {
        name: Amount.read(clocks, name, (), typical_values(fit)) for name in clocks.values
    }
    for name in clocks.values.keys() & fit._model.design.clocks.keys():
        notice(
            f"{clocks.place(name)}: the fit has this clock too. The amounts follow the plan's and "
            "the risks follow the fit's, so they may disagree. Leave this out to use the fit's."
        )
    reader.horizon = reader.cycles(entries, "horizon")
    if not reader.horizon:
        raise entries.error("horizon", 'give at least one cycle, or a length such as "40y".')
    return reader


def _where(entries: Entries, fit: Fit) -> Amount | None:
    if "where" not in entries.values:
        return None
    if entries.values.get("population") is None:
        raise entries.error("where", "this chooses among a population. Add one, or set a profile.")
    where = Amount.read(entries, "where", (), typical_values(fit))
    where.of(typical_values(fit), checks_levels=True)
    return where


def _one_plan(
    entries: Entries, fit: Fit, folder: Path, fits: dict[Path, Fit]
) -> tuple[Plan, set[str]]:
    """Without its variants, and the names that it uses."""
    reader = _reader(entries, fit, folder, fits)
    rewards, strategies = (entries.table(key).named() for key in ("rewards", "strategies"))
    for key, declared in (("rewards", rewards), ("strategies", strategies)):
        if len(declared) < 2:
            raise entries.error(key, f"give at least two, each as a table [{key}.NAME].")
    discounts = {
        name: table.only(("discount", "better", *PAYMENT_KEYS)).number("discount", None, 0, 0.5)
        for name, table in rewards.items()
    }
    cost = entries.choice("cost", rewards, "cost" if "cost" in rewards else None)
    others = [name for name in rewards if name != cost]
    effect = entries.choice("effect", others, others[0] if len(others) == 1 else None)
    usual = next(iter(strategies.values()))
    read = {name: reader.strategy(table, rewards, usual) for name, table in strategies.items()}
    tables = [entries.values.get(key) for key in ("population", "records")]
    population, records = (folder / one if isinstance(one, str) else one for one in tables)
    correlations = Correlations.read(entries.table("correlations"), reader.inputs)
    needed = reader.used | set(correlations.names)
    plan = Plan(
        fit=fit,
        horizon=reader.horizon,
        years=reader.days / YEAR,
        count=entries.choice("count", COUNTS, "half"),
        start=reader.cycles(entries, "start", 0),
        from_state=entries.values.get("from_state"),
        profile=read_profile(entries, fit),
        population=population,
        population_weights=entries.values.get("population_weights"),
        where=_where(entries, fit),
        records=records,
        threshold=entries.number("threshold", None, 0),
        cost=cost,
        effect=effect,
        better=_better(rewards, cost, effect),
        discounts=discounts,
        inputs={name: one for name, one in reader.inputs.items() if name in needed},
        known=reader.known,
        clocks=reader.clocks,
        correlations=correlations,
        groups=_groups(entries.table("groups"), reader.inputs),
        strategies=read,
        files=[one for one in (population, records) if isinstance(one, Path)],
    )
    return plan, reader.used


def _overruled(plan: Plan) -> list[str]:
    """The covariates of the plan's profile that every strategy sets anew."""
    return [
        name for name in plan.profile if all(name in s.profile for s in plan.strategies.values())
    ]


def _check_profiles(entries: Entries, plan: Plan, variants: Mapping[tuple[str, str], Plan]) -> None:
    for name in _overruled(plan):
        notice(f"{entries.place('profile')}: {name} has no effect, as every strategy sets it too.")
    for (kind, label), variant in variants.items():
        changes = entries.table(kind).table(label)
        for name in (k for k in _overruled(variant) if variant.profile[k] != plan.profile.get(k)):
            raise changes.error(
                "profile",
                f"every strategy sets {name} too, so this would change nothing. Move {name} from "
                "the strategies' profiles to the plan's own.",
            )


def _note_a_set_profile(entries: Entries, name: str) -> None:
    subgroup = entries.table("subgroups").table(name)
    is_averaged = subgroup.values.get("population", entries.values.get("population", False))
    if is_averaged is not False and subgroup.values.keys() & {"profile", "where"} == {"profile"}:
        notice(
            f'The subgroup "{name}" gives its profile to the whole population. To keep only the '
            'subjects who have it, write a condition such as where = "sex == 1" in the plan.'
        )


def _note_unused(entries: Entries, used: set[str]) -> None:
    """Of the inputs that a plan gives, or that one of its variants changes."""
    kinds = (key for key in _INPUT_KINDS if entries.values.get(key))
    for table in map(entries.table, kinds):
        for name, value in table.values.items():
            if name not in used and value is not False:
                notice(f"{table.place(name)} is not used anywhere.")


def read_plan(source: Any, fit: Fit) -> Plan:
    """Check a plan against the fit. The files that it names are beside it."""
    entries = Entries.read(source).only((*_KEYS, *KINDS, "labels"))
    folder, fits = Path() if isinstance(source, Mapping) else Path(source).parent, dict[Path, Fit]()
    plan, used = _one_plan(entries, fit, folder, fits)
    variants = {}
    for kind in KINDS:
        for name, variant in variants_of(entries, kind).items():
            own_fit = named_fit(variant.only((*_KEYS, "fit")), fit, folder, fits)
            with without_notices() as again:
                _one_plan(replace(entries, path=variant.path), fit, folder, fits)
            with without_notices() as notices:
                variants[kind, name], also_used = _one_plan(variant, own_fit, folder, fits)
            for text in (text for text in notices if text not in again):
                notice(text)
            _note_unused(entries.table(kind).table(name), also_used)
            used |= also_used
    for name in entries.table("subgroups").values:
        _note_a_set_profile(entries, name)
    _note_unused(entries, used)
    _check_profiles(entries, plan, variants)
    plans = plan, *variants.values()
    names = {
        "strategies": [name for one in plans for name in one.strategies],
        "rewards": [name for one in plans for name in one.discounts],
        "inputs": [*entries.table("uncertain").values, *(n for one in plans for n in one.values)],
    }
    models = [each._model for one in plans for each in one.fits]
    named = [folder / file for file in [entries.values.get("labels")] if isinstance(file, str)]
    labels = label_entries(*named) if named else entries.table("labels")
    wording = Wording.read(labels, models, names)
    return replace(
        plan,
        variants={key: replace(one, wording=wording) for key, one in variants.items()},
        wording=wording,
        files=[*fits, *named, *(path for one in plans for path in one.files)],
    )
