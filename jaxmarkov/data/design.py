"""Covariates by formula: the columns of a design matrix, for the data and for any new profile."""

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmarkov.data.labels import as_label, find_state, quote
from jaxmarkov.data.numbers import parse_number
from jaxmarkov.errors import InputError

MAX_TERMS = 200
# A formula is evaluated, and a saved fit carries one, so it may call nothing else.
_FUNCTIONS = frozenset({
    "C", "I", "Treatment", "abs", "bs", "cc", "center", "contr.poly", "contr.sum",
    "contr.treatment", "cr", "exp", "log", "log10", "log2", "np.abs", "np.exp", "np.log",
    "np.log10", "np.log1p", "np.log2", "np.maximum", "np.minimum", "np.sqrt", "poly", "scale",
    "sqrt", "standardize",
})  # fmt: skip
_PLAIN = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _formula(text: str) -> Any:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(text.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f'The formula "{text}" cannot be read ({str(error).splitlines()[0]}). Write it like '
            '"age + sex", with backticks around a name that has spaces.'
        ) from None
    if not hasattr(formula, "differentiate") or hasattr(formula, "rhs") or "1" not in formula:
        raise InputError(f'The formula "{text}" must only add terms, as in "age + sex".')
    return formula


def _variables(node: ast.AST, text: str) -> list[str]:
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS:
        return [name for part in (*node.args, *node.keywords) for name in _variables(part, text)]
    if not isinstance(node, _PLAIN):
        raise InputError(
            f'The formula "{text}" uses {ast.unparse(node)}. It may use arithmetic, comparisons '
            f"and {', '.join(sorted(_FUNCTIONS))}; compute anything else as a column."
        )
    own = [node.id] if isinstance(node, ast.Name) else []
    return own + [name for part in ast.iter_child_nodes(node) for name in _variables(part, text)]


def formula_variables(text: str) -> list[str]:
    """The columns that a formula reads."""
    names = []
    for factor in (factor for term in _formula(text) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += re.findall(r"`([^`]*)`", factor.expr)
            names += _variables(ast.parse(re.sub(r"`[^`]*`", "0", factor.expr), mode="eval"), text)
    return list(dict.fromkeys(names))


def is_wrapped(name: str, formula: str) -> bool:
    """Whether a formula makes a variable categorical with ``C``."""
    return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula))


