"""The columns of each term of a formula, coded so that none repeats what earlier terms span."""

import math
import operator
import warnings
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product

import numpy as np

from jaxmarkov.data.expressions import Evaluator
from jaxmarkov.data.formula import MAX_TERMS, Term, parse_formula
from jaxmarkov.data.formula_functions import MAX_LEVELS, Basis, Categories, Level, as_numbers
from jaxmarkov.errors import InputError

Factor = np.ndarray | Categories | Basis
# A product of factors, each with whether its reference column is left out.
Product = tuple[tuple[str, bool], ...]


def design_columns(
    text: str, evaluator: Evaluator, categories: dict[str, Sequence[Level]], rows: int
) -> Iterator[tuple[Term, str, np.ndarray]]:
    """Each column's term, name and values. Learning fills in each factor's ``categories``."""
    formula, count = parse_formula(text), 0
    factors: dict[str, Factor] = {}
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()}
    for term in formula.terms:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                for name in (name for name in term if name not in factors):
                    value = evaluator.value(formula.factors[name].tree)
                    factors[name] = _checked(name, value, categories, rows)
                columns = []
                for part in _products(term, factors, spanned):
                    blocks = [_block(name, factors[name], reduced) for name, reduced in part]
                    _check_width(count := count + math.prod(map(len, blocks)), term)
                    # The first factor varies fastest, as in R.
                    for choice in product(*(block.items() for block in reversed(blocks))):
                        names, values = zip(*choice[::-1], strict=True)
                        columns.append((term, ":".join(names), reduce(operator.mul, values)))
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f'"{":".join(term)}" in the formula cannot be computed. {cause}. Check that its '
                "functions suit the values."
            ) from None
        yield from columns


def _check_width(count: int, term: Term) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f'With "{":".join(term)}" the formula makes {count:,} columns, and the limit is '
            f"{MAX_TERMS}. Check that no identifier or measurement is read as a category."
        )


def _checked(name: str, value: Factor, categories: dict[str, Sequence[Level]], rows: int) -> Factor:
    if isinstance(value, Basis):
        return value
    if np.shape(value.codes if isinstance(value, Categories) else as_numbers(value)) != (rows,):
        raise ValueError("It must use a column of the data")
    if not isinstance(value, Categories):
        return as_numbers(value)
    levels = categories.setdefault(name, list(value.levels))
    if len(levels) > MAX_LEVELS:
        _check_width(len(levels) - 1, (name,))
    return value.with_levels(levels, "a level that the fit never saw")


def _products(
    term: Term, factors: dict[str, Factor], spanned: set[frozenset[tuple[str, bool]]]
) -> list[Product]:
    """What a term adds to ``spanned``. A category is the intercept plus its reduced columns."""
    choices = []
    for name in term:
        factor = factors[name]
        whole = isinstance(factor, Categories) or getattr(factor, "spans_intercept", False)
        choices.append([(name, True), None] if whole else [(name, False)])
    parts = [tuple(filter(None, choice)) for choice in product(*choices)]
    new = [part for part in parts if frozenset(part) not in spanned]
    spanned.update(map(frozenset, new))
    return _merged(new)


def _merged(parts: list[Product]) -> list[Product]:
    """Join x and x:g, where g is reduced, into x:g with every level of g."""
    merged: list[Product] = []
    for part in sorted(parts, key=len):
        for earlier in merged:
            extra = set(part) - set(earlier)
            if len(part) == len(earlier) + 1 and len(extra) == 1 and min(extra)[1]:
                whole = tuple((item[0], False) if item in extra else item for item in part)
                merged = _merged([*(other for other in merged if other != earlier), whole])
                break
        else:
            merged.append(part)
    return merged


def _block(name: str, factor: Factor, reduced: bool) -> dict[str, np.ndarray]:
    """One factor's columns, by name."""
    if not isinstance(factor, Basis | Categories):
        return {name: factor}
    if isinstance(factor, Basis):
        return {name + suffix: column for suffix, column in list(factor.columns.items())[reduced:]}
    if factor.contrasts is not None:
        coding = factor.contrasts.get_coding_matrix(list(factor.levels), reduced)
        pattern = factor.contrasts.get_factor_format(factor.levels, reduced)
        return {
            pattern.format(name=name, field=field): factor.look_up(np.asarray(column, float))
            for field, column in coding.items()
        }
    reference = 0 if factor.reference is None else factor.position(factor.reference)
    return {
        f"{name}[{'T.' * reduced}{level}]": factor.indicator(k)
        for k, level in enumerate(factor.levels)
        if not (reduced and k == reference)
    }
