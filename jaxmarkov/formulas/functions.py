"""The values in a formula, which are numbers or categories, and the functions of numbers."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from jaxmarkov.maths.kernels.tracing import array_library, elementwise, is_jax
from jaxmarkov.messages import counted
from jaxmarkov.notation.labels import as_label, quote
from jaxmarkov.notation.numbers import parse_number

MAX_LEVELS = 201
Level = str | float | bool


@dataclass(frozen=True, eq=False)
class Categories:
    """``levels[codes]`` is a categorical column.

    Attributes:
        reference: The level that the others are measured against, if not the first.
        contrasts: Another coding, as one of formulaic's objects.
        base: The position of the reference level, counted from 1.
        size: The number of levels that the coding was written for.
    """

    codes: np.ndarray
    levels: tuple[Level, ...]
    reference: Level | None = None
    contrasts: Any = None
    base: float | None = None
    size: float | None = None

    def reference_position(self) -> int:
        """Where the reference level is. If it is given both ways, they must not disagree."""
        if self.base is None:
            return 0 if self.reference is None else self.position(self.reference)
        labels = list(map(as_label, self.levels))
        is_label = self.reference is not None and as_label(self.reference) in labels
        if self.base not in range(1, len(labels) + 1):
            if is_label:
                return labels.index(as_label(self.reference))
            raise ValueError(
                f"A number counts the levels {quote(labels)} from 1, and there is no number "
                f"{self.base:g}. Put a level's name in quotes"
            )
        counted = labels[int(self.base) - 1]
        if is_label and counted != as_label(self.reference):
            raise ValueError(
                f'{self.base:g} may mean the level "{self.base:g}", or the level in that position, '
                f'"{counted}". Put the name of the reference level in quotes'
            )
        return int(self.base) - 1

    def position(self, level: Level) -> int:
        """Where a level is, whether it is written 2, 2.0 or "2"."""
        labels = list(map(as_label, self.levels))
        if as_label(level) not in labels:
            raise ValueError(f'"{as_label(level)}" is not one of the levels {quote(labels)}')
        return labels.index(as_label(level))

    def with_levels(self, levels: Sequence[Level], fault: str) -> "Categories":
        """The same column under other levels, which must include all that occur."""
        position = {as_label(level): k for k, level in enumerate(levels)}
        codes = np.array([position.get(as_label(level), -1) for level in self.levels])[self.codes]
        if (codes < 0).any():
            raise ValueError(f'"{as_label(self.levels[self.codes[codes.argmin()]])}" is {fault}')
        return replace(self, codes=codes, levels=tuple(levels))

    def is_level(self, level: Level) -> np.ndarray:
        """Which rows have a level."""
        return self.look_up(np.array([as_label(x) == as_label(level) for x in self.levels]))

    def indicator(self, position: int) -> np.ndarray:
        """1 in the rows that have the level at a position, and 0 in the others."""
        return (self.codes == position).astype(float)

    def look_up(self, values: np.ndarray) -> np.ndarray:
        """Each row's value, from one for each level."""
        return values[self.codes]


@dataclass(frozen=True, eq=False)
class TracedCategories(Categories):
    """Categories made from traced numbers, as in ``C(age > 65)``. The codes are those numbers.

    The levels come from the fit. A number that is none of them gives NaN.
    """

    def with_levels(self, levels: Sequence[Level], fault: str) -> Categories:
        return replace(self, levels=tuple(levels))

    def is_level(self, level: Level) -> np.ndarray:
        number = parse_number(level) if isinstance(level, str) else level
        return self.codes == (np.nan if number is None else float(number))

    def indicator(self, position: int) -> np.ndarray:
        return self.look_up(np.eye(len(self.levels))[position])

    def look_up(self, values: np.ndarray) -> np.ndarray:
        matches = [self.is_level(level) for level in self.levels]
        return array_library(self.codes).select(matches, list(values), np.nan)


def as_numbers(value: Any) -> np.ndarray:
    """A column or a constant in floating point."""
    if isinstance(value, Categories):
        raise TypeError(f'Categories such as "{value.levels[0]}" are not numbers')
    if is_jax(value):
        return value.astype(float)
    if not isinstance(value, np.ndarray | np.generic | int | float):
        raise TypeError("A number or a column of numbers is needed")
    return np.asarray(value, float)