def formula_terms(text: str) -> list[frozenset[str]]:
    """A formula's terms, each as its factors, so that a:b equals b:a."""
    return [frozenset(f.expr for f in term.factors) for term in _formula(text) if term != "1"]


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
    """

    formula: str = ""
    columns: tuple[str, ...] = ()
    factors: tuple[tuple[str, ...], ...] = ()
    levels: Any = None
    typical: Any = None
    state: Any = None

    @classmethod
    def learn(cls, formula: str, frame: Any, weights: np.ndarray) -> "Design":
        """From a pandas frame of numeric and categorical variables, and its rows' weights."""
        spec = _evaluate(formula, {"formula": _formula(formula)}, frame).model_spec
        terms = [(t, columns) for t, columns in spec.term_indices.items() if t != "1"]
        names = tuple(spec.column_names[j] for _, columns in terms for j in columns)
        if len(names) > MAX_TERMS:
            raise InputError(
                f'"{formula}" makes {len(names):,} columns, and the limit is {MAX_TERMS}. Check '
                "that no identifier or measurement is read as a category."
            )
        levels: dict[str, Any] = {}
        typical: dict[str, Any] = {}
        few: dict[str, list[float]] = {}
        for name, values in frame.items():
            if values.dtype == "category":
                levels[name] = tuple(values.cat.categories)
                typical[name] = levels[name][np.bincount(values.cat.codes, weights).argmax()]
            else:
                levels[name], typical[name] = None, float(np.average(values, weights=weights))
                if values.nunique() <= 2 or is_wrapped(name, formula):
                    distinct, codes = np.unique(values, return_inverse=True)
                    few[name] = distinct.tolist()
                    typical[name] = float(distinct[np.bincount(codes, weights).argmax()])
        categories = {
            factor: list(state["categories"])
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        factors = tuple(tuple(f.expr for f in t.factors) for t, columns in terms for _ in columns)
        state = {"transforms": dict(spec.transform_state), "categories": categories, "few": few}
        return cls(formula, names, factors, levels, typical, state)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.levels or ())

    def alternatives(self, name: str, value: Any) -> list[Any]:
        """A variable's other levels or, if it is continuous, one unit more."""
        seen = self.levels[name] or self.state.get("few", {}).get(name) or [value + 1]
        return [other for other in seen if other != value]

    def require_margins(self, present: np.ndarray) -> None:
        """Refuse an interaction that lacks a term its coding relies on, in a mask of columns."""
        terms = list(map(frozenset, self.factors))
        for column, term in enumerate(terms):
            for rest in (term - {factor} for factor in term & self.state["categories"].keys()):
                if (
                    rest in terms
                    and (present[..., column] & ~present[..., terms.index(rest)]).any()
                ):
                    raise InputError(
                        f"{self.columns[column]} is measured against {':'.join(sorted(rest))}, "
                        "which only another formula has. Add that term beside the interaction."
                    )

    def select(self, formula: str, flag: str) -> np.ndarray:
        """Which columns belong to a formula's terms, or bear its text as their name."""
        if formula in self.columns:
            return np.array([name == formula for name in self.columns])
        have, wanted = list(map(frozenset, self.factors)), formula_terms(formula)
        for term in wanted:
            if term not in have:
                raise InputError(
                    f'{flag}: the model has no term "{":".join(sorted(term))}". Its terms are '
                    f"{quote(self.columns) or 'none'}."
                )
        return np.array([term in wanted for term in have], bool)

    def matrix(self, frame: Any) -> np.ndarray:
        """The design (rows, columns) of a frame with the variables, coded as in the fit."""
        from formulaic.parser.types import Factor

        if not self.columns:
            return np.zeros((len(frame), 0))
        formula_variables(self.formula)
        encoders = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": list(categories)})
            for factor, categories in self.state["categories"].items()
        }
        spec = {
            "formula": _formula(self.formula),
            "transform_state": dict(self.state["transforms"]),
            "encoder_state": encoders,
        }
        return np.asarray(_evaluate(self.formula, spec, frame)[list(self.columns)], float)

    def encode(self, profiles: Sequence[Mapping[str, Any]], flag: str = "--profile") -> np.ndarray:
        """The design of some profiles, each of which gives every variable."""
        import pandas as pd

        frame = pd.DataFrame(index=range(len(profiles)))
        for name in self.variables:
            values = [self.value(name, profile[name], flag) for profile in profiles]
            levels = self.levels[name]
            frame[name] = values if levels is None else pd.Categorical(values, levels)
        rows = self.matrix(frame)
        for row, column in np.argwhere(~np.isfinite(rows))[:1]:
            raise InputError(f"{flag}: {self.columns[column]} is not finite at {profiles[row]}.")
        return rows

    def value(self, name: str, given: Any, place: str) -> Any:
        """A variable's value as the fit knows it."""
        if name not in self.variables:
            known = f"its covariates are {quote(self.variables)}" if self.levels else "it has none"
            raise InputError(f'{place}: the model has no covariate "{name}"; {known}.')
        text, levels = as_label(given), self.levels[name]
        if levels is None:
            if (
                number := parse_number({"true": "1", "false": "0"}.get(text.lower(), text))
            ) is None:
                raise InputError(f'{place}: {name} is "{text}". Give a number.')
            return number
        if (index := find_state(text, levels)) is None:
            raise InputError(
                f'{place}: {name} is "{text}", a level that the fit never saw. '
                f"Give one of {quote(levels)}."
            )
        return levels[index]


def _evaluate(formula: str, spec: dict[str, Any], frame: Any) -> Any:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError

    context = {"sqrt": np.sqrt, "abs": np.abs}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return ModelSpec(**spec, na_action="ignore").get_model_matrix(frame, context=context)
        except DataMismatchWarning as warning:
            raise InputError(
                f'"{formula}" meets a level that the fit never saw: {str(warning).split(". ")[0]}.'
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            raise InputError(
                f'"{formula}" cannot be computed: {str(error).splitlines()[0]} Check that its '
                "functions suit the values."
            ) from None
