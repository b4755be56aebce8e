"""An amount in a plan: a number, or a formula in inputs, covariates and clocks.

A formula is read and computed as those of covariates are, so it can never run code.
"""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.expressions import Evaluator, Expression, parse_expression
from jaxmarkov.formulas.functions import FUNCTIONS, as_numbers
from jaxmarkov.notation.labels import quote
from jaxmarkov.reading.files.entries import Entries

_LONGEST = 2_000
_FUNCTIONS = sorted(FUNCTIONS.keys() - {"offset", "trials"})


def _parsed(text: str, inputs: Collection[str]) -> Expression:
    if text in inputs:
        return Expression.of_column(text)
    if text.startswith("-") and (name := text[1:]) in inputs:
        return Expression(text, ast.UnaryOp(ast.USub(), Expression.of_column(name).tree), (name,))
    if len(text) > _LONGEST:
        raise InputError(f"a formula may have {_LONGEST:,} characters. Shorten it.")
    try:
        expression = parse_expression(text)
    except RecursionError:
        raise InputError("this has too many brackets. Simplify it.") from None
    for call in (node for node in ast.walk(expression.tree) if isinstance(node, ast.Call)):
        if (name := ast.unparse(call.func)) not in _FUNCTIONS:
            raise InputError(
                f"{name}() is for the covariates of a fit. An amount may use arithmetic, "
                "comparisons, ifelse, pmin, pmax, exp, log and the like."
            )
    return expression


@dataclass(frozen=True)
class Amount:
    """``text`` is how the plan has it, and ``place`` is where."""

    text: str
    expression: Expression
    place: str

    @classmethod
    def read(
        cls, entries: Entries, key: str, inputs: Collection[str], others: Collection[str] = ()
    ) -> "Amount":
        """``others`` are the names that it may use besides the inputs."""
        if not isinstance(text := entries.values.get(key), str):
            number = entries.number(key)
            shown = f"{number:,.10g}"
            return cls(shown, Expression(shown, ast.Constant(number), ()), entries.place(key))
        try:
            expression = _parsed(text, inputs)
        except InputError as error:
            raise entries.error(key, str(error)) from None
        known = [*inputs, *others]
        for name in (name for name in expression.variables if name not in known):
            close = get_close_matches(name, known, 1)
            hint = f' Did you mean "{close[0]}"?' if close else ""
            usable = f" It may use {quote(known, 20)}." if known else ""
            raise entries.error(
                key,
                f'"{name}" is not a number or a known name.{hint}{usable} Define it under '
                "[uncertain], [known] or [clocks].",
            )
        return cls(text, expression, entries.place(key))

    @property
    def shown(self) -> str:
        """In a sentence, where backticks mark a formula."""
        is_plain = not self.names or self.text.removeprefix("-") in self.names
        return self.text if is_plain else f"`{self.text.replace('`', '')}`"

    @property
    def names(self) -> tuple[str, ...]:
        return self.expression.variables

    def of(self, values: Mapping[str, Any], *, checks_levels: bool = False) -> np.ndarray:
        """From arrays that broadcast together, or categories."""
        evaluator = Evaluator(values, {}, copies=np.ones(1) if checks_levels else None)
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(as_numbers(evaluator.value(self.expression.tree)))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f'{self.place}: "{self.text}" cannot be computed. {error}. Correct the formula.'
            ) from None
        if not np.isfinite(result).all():
            raise InputError(
                f'{self.place}: "{self.text}" is not a finite number at some values that it '
                "meets. Bound it with pmax(), or give its inputs distributions that suit it."
            )
        return result