def is_in(left: Any, right: Any) -> np.ndarray:
    """Which rows equal a value, another column, or any value of a list."""
    if isinstance(right, list):
        return reduce(operator.or_, [is_in(left, item) for item in right], np.asarray(False))
    if isinstance(left, Categories) and isinstance(right, Categories):
        if is_jax(left.codes) or is_jax(right.codes):
            raise TypeError("Traced categories cannot be compared, so compare the numbers")
        return np.array(left.levels, str)[left.codes] == np.array(right.levels, str)[right.codes]
    if isinstance(left, Categories):
        return left.is_level(right)
    if isinstance(right, Categories):
        return is_in(right, left)
    return array_library(left, right).asarray(as_numbers(left) == as_numbers(right))


def _combine(*items: Any) -> list[Any]:
    return [part for item in items for part in (item if isinstance(item, list) else [item])]


def _sequence(first: float, last: float, by: float | None = None) -> list[float]:
    """R's ``seq``, which ``first:last`` also stands for."""
    if not all(isinstance(end, int | float) for end in (first, last)):
        raise TypeError("A range such as 1:3 needs two numbers")
    step = (1 if last >= first else -1) if by is None else float(by)
    steps = (last - first) / step
    if not 0 <= steps < MAX_LEVELS:
        raise ValueError(f"A range must have between 1 and {MAX_LEVELS} values")
    values = first + step * np.arange(int(steps + 1e-10) + 1, dtype=float)
    return list(np.clip(values, min(first, last), max(first, last)).tolist())


def unless_missing(result: Any, is_missing: Any) -> Any:
    """A result with NaN where R has NA. Truths stay Boolean if none of them is missing."""
    if not is_jax(is_missing) and not np.any(is_missing):
        return result
    return array_library(result, is_missing).where(is_missing, np.nan, result)


def has_nan(*values: Any) -> Any:
    """The rows in which any of the values is not a number."""
    numbers = [as_numbers(x) for x in values if not isinstance(x, Categories | list | str)]
    return reduce(operator.or_, map(elementwise("isnan"), numbers), np.False_)


def _floor_divide(dividend: Any, divisor: Any) -> Any:
    """R's ``%/%``, in which an infinite number stays infinite."""
    xp = array_library(dividend, divisor)
    infinite = xp.where(divisor < 0, -dividend, dividend)
    return xp.where(xp.isinf(dividend), infinite, xp.floor_divide(dividend, divisor))


def _if_else(test: object, yes: object, no: object) -> np.ndarray:
    return unless_missing(_numeric("where", 3)(test, yes, no), has_nan(test))


def _numeric(name: str, count: int = 1) -> Callable[..., np.ndarray]:
    def call(*arguments: Any) -> np.ndarray:
        if len(arguments) != count:
            raise TypeError(f"The function takes {counted(count, 'argument')}")
        return elementwise(name)(*map(as_numbers, arguments))

    return call


def _log(x: object, base: float | None = None) -> np.ndarray:
    log = _numeric("log")
    return log(x) if base is None else elementwise("divide")(log(x), log(base))


_SHARED_WITH_NUMPY = {
    **{name: _numeric(name) for name in ("abs", "exp", "floor", "sqrt", "sin", "cos")},
    **{name: _numeric(name) for name in ("log10", "log1p", "log2")},
    **{name: _numeric(name, 2) for name in ("maximum", "minimum")},
    "log": _log,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_SHARED_WITH_NUMPY,
    **{f"np.{name}": function for name, function in _SHARED_WITH_NUMPY.items()},
    "I": lambda x: x,
    **dict.fromkeys(("offset", "trials"), _numeric("asarray")),
    "c": _combine,
    "seq": _sequence,
    "as.numeric": _numeric("asarray"),
    "pmax": _numeric("maximum", 2),
    "pmin": _numeric("minimum", 2),
    "ifelse": _if_else,
}
# Where R differs from NumPy. Adding zero clears a negative zero, which R does not keep here.
R_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "floor_divide": _floor_divide,
    "mod": lambda dividend, divisor: elementwise("mod")(dividend, divisor) + 0.0,
    "power": lambda base, exponent: elementwise("power")(base + 0.0, exponent),
}
BEFORE_SYNTAX_3: dict[str, Callable[..., Any]] = {
    "c": lambda *items: list(items),
    "ifelse": _numeric("where", 3),
}
