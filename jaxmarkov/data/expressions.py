"""One factor of a formula, such as ``I(age > 65)``.

A saved fit carries its formula, so this text is untrusted. It is parsed into a syntax tree, which
is walked here; nothing is compiled or evaluated by Python. All arithmetic is in floating point.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from jaxmarkov.data.formula_functions import (
    CONTRASTS,
    FUNCTIONS,
    LEARNING_FUNCTIONS,
    Categories,
    as_numbers,
    call_learning,
    is_in,
)
from jaxmarkov.data.tracing import elementwise
from jaxmarkov.errors import InputError

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_PART = re.compile(
    rf"{QUOTED}|\.?\d[\w.]*|(?:\w+::)?(?P<name>[\w.]+)|%in%|%%|%/%|&&|\|\||\^|!(?!=)|\s"
)
_R_SPELLINGS = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "%in%": " in ",
    "!": " not ",
    "TRUE": "True",
    "FALSE": "False",
    "&&": "&",
    "||": "|",
}
_KEYWORDS = frozenset({"True", "False", "None", "in", "not", "and", "or"})
_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
    ast.FloorDiv: "floor_divide",
    ast.USub: "negative",
    ast.UAdd: "positive",
    **dict.fromkeys((ast.Not, ast.Invert), "logical_not"),
    **dict.fromkeys((ast.And, ast.BitAnd), "logical_and"),
    **dict.fromkeys((ast.Or, ast.BitOr), "logical_or"),
}
_ORDER: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_MEMBERSHIP = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_NODES = (
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword, ast.BinOp),
    *(ast.UnaryOp, ast.BoolOp, ast.Compare, *_ARITHMETIC, *_ORDER, *_MEMBERSHIP),
)
_MAX_NODES = 500


@dataclass(frozen=True)
class Expression:
    """A checked syntax tree, with its name in results and the columns that it reads."""

    name: str
    tree: ast.expr
    variables: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, ast.Name(f"`{name}`"), (name,))


def parse_expression(text: str) -> Expression:
    """Parse arithmetic, comparisons and the known functions, as Python or R writes them."""
    tree = _syntax_tree(text)
    return Expression(ast.unparse(tree), tree, tuple(_variables(tree)))


def _syntax_tree(text: str) -> ast.expr:
    """Python sees a placeholder for each name, so a name may hold dots or be a keyword."""
    names: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        word = match["name"] or match[0]
        if word in _R_SPELLINGS or word in _KEYWORDS or not (match["name"] or word[0] == "`"):
            return " " if word.isspace() else _R_SPELLINGS.get(word, word)
        is_plain = word[0] == "`" and word[1:-1].isidentifier()
        names[f"_{len(names)}"] = word[1:-1] if is_plain else word
        return f" _{len(names) - 1} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(f"({_PART.sub(rewrite, text)})", mode="eval").body
        nodes = list(ast.walk(tree))
        for node in nodes:
            if isinstance(node, ast.Name):
                node.id = names[node.id]
            elif isinstance(node, ast.keyword):
                node.arg = names[node.arg or ""]
    except (SyntaxError, ValueError, KeyError, MemoryError):
        raise InputError(
            f"{text} cannot be read. Check its brackets, and put backticks around a name that has "
            "spaces."
        ) from None
    if len(nodes) > _MAX_NODES or not all(isinstance(node, _NODES) for node in nodes):
        raise _not_allowed(text)
    return tree


def _not_allowed(text: str) -> InputError:
    known = sorted(name for name in (*FUNCTIONS, *LEARNING_FUNCTIONS) if "." not in name)
    return InputError(
        f"{text} is not available. A formula may use arithmetic, comparisons and "
        f"{', '.join(known)}; compute anything else as a column."
    )


def _variables(node: ast.AST) -> list[str]:
    parts = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        return [] if node.id in CONTRASTS else [node.id.strip("`")]
    if isinstance(node, ast.keyword) and node.arg == "raw" and ast.unparse(node.value) in "TF":
        node.value, parts = ast.Constant(ast.unparse(node.value) == "T"), []
    if isinstance(node, ast.Call):
        name = ast.unparse(parts.pop(0))
        if name not in (*FUNCTIONS, *LEARNING_FUNCTIONS, *CONTRASTS):
            raise _not_allowed(f"{name}()")
    return [name for part in parts for name in _variables(part)]


@dataclass(frozen=True)
class Evaluator:
    """Computes expressions on columns of data.

    Attributes:
        transforms: Each call's knots or centre. They are filled in if ``learning``.
        sums_are_logical: Whether a sum of comparisons means "or", as in fits saved by release 0.1.
    """

    columns: Mapping[str, np.ndarray | Categories]
    transforms: dict[str, dict[str, Any]]
    learning: bool
    sums_are_logical: bool = False

    def value(self, node: ast.expr) -> Any:
        """An array, a constant, a list, categories, or a spline's columns."""
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return CONTRASTS[name]() if name in CONTRASTS else self.columns[name.strip("`")]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.value(item) for item in items]
            case ast.UnaryOp():
                result = self._apply(node.op, [node.operand])
            case ast.BinOp():
                result = self._apply(node.op, [node.left, node.right])
            case ast.BoolOp():
                result = self._apply(node.op, node.values)
            case ast.Compare():
                result = self._compare(node)
            case ast.Call():
                result = self._call(node)
        return result

    def _apply(self, kind: ast.AST, operands: list[ast.expr]) -> np.ndarray:
        values, function = list(map(self.value, operands)), elementwise(_ARITHMETIC[type(kind)])
        are_truths = all(getattr(value, "dtype", None) == np.bool_ for value in values)
        if self.sums_are_logical and are_truths and isinstance(kind, ast.Add | ast.Mult):
            return function(*values)
        numbers = list(map(as_numbers, values))
        return function(*numbers) if len(numbers) == 1 else reduce(function, numbers)

    def _compare(self, node: ast.Compare) -> np.ndarray:
        # Python reads a > 1 & b > 2 as a > (1 & b) > 2, which nobody means.
        sides = [node.left, *node.comparators]
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides):
            raise ValueError("Put brackets around each comparison, as in (a > 1) & (b > 2)")
        values, truths = list(map(self.value, sides)), []
        for kind, left, right in zip(node.ops, values, values[1:], strict=False):
            if type(kind) in _ORDER:
                truths.append(_ORDER[type(kind)](as_numbers(left), as_numbers(right)))
            else:
                truths.append(is_in(left, right) ^ isinstance(kind, ast.NotEq | ast.NotIn))
        return reduce(operator.and_, truths)

    def _call(self, node: ast.Call) -> Any:
        name, arguments = ast.unparse(node.func), list(map(self.value, node.args))
        keywords = {str(item.arg): self.value(item.value) for item in node.keywords}
        if name not in LEARNING_FUNCTIONS:
            return (FUNCTIONS | CONTRASTS)[name](*arguments, **keywords)
        key = ast.unparse(node)
        if self.learning:
            self.transforms.setdefault(key, {})
        elif key not in self.transforms:
            # Release 0.1 wrote a name in backticks with underscores.
            key = re.sub(r"`(\d?)([^`]*)`", _with_underscores, key)
        return call_learning(name, arguments, keywords, self.transforms[key])


def _with_underscores(match: re.Match[str]) -> str:
    return "_" * len(match[1]) + match[1] + re.sub(r"\W", "_", match[2])
