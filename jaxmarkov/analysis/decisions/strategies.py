"""The strategies of a plan: their payments, treatments and covariates."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.analysis.decisions.amounts import Amount
from jaxmarkov.analysis.decisions.inputs import Input, at_estimates
from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.formulas.functions import Categories
from jaxmarkov.model.timescale import YEAR
from jaxmarkov.notation.labels import quote, state_index
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.reading.files.entries import Entries
from jaxmarkov.reading.records.times import cycle_length
from jaxmarkov.reading.tables.move_sets import parse_moves
from jaxmarkov.results.course.scenario import MAX_HORIZON, have_one_cycle, years_in_a_cycle
from jaxmarkov.results.course.treatments import Waning
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.loading.load import load

RATIOS: tuple[str, ...] = ("hazard_ratio", "risk_ratio", "odds_ratio")
PAYMENT_KEYS = ("living", "states", "moves", "once", "after", "until")
_KEYS = ("profile", "fit", "treatment", "rewards", "waning", "price")
_LIKE_AN_AGE = re.compile(r"(^|[^a-z])age", re.IGNORECASE)


class Payment(NamedTuple):
    """An amount for each year in some states (S,), for each move (S, S), or once (None).

    It is paid from the time ``after`` to ``until``. ``occasion`` says in words what it is for.
    """

    reward: str
    amount: Amount
    where: np.ndarray | None
    after: float
    until: float
    occasion: str


class Treatment(NamedTuple):
    """A ratio on some moves (S, S), and the power that it is raised to in each cycle."""

    kind: str
    ratio: Amount
    moves: np.ndarray
    strength: np.ndarray


class Strategy(NamedTuple):
    """``price`` is the input whose highest worthwhile value is wanted."""

    fit: Fit
    profile: dict[str, Any]
    treatments: list[Treatment]
    payments: list[Payment]
    source: str = ""
    waning: Waning | None = None
    price: str | None = None


def read_profile(entries: Entries, fit: Fit, key: str = "profile") -> dict[str, Any]:
    place = entries.place(key)
    given = parse_values(entries.values.get(key), place)
    design = fit._model.design
    profile = {name: design.value(name, value, place) for name, value in given.items()}
    for name in (k for k, v in given.items() if isinstance(v, bool) and not design.choices(k)):
        raise entries.error(key, f"{name} is a number, not true or false. Give its value.")
    return profile


def suits(fit: Fit, days: float) -> bool:
    """Whether nothing shows that a fit's cycle has another length."""
    years = years_in_a_cycle(fit._model)
    return years is None or bool(np.isclose(years * YEAR, days, rtol=0.02, atol=0))


def typical_values(fit: Fit) -> dict[str, Any]:
    """Each covariate as a formula takes it, to try one on."""
    design = fit._model.design
    return {
        name: np.array([design.typical[name]])
        if (levels := design.levels[name]) is None
        else Categories(np.zeros(1, int), levels)
        for name in design.variables
    }


def named_fit(entries: Entries, usual: Fit, folder: Path, loaded: dict[Path, Fit]) -> Fit:
    """The one under the key ``fit``, or the usual. Each file is ``loaded`` once."""
    fit = entries.values.get("fit", usual)
    if isinstance(fit, str | Path):
        if (path := (folder / fit).resolve()) not in loaded:
            loaded[path] = load(folder / fit)
        fit = loaded[path]
    if not isinstance(fit, Fit) or set(fit.states) != set(usual.states):
        raise entries.error("fit", f"give a fit with the states {quote(usual.states)}.")
    # One fit that is named twice must keep one set of draws.
    alike = (f for f in (usual, *loaded.values()) if f.data_hash == fit.data_hash)
    return next((f for f in alike if np.array_equal(f._estimate.point, fit._estimate.point)), fit)


