"""Covariates by formula: the columns of a design matrix, for the data and for any new profile."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import LifeTable, cycle_risks
from jaxmarkov.formulas.coding import design_columns
from jaxmarkov.formulas.expression_parser import SYNTAX
from jaxmarkov.formulas.expressions import Evaluator
from jaxmarkov.formulas.formula import parse_formula
from jaxmarkov.formulas.functions import Categories
from jaxmarkov.formulas.splines import LEARNING_FUNCTIONS
from jaxmarkov.maths.kernels.tracing import array_library, is_jax, is_tracer, rounded_readings
from jaxmarkov.notation.cycles import MAX_CYCLES
from jaxmarkov.notation.labels import as_label, find_state, quote
from jaxmarkov.notation.numbers import parse_number

Frame = Mapping[str, np.ndarray | Categories]

STATE_TIME = "state_time"
"""The variable that is 1 in the first cycle after entry to a state, 2 in the next, and so on."""
DURATION = "cycles in the state"
"""The column that holds that count for the named hazards."""


def formula_variables(text: str, syntax: int = SYNTAX) -> list[str]:
    """The columns that a formula reads."""
    formula = parse_formula(text, syntax)
    factors = [formula.factors[name] for term in formula.terms for name in term]
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def is_wrapped(name: str, formula: str) -> bool:
    """Whether a formula makes a variable categorical, as with ``C``."""
    return bool(re.search(rf"\b(C|factor|relevel)\s*\(\s*`?{re.escape(name)}`?\s*[,)]", formula))


def needs_every_row(formula: str) -> bool:
    """Whether a formula has knots or centres, which depend on how often each value occurs."""
    return bool(re.search(rf"\b({'|'.join(LEARNING_FUNCTIONS)})\s*\(", formula))


def formula_terms(text: str, syntax: int = SYNTAX) -> list[frozenset[str]]:
    """A formula's terms, each as its factors, so that a:b equals b:a."""
    return list(map(frozenset, parse_formula(text, syntax).terms))


def _refuse_slips(formula: str, syntax: int = SYNTAX) -> None:
    """Parsing accepts these, so that a fit which was saved with one still opens."""
    if slips := parse_formula(formula, syntax).slips:
        raise InputError(f'In the formula "{formula}", {slips[0]}')


