"""The functions that a formula may call. Splines, polynomials and contrasts are formulaic's."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxmarkov.data.labels import as_label, quote
from jaxmarkov.data.numbers import parse_number
from jaxmarkov.data.piecewise_polynomial import PiecewisePolynomial
from jaxmarkov.data.tracing import array_library, elementwise, is_jax

MAX_LEVELS = 201
MAX_DEGREE = 20
Level = str | float | bool


@dataclass(frozen=True, eq=False)
class Categories:
    """``levels[codes]`` is a categorical column.

    Attributes:
        reference: The level that the others are measured against, if not the first.
        contrasts: Another coding, as one of formulaic's objects.
    """

    codes: np.ndarray
    levels: tuple[Level, ...]
    reference: Level | None = None
    contrasts: Any = None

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
        return np.asarray(self.codes == self.position(level))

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


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns of a spline or polynomial, by their suffixes."""

    columns: dict[str, np.ndarray]
    spans_intercept: bool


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


def _categorical(data: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    if is_jax(data):
        data = TracedCategories(as_numbers(data), ())
    elif not isinstance(data, Categories):
        distinct, codes = np.unique(as_numbers(data).astype(data.dtype), return_inverse=True)
        data = Categories(codes, tuple(distinct.tolist()))
    if levels is not None:
        data = data.with_levels(list(levels), "missing from levels=")
    if isinstance(contrasts, list):
        contrasts = _contrasts("custom", contrasts)
    if contrasts is not None and not isinstance(contrasts, dict):
        raise ValueError('Name a reference level as in C(arm, Treatment("placebo"))')
    return replace(data, **contrasts or {})


def _treatment(reference: Level | None = None, *, base: Level | None = None) -> dict[str, Any]:
    return {"reference": reference if base is None else base}


def _contrasts(kind: str, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    from formulaic.transforms import ContrastsRegistry

    return {"contrasts": getattr(ContrastsRegistry, kind)(*arguments, **keywords)}


def _numeric(name: str, count: int = 1) -> Callable[..., np.ndarray]:
    def call(*arguments: Any) -> np.ndarray:
        if len(arguments) != count:
            raise TypeError(f"The function takes {count} argument(s)")
        return elementwise(name)(*map(as_numbers, arguments))

    return call


def _log(x: Any, base: float | None = None) -> np.ndarray:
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
    **dict.fromkeys(("C", "as.factor"), _categorical),
    "factor": lambda x, levels=None: _categorical(x, levels=levels),
    "relevel": lambda x, ref: _categorical(x, _treatment(ref)),
    "I": lambda x: x,
    "c": lambda *items: list(items),
    "as.numeric": _numeric("asarray"),
    "pmax": _numeric("maximum", 2),
    "pmin": _numeric("minimum", 2),
    "ifelse": _numeric("where", 3),
}
# Each gives the fields of `Categories` that choose its coding.
CONTRASTS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("Treatment", "contr.treatment"), _treatment),
    **{f"contr.{kind}": partial(_contrasts, kind) for kind in ("sum", "poly", "helmert")},
}
# These learn knots or a centre from the data. The values are their arguments after the column.
LEARNING_FUNCTIONS = {
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    **dict.fromkeys(("cc", "cr"), ("df", "knots", "lower_bound", "upper_bound", "constraints")),
    "ns": ("df", "knots"),
    "poly": ("degree", "raw"),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
}