@dataclass(eq=False)
class StrategyReader:
    """What the parts of a plan are read against.

    Attributes:
        known: The inputs without uncertainty.
        clocks: The plan's own, each with its value at the start.
        used: Grows with the names that amounts have used.
    """

    fit: Fit
    days: float
    folder: Path
    inputs: dict[str, Input]
    known: dict[str, float]
    fits: dict[Path, Fit]
    horizon: int = 0
    clocks: dict[str, Amount] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    @property
    def values(self) -> dict[str, float]:
        """Every input at its estimate."""
        return at_estimates(self.known, self.inputs)

    def length(self, entries: Entries, key: str, default: int | None = None) -> float:
        """A number of cycles, or a length such as "2y"."""
        if isinstance(given := entries.values.get(key), str) and given.strip():
            length, has_unit = cycle_length(given, entries.place(key))
            cycles = length / self.days if has_unit else length
        else:
            cycles = entries.number(key, default, 0)
        if cycles > MAX_HORIZON:
            raise entries.error(key, f"this is over {MAX_HORIZON:,} cycles. Give fewer.")
        return float(round(cycles) if abs(cycles - round(cycles)) < 1e-6 else cycles)

    def cycles(self, entries: Entries, key: str, default: int | None = None) -> int:
        """The same as a whole number."""
        if not (cycles := self.length(entries, key, default)).is_integer():
            notice(f"{entries.place(key)}: {cycles:.4g} cycles were rounded to {round(cycles)}.")
        return round(cycles)

    def amount(self, entries: Entries, key: str, fit: Fit) -> Amount:
        """One that is paid. It is tried on a typical subject, so that a fault shows at once."""
        design, covariates = fit._model.design, typical_values(fit)
        clocks = {name: start.of(covariates) for name, start in self.clocks.items()}
        others = {STATE_TIME: np.ones(1)} | covariates | clocks
        amount = Amount.read(entries, key, self.values, others)
        amount.of(others | self.values, checks_levels=True)
        self.used.update(amount.names)
        for name in set(amount.names) - {*self.values, *clocks, *design.clocks}:
            if _LIKE_AN_AGE.search(name):
                notice(
                    f'In the amounts, "{name}" keeps its value at the start, as it is not a clock '
                    f'of the fit. To let it grow, add {name} = "{name}" under [clocks].'
                )
        return amount

    def moves(self, given: object, place: str, fit: Fit) -> np.ndarray:
        model = fit._model
        named = parse_moves(given, model.states, absorbing=model.absorbing, flag=place)
        possible = model.structure.reachable(1)
        if model.design.background is not None:
            dies = np.array(model.states) == model.design.background["state"]
            possible = possible | (dies & ~model.absorbing[:, None])
        if given != "all" and (barred := np.argwhere(named & ~possible)).size:
            move = ":".join(model.states[k] for k in barred[0])
            raise InputError(f"{place}: the model has no move {move}. Correct it.")
        if given != "all" and named.diagonal().any():
            raise InputError(f"{place}: staying in a state is not a move. Leave it out.")
        return np.asarray(named & possible & ~np.eye(len(named), dtype=bool))

    def payments(self, reward: str, entries: Entries, fit: Fit) -> list[Payment]:
        model, states, moves = fit._model, entries.table("states"), entries.table("moves")
        read = self.cycles if "once" in entries.values else self.length
        after, until = read(entries, "after", 0), self.length(entries, "until", self.horizon)
        if not after < min(until, self.horizon):
            raise entries.error("", "this is never paid. Check after, until and the horizon.")
        rows, places = np.eye(len(model.states), dtype=bool), list[tuple[Any, ...]]()
        for key, *rest in (("living", ~model.absorbing, "a year alive"), ("once", None, "once")):
            if key in entries.values:
                places.append((entries, key, *rest))
        for key in states.values:
            where = rows[state_index(key, model.states, states.place())]
            places.append((states, key, where, f"a year in {key}"))
        for key in moves.values:
            places.append((moves, key, self.moves(key, moves.place(), fit), f"on {key}"))
        return [
            Payment(reward, self.amount(container, key, fit), where, after, until, occasion)
            for container, key, where, occasion in places
        ]

    def _strength(self, entries: Entries) -> np.ndarray:
        """How much of an effect is left in each cycle."""
        until = self.cycles(
            entries, "until", 0 if "wanes_until" in entries.values else self.horizon
        )
        if (end := self.cycles(entries, "wanes_until", until)) < until or end == 0:
            raise entries.error("", "the effect must end after it starts to wane. Correct until.")
        middles = np.arange(self.horizon) + 0.5
        return np.asarray(np.clip((end - middles) / max(end - until, 1e-9), 0, 1))

    def treatment(self, entries: Entries, fit: Fit) -> Treatment:
        entries.only((*RATIOS, "moves", "until", "wanes_until"))
        kinds = [kind for kind in RATIOS if kind in entries.values]
        if len(kinds) != 1 or not entries.values.get("moves"):
            raise entries.error("", f'give one of {quote(RATIOS)}, and moves: a list, or "all".')
        ratio = Amount.read(entries, kinds[0], self.values)
        self.used.update(ratio.names)
        is_normal = ratio.text in self.inputs and self.inputs[ratio.text].distribution == "normal"
        if ratio.of(self.values) <= 0 or is_normal:
            raise entries.error(kinds[0], "a ratio must be above 0. If uncertain, use lognormal.")
        strength = self._strength(entries)
        moves = self.moves(entries.values["moves"], entries.place("moves"), fit)
        return Treatment(kinds[0], ratio, moves, strength)

    def waning(self, strategy: Entries, fit: Fit, usual: Entries) -> Waning | None:
        """By default it is towards the covariates of the plan's first strategy, the ``usual``."""
        if "waning" not in strategy.values:
            return None
        entries = strategy.table("waning").only(("to", "until", "wanes_until"))
        if not entries.values.keys() & {"until", "wanes_until"}:
            raise entries.error("", 'say when the effect ends, as in until = "5y".')
        to = (
            read_profile(entries, fit, "to") if "to" in entries.values else read_profile(usual, fit)
        )
        own = read_profile(strategy, fit)
        if not (to := {name: value for name, value in to.items() if own.get(name) != value}):
            raise entries.error(
                "",
                "the strategy has no fitted effect to lose. Give the covariates without it, as in "
                'to = { arm = "control" }.',
            )
        for name in to.keys() & {*fit._model.design.clocks, STATE_TIME}:
            raise entries.error("to", f"{name} is a clock, so it cannot wane. Leave it out.")
        return Waning(to, self._strength(entries))

    def strategy(self, entries: Entries, rewards: dict[str, Entries], usual: Entries) -> Strategy:
        fit = named_fit(entries.only(_KEYS), self.fit, self.folder, self.fits)
        if not (suits(fit, self.days) and have_one_cycle(fit._model, self.fit._model)):
            said = fit.cycle_length or "another, by the growth of its clocks"
            raise entries.error("fit", f"its cycle is {said}. Refit with the others'.")
        own = entries.table("rewards").only(rewards)
        tables = [(name, t.only(PAYMENT_KEYS)) for name in own.values for t in own.tables(name)]
        payments = [p for pair in [*rewards.items(), *tables] for p in self.payments(*pair, fit)]
        paid = dict.fromkeys(
            name for p in payments for name in p.amount.names if name in self.values
        )
        if "price" in entries.values and not paid:
            raise entries.error(
                "price", "the strategy pays no input. Name its price under [known]."
            )
        named = entries.values.get("fit")
        source = f"the fit {named}" if isinstance(named, str | Path) else "its own fit"
        return Strategy(
            fit,
            read_profile(entries, fit),
            [self.treatment(table, fit) for table in entries.tables("treatment")],
            payments,
            "" if fit is self.fit else source,
            self.waning(entries, fit, usual),
            entries.choice("price", paid) if "price" in entries.values else None,
        )