def _columns(frame: Frame) -> tuple[Frame, int]:
    """The columns of a mapping or of a pandas frame, and their length."""
    columns: dict[str, np.ndarray | Categories] = {}
    rows = 0
    for name, values in frame.items():
        if accessor := getattr(values, "cat", None):
            columns[name] = Categories(np.asarray(accessor.codes), tuple(accessor.categories))
        elif isinstance(values, Categories) or is_jax(values):
            columns[name] = values
        else:
            columns[name] = np.asarray(values, float)
        rows = len(values.codes if isinstance(values, Categories) else values)
    return columns, rows


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with all that it learnt from the data.

    Attributes:
        formula: The union of the formulas in the model.
        columns: The names of the design's columns, without the intercept.
        factors: For each column, the factors of its term.
        levels: For each variable, its levels with the reference first, or None if it is numeric.
        typical: For each variable, its mean or its commonest level.
        state: The knots, centres and categories of the formula's transforms.
        clocks: The variables that grow with time, and by how much in a cycle.
        background: The life table behind the last column, if there is one.
        has_state_time: Whether ``state_time`` is counted by the model, and not read from a column.
            It is seldom known, so ``matrix`` leaves its factors out, and ``at_durations`` puts
            them in.
    """

    formula: str = ""
    columns: tuple[str, ...] = ()
    factors: tuple[tuple[str, ...], ...] = ()
    levels: Any = None
    typical: Any = None
    state: Any = None
    clocks: dict[str, float] = field(default_factory=dict)
    background: LifeTable | None = None
    has_state_time: bool = False

    @classmethod
    def learn(
        cls,
        formula: str,
        frame: Frame,
        weights: np.ndarray,
        *,
        surveyed: bool = False,
        booleans: Sequence[str] = (),
    ) -> "Design":
        """From columns of numbers and categories, and the weights of their rows.

        Knots and centres count a row as often as its weight says, or once if it was ``surveyed``.
        ``booleans`` names the columns that R would code as logical.
        """
        if formula:
            _refuse_slips(formula)
        frame, rows = _columns(frame)
        state: dict[str, Any] = {"transforms": {}, "categories": {}, "few": {}, "syntax": SYNTAX}
        state["booleans"] = list(booleans)
        # Weights that are shares must not make the sample seem smaller than its rows.
        copies = np.ones(rows) if surveyed else weights / min(1, np.mean(weights))
        evaluator = Evaluator(frame, state["transforms"], copies=copies, booleans=booleans)
        made = design_columns(formula, evaluator, state["categories"], rows) if formula else ()
        named_terms = [column[:2] for column in made]
        levels: dict[str, Any] = {}
        typical: dict[str, Any] = {}
        for name, values in frame.items():
            if isinstance(values, Categories):
                levels[name] = values.levels
                typical[name] = values.levels[np.bincount(values.codes, weights).argmax()]
                continue
            levels[name], typical[name] = None, float(np.average(values, weights=weights))
            if np.isin(values, (values.min(), values.max())).all() or is_wrapped(name, formula):
                distinct, codes = np.unique(values, return_inverse=True)
                state["few"][name] = distinct.tolist()
                typical[name] = float(distinct[np.bincount(codes, weights).argmax()])
        names, factors = (
            tuple(name for _, name in named_terms),
            tuple(term for term, _ in named_terms),
        )
        design = cls(formula, names, factors, levels, typical, state)
        whole = {
            name: float(np.rint(typical[name]))
            for (call,) in compress(factors, design.trials)
            for name in formula_variables(call)
        }
        return replace(design, typical=typical | whole)

    @property
    def _syntax(self) -> int:
        """The reading of formulas under which the design was learnt."""
        syntax = SYNTAX if self.state is None else self.state.get("syntax", 1)
        if syntax not in range(1, SYNTAX + 1):
            raise InputError("The fit's formula was saved by a later release. Upgrade jaxmarkov.")
        return int(syntax)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.levels or ())

    @cached_property
    def ticking(self) -> dict[str, float]:
        """The clocks that some column depends on."""
        used = formula_variables(self.formula, self._syntax) if self.clocks else []
        used += self.background["variables"].values() if self.background else ()
        return {name: rate for name, rate in self.clocks.items() if name in used}

    @cached_property
    def _ticking_factors(self) -> list[list[str]]:
        """For each column, its factors that change as the clocks advance."""
        factors = parse_formula(self.formula, self._syntax).factors if self.ticking else {}
        still = {
            name for name, factor in factors.items() if not self.ticking.keys() & factor.variables
        }
        still.add(DURATION)
        return [
            [name for name in term if self.ticking and name not in still] for term in self.factors
        ]

    @cached_property
    def _duration_factors(self) -> frozenset[str]:
        """Those that change with the time in a state."""
        if not self.has_state_time:
            return frozenset()
        factors = parse_formula(self.formula, self._syntax).factors
        chosen = [name for name, factor in factors.items() if STATE_TIME in factor.variables]
        for name in (name for name in chosen if len(set(factors[name].variables)) > 1):
            raise InputError(
                f"{name} has both {STATE_TIME} and another column inside one function. Write it as "
                f"a sum of terms, or as an interaction such as treated:log({STATE_TIME})."
            )
        return frozenset([*chosen, DURATION])

    @cached_property
    def timed(self) -> np.ndarray:
        """Which columns change with the time in a state."""
        return np.array([not self._duration_factors.isdisjoint(t) for t in self.factors], bool)

    @property
    def moving(self) -> np.ndarray:
        """The columns that change as the clocks advance."""
        return np.flatnonzero([bool(names) for names in self._ticking_factors])

    @property
    def moves_steadily(self) -> bool:
        """Whether each of those changes by the same amount in every cycle."""
        return all(
            len(names) == 1 and names[0] in self.ticking for names in self._ticking_factors if names
        )

    @cached_property
    def smooths(self) -> dict[str, list[int]]:
        """The columns of each penalised curve, by its name. The first is its straight line."""
        curves: dict[str, list[int]] = {}
        for number, (name, term) in enumerate(zip(self.columns, self.factors, strict=True)):
            if len(smooth := [factor for factor in term if re.match(r"s\s*\(", factor)]) > 1:
                raise InputError(
                    f'"{":".join(term)}" multiplies two smooth terms, which would have no one '
                    "penalty. Write one of them with ns(), or as a plain term."
                )
            for factor in smooth:
                curve = re.sub(rf"(?<={re.escape(factor)})\[\d+\]", "", name)
                curves.setdefault(curve, []).append(number)
        return curves

    def _calls(self, function: str) -> np.ndarray:
        """Which columns are a call of a function that has to stand alone."""
        chosen = [any(re.match(rf"{function}\s*\(", name) for name in t) for t in self.factors]
        for term in (t for t, has in zip(self.factors, chosen, strict=True) if has and len(t) > 1):
            raise InputError(
                f'"{":".join(term)}" would give {function}() a coefficient. Make it a term of its '
                "own, with any product inside its brackets."
            )
        return np.array(chosen, bool)

    @cached_property
    def trials(self) -> np.ndarray:
        """Which column, if any, holds the trials of a binomial outcome."""
        return self._calls("trials")

    @cached_property
    def offsets(self) -> np.ndarray:
        """Which columns are added as they are, with no coefficient."""
        return self._calls("offset") | self.trials

    def later(self, profile: Mapping[str, Any], cycles: int) -> dict[str, Any]:
        """A profile with its clocks advanced."""
        return {
            **profile,
            **{name: profile[name] + rate * cycles for name, rate in self.clocks.items()},
        }

    def without_a_new_stay(self, profile: Mapping[str, Any]) -> dict[str, Any]:
        """A profile to show. That a stay has just begun goes without saying."""
        usual = {STATE_TIME: 1} if self.has_state_time else {}
        return {name: value for name, value in profile.items() if usual.get(name) != value}

    def choices(self, name: str) -> list[Any]:
        """A variable's levels or its few values; none if it is continuous."""
        return list(self.levels[name] or self.state.get("few", {}).get(name) or ())

    def alternatives(self, name: str, value: Any) -> list[Any]:
        """A variable's other levels, or one unit more. A clock that is in no term has none."""
        if name in self.clocks and name not in self.ticking:
            return []
        seen = self.choices(name) or [value + 1]
        return [other for other in seen if other != value]

    def require_margins(self, present: np.ndarray) -> None:
        """Refuse an interaction that lacks a term its coding relies on, in a mask of columns."""
        terms = list(map(frozenset, self.factors))
        for column, term in enumerate(terms):
            for margin in self._margins(term, terms):
                if (present[..., column] & ~present[..., terms.index(margin)]).any():
                    raise InputError(
                        f"{self.columns[column]} is measured against {':'.join(sorted(margin))}, "
                        "which only another formula has. Add that term beside the interaction."
                    )

    def _margins(self, term: frozenset[str], terms: list[frozenset[str]]) -> list[frozenset[str]]:
        """The terms that hold the effects at the reference level of each category in a term."""
        categories = self.state["categories"].keys()
        rests = [term - {factor} for factor in term & categories if len(term) > 1]
        if self._syntax < 3:
            return [rest for rest in rests if rest in terms]
        # In x:g + x:h, the effect of x itself is among the columns of x:g.
        return [
            next(other for other in terms if rest <= other and other - rest <= categories)
            for rest in rests
        ]

    def select(self, formula: str, flag: str) -> np.ndarray:
        """Which columns belong to a formula's terms, or bear its text as their name."""
        if formula in self.columns:
            return np.array([name == formula for name in self.columns])
        if not parse_formula(self.formula, self._syntax).slips:
            _refuse_slips(formula, self._syntax)
        have, wanted = list(map(frozenset, self.factors)), formula_terms(formula, self._syntax)
        for term in wanted:
            if term not in have:
                raise InputError(
                    f'{flag}: the model has no term "{":".join(sorted(term))}". Its terms are '
                    f"{quote(self.columns) or 'none'}."
                )
        return np.array([term in wanted for term in have], bool)

    def matrix(self, frame: Frame) -> np.ndarray:
        """The design (rows, columns) of the variables' columns, coded as in the fit."""
        return self._columns_without(frame, self._duration_factors)

    def by_duration(self, durations: np.ndarray) -> np.ndarray:
        """(durations, columns) the factors of ``state_time`` alone, which multiply ``matrix``."""
        distinct, place = np.unique(durations, return_inverse=True)
        frame = self._frame([self.typical], "--profile", (np.zeros(len(distinct), int), 0))
        others = {name for term in self.factors for name in term} - self._duration_factors
        rows = self._columns_without({**frame, STATE_TIME: distinct}, others)
        if not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            raise InputError(
                f"{self.columns[column]} is not finite at {STATE_TIME}={distinct[row]:.6g}. Change "
                "the formula."
            )
        return np.asarray(np.where(self.timed, rows, 1)[place])

    def at_durations(self, rows: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """Some rows of ``matrix``, each in one cycle of a stay."""
        return rows * self.by_duration(durations) if self.has_state_time else rows

    def _columns_without(self, frame: Frame, left_out: Collection[str]) -> np.ndarray:
        frame, rows = _columns(frame)
        if not self.columns:
            return np.zeros((rows, 0))
        booleans = self.state.get("booleans", ())
        evaluator = Evaluator(frame, self.state["transforms"], self._syntax, booleans=booleans)
        categories = dict(self.state["categories"])
        made = design_columns(self.formula, evaluator, categories, rows, left_out)
        columns = {name: values for _, name, values in (made if self.formula else ())}
        if self.has_state_time:
            columns[DURATION] = np.ones(rows) if DURATION in left_out else frame[STATE_TIME]  # type: ignore[assignment]
        if self.background is not None:
            years = self.clocks[self.background["variables"]["age"]]
            columns[self.columns[-1]] = cycle_risks(self.background, frame, years)
        if absent := [name for name in self.columns if name not in columns]:
            raise InputError(f'The formula "{self.formula}" does not make {absent[0]}. Fit again.')
        xp = array_library(*columns.values())
        return xp.stack([columns[name] for name in self.columns], axis=1)

    def _frame(
        self,
        profiles: Sequence[Mapping[str, Any]],
        flag: str,
        later: tuple[np.ndarray, np.ndarray | int],
        *,
        traced: bool = False,
    ) -> Frame:
        which, cycles = later
        frame: dict[str, np.ndarray | Categories] = {}
        for name in self.variables:
            values = [self.value(name, profile[name], flag, traced=traced) for profile in profiles]
            if (levels := self.levels[name]) is None:
                numbers = array_library(*values).asarray(values, float)[which]
                if name in self.clocks:
                    numbers = rounded_readings(numbers + self.clocks[name] * cycles)
                frame[name] = numbers
            else:
                frame[name] = Categories(
                    np.array(list(map(levels.index, values)), int)[which], levels
                )
        return frame

    def encode(
        self,
        profiles: Sequence[Mapping[str, Any]],
        flag: str = "--profile",
        later: tuple[np.ndarray, np.ndarray] | None = None,
        *,
        traced: bool = False,
    ) -> np.ndarray:
        """The design of some profiles, each of which gives every variable.

        ``later`` asks for other rows: for each, a profile and the cycles that its clocks have run.
        If ``traced``, JAX may trace the numbers. The caller then checks that the rows are finite.
        """
        which, cycles = later or (np.arange(len(profiles)), 0)
        frame = self._frame(profiles, flag, (which, cycles), traced=traced)
        rows = self._columns_without(frame, ()) if frame else np.zeros((len(which), 0))
        if not is_jax(rows) and not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            raise InputError(
                f"{flag}: {self.columns[column]} is not finite at {profiles[which[row]]}."
            )
        return rows

    def value(self, name: str, given: Any, place: str, *, traced: bool = False) -> Any:
        """A variable's value as the fit knows it. If ``traced``, JAX may trace a number."""
        if name not in self.variables:
            known = f"its covariates are {quote(self.variables)}" if self.levels else "it has none"
            raise InputError(f'{place}: the model has no covariate "{name}"; {known}.')
        if is_tracer(given):
            self._check_traced(name, given, place, traced)
            return given.astype(float)
        text, levels = as_label(given), self.levels[name]
        if levels is None:
            if (
                number := parse_number({"true": "1", "false": "0"}.get(text.lower(), text))
            ) is None:
                raise InputError(f'{place}: {name} is "{text}". Give a number.')
            if self.has_state_time and name == STATE_TIME and not 1 <= number <= MAX_CYCLES:
                raise InputError(
                    f"{place}: {name} is {text}. Give the cycle of the stay, from 1 for the first."
                )
            return number
        if (index := find_state(text, levels)) is None:
            raise InputError(
                f'{place}: {name} is "{text}", a level that the fit never saw. '
                f"Give one of {quote(levels)}."
            )
        return levels[index]

    def _check_traced(self, name: str, given: Any, place: str, is_allowed: bool) -> None:
        if not is_allowed:
            raise InputError(
                f"{place}: {name} is traced by JAX, but a fit's own methods need plain values. "
                "Use the measures of fit.to_jax()."
            )
        if self.has_state_time and name == STATE_TIME:
            raise InputError(f"{place}: {name} counts whole cycles. Give it as a plain number.")
        is_sex = self.background is not None and self.background["variables"].get("sex") == name
        if self.levels[name] is not None or is_wrapped(name, self.formula) or is_sex:
            raise InputError(
                f"{place}: {name} is a category, so JAX cannot trace it. Give its level as a plain "
                "value, in one call for each level."
            )
        if given.shape:
            raise InputError(
                f"{place}: {name} has the shape {given.shape}. Give one number, and use jax.vmap "
                "for several."
            )
