"""The columns of each term of a formula, coded so that none repeats what earlier terms span."""

import math
import operator
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.expressions import Evaluator, is_logical
from jaxmarkov.formulas.formula import MAX_TERMS, Term, parse_formula
from jaxmarkov.formulas.functions import MAX_LEVELS, Categories, Level, as_numbers
from jaxmarkov.formulas.splines import Basis


@dataclass(frozen=True, eq=False)
class Condition:
    """1 where a comparison holds and 0 elsewhere. R codes it as a category with two levels."""

    holds: np.ndarray


Factor = np.ndarray | Categories | Basis | Condition
# A product of factors, each with whether its reference column is left out.
Product = tuple[tuple[str, bool], ...]


def design_columns(
    text: str,
    evaluator: Evaluator,
    categories: dict[str, Sequence[Level]],
    rows: int,
    left_out: Collection[str] = (),
) -> Iterator[tuple[Term, str, np.ndarray]]:
    """Each column's term, name and values. Learning fills in each factor's ``categories``.

    The factors that are ``left_out`` count as 1 in every product.
    """
    formula, count = parse_formula(text, evaluator.syntax), 0
    factors: dict[str, Factor] = {}
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()}
    mention = {name: k for k, name in enumerate(formula.factors)}
    for position, term in enumerate(formula.terms):
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                for name in (name for name in term if name not in factors):
                    tree = formula.factors[name].tree
                    factors[name] = _checked(name, evaluator.value(tree), categories, rows)
                    if evaluator.syntax >= 3 and is_logical(tree, evaluator.booleans):
                        factors[name] = Condition(as_numbers(factors[name]))
                        categories.setdefault(name, [False, True])
                if evaluator.learning:
                    _require_margins(term, formula.terms[:position], factors, spanned)
                columns = []
                for part in _products(term, factors, spanned):
                    blocks = {name: _block(name, factors[name], reduced) for name, reduced in part}
                    for name in blocks.keys() & left_out:
                        blocks[name] = dict.fromkeys(blocks[name], np.ones(rows))
                    _check_width(count := count + math.prod(map(len, blocks.values())), term)
                    columns += [(term, *column) for column in _multiplied(blocks, mention)]
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f'"{":".join(term)}" in the formula cannot be computed. {cause}. Check that its '
                "functions suit the values."
            ) from None
        yield from columns


def _multiplied(
    blocks: dict[str, dict[str, np.ndarray]], mention: dict[str, int]
) -> Iterator[tuple[str, np.ndarray]]:
    """Every product of columns. As in R, the factor that is mentioned first varies fastest."""
    slowest_first = sorted(blocks, key=mention.__getitem__, reverse=True)
    for choice in product(*(blocks[name] for name in slowest_first)):
        chosen = dict(zip(slowest_first, choice, strict=True))
        values = [block[chosen[name]] for name, block in blocks.items()]
        yield ":".join(chosen[name] for name in blocks), reduce(operator.mul, values)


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
    if value.size not in (None, len(levels)):
        raise ValueError(f"Its contrasts are for {value.size:g} levels, and it has {len(levels)}")
    return value.with_levels(levels, "a level that the fit never saw")


def _parts(term: Term, factors: dict[str, Factor]) -> list[Product]:
    """The products that a term spans. A category is the intercept plus its reduced columns."""
    choices = []
    for name in term:
        factor = factors[name]
        whole = isinstance(factor, Categories | Condition) or getattr(
            factor, "spans_intercept", False
        )
        choices.append([(name, True), None] if whole else [(name, False)])
    return [tuple(filter(None, choice)) for choice in product(*choices)]


def _require_margins(
    term: Term,
    earlier: Sequence[Term],
    factors: dict[str, Factor],
    spanned: set[frozenset[tuple[str, bool]]],
) -> None:
    """Refuse a term of which R would lose a part, as it does with ``x:g`` in ``x:z + x:g``.

    R leaves out a category's first level whenever the rest of the term lies within an earlier one.
    """
    for name in term:
        rest = [other for other in term if other != name]
        is_category = isinstance(factors[name], Categories | Condition)
        is_reduced = is_category and any(set(rest) <= set(other) for other in earlier)
        if is_reduced and not spanned.issuperset(map(frozenset, _parts(tuple(rest), factors))):
            raise InputError(
                f'In "{":".join(term)}", R would give the first level of {name} no effect of '
                f'{":".join(rest)}. Add the term "{":".join(rest)}" to the formula.'
            )


def _products(
    term: Term, factors: dict[str, Factor], spanned: set[frozenset[tuple[str, bool]]]
) -> list[Product]:
    """What a term adds to ``spanned``."""
    new = [part for part in _parts(term, factors) if frozenset(part) not in spanned]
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
    if isinstance(factor, Condition):
        both = {f"{name}[False]": 1 - factor.holds, f"{name}[True]": factor.holds}
        return {name: factor.holds} if reduced else both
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
    reference = factor.reference_position()
    return {
        f"{name}[{'T.' if reduced else ''}{level}]": factor.indicator(k)
        for k, level in enumerate(factor.levels)
        if not (reduced and k == reference)
    }