def call_learning(
    name: str, arguments: list[Any], keywords: dict[str, Any], state: dict[str, Any]
) -> np.ndarray | Basis:
    """Call one of those, whose ``state`` is filled in if it is empty."""
    from formulaic.transforms import TRANSFORMS

    if not 1 <= len(arguments) <= len(LEARNING_FUNCTIONS[name]) + 1:
        raise TypeError(f"{name}() takes a column, and then options such as df=4")
    x = as_numbers(arguments[0])
    options = dict(zip(LEARNING_FUNCTIONS[name], arguments[1:], strict=False)) | keywords
    if is_jax(x):
        return _call_traced(name, x, options, state)
    if "Boundary.knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary.knots")
    _check_cost(options, state)
    if name == "ns" and (df := options.pop("df", None)) and not options.get("knots"):
        options["knots"] = np.quantile(x, np.linspace(0, 1, df + 1)[1:-1])
    if name in ("cc", "cr", "ns"):
        # Without this constraint the columns add up to the intercept.
        options.setdefault("constraints", "center")
    transform = partial(TRANSFORMS["cr" if name == "ns" else name], **options, _state=state)
    is_extended = name == "bs" and "knots" in state and "extrapolation" not in options
    result = _straight_beyond(transform, x, state) if is_extended else transform(x)
    if isinstance(result, dict):
        columns = {f"[{key}]": np.asarray(column, float) for key, column in result.items()}
        return Basis(columns, bool(options.get("include_intercept")))
    if name == "poly":
        powers = enumerate(np.asarray(result, float).T, 0 if options.get("raw") else 1)
        return Basis({f"[{key}]": column for key, column in powers}, spans_intercept=False)
    return as_numbers(result)


def _call_traced(
    name: str, x: Any, options: dict[str, Any], state: dict[str, Any]
) -> np.ndarray | Basis:
    """A fitted function at traced values, as the piecewise polynomial that it is."""
    xp, (knots, degree) = array_library(x), _knots_and_degree(options, state)

    def columns(values: np.ndarray) -> np.ndarray:
        made = call_learning(name, [values], options, state)
        return np.column_stack(list(made.columns.values()) if isinstance(made, Basis) else [made])

    if name == "cc" and options.get("extrapolation", "extend") == "extend":
        low, high = min(knots), max(knots)
        x = xp.where((x < low) | (x > high), low + (x - low) % (high - low), x)
    if name == "poly" and options.get("raw"):
        # Raw powers have learnt no range on which they could be interpolated.
        values = xp.stack([x**power for power in range(1, degree + 1)], axis=1)
    else:
        values = PiecewisePolynomial.through(columns, knots, degree).at(x)
    example = call_learning(name, [np.array(knots[:1], float)], options, state)
    if not isinstance(example, Basis):
        return values[:, 0]
    return replace(example, columns={key: values[:, k] for k, key in enumerate(example.columns)})


def _knots_and_degree(
    options: dict[str, Any], state: dict[str, Any]
) -> tuple[Sequence[float], int]:
    """A spline's knots, or for any other function a range that is typical of its data."""
    if "knots" in state:
        return state["knots"], int(options.get("degree", 3))
    if "alpha" in state:
        centre, spread = state["alpha"][0], 2 * np.sqrt(state["norms2"][1] / state["norms2"][0])
    else:
        centre, spread = state.get("center") or 0.0, state.get("scale") or 1.0
    return (centre - spread, centre + spread), int(options.get("degree", 1))


def _straight_beyond(
    spline: Callable[[np.ndarray], dict[int, np.ndarray]], x: np.ndarray, state: dict[str, Any]
) -> dict[int, np.ndarray]:
    """A fitted B-spline, which goes on along its tangents outside its boundary knots."""
    low, high = state["lower_bound"], state["upper_bound"]
    inside, step = np.clip(x, low, high), 1e-7 * (high - low)
    columns = spline(inside)
    if (inside == x).all():
        return columns
    before = spline(inside - step * np.sign(x - inside))
    steps = np.abs(x - inside) / step
    return {key: column + steps * (column - before[key]) for key, column in columns.items()}


def _check_cost(options: dict[str, Any], state: dict[str, Any]) -> None:
    for name, most in (("df", MAX_LEVELS - 1), ("degree", MAX_DEGREE)):
        if options.get(name) is not None:
            if not isinstance(options[name], int | float) or options[name] not in range(most + 1):
                raise ValueError(f"{name} must be a whole number up to {most}")
            options[name] = int(options[name])
    if max(np.size(source.get("knots", 0)) for source in (options, state)) > 2 * MAX_LEVELS:
        raise ValueError("There are too many knots")
    if any(isinstance(value, np.ndarray) and value.ndim for value in options.values()):
        raise TypeError("Only the first argument may be a column")
