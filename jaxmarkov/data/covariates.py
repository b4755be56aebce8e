"""The covariates of each row, pooled into distinct patterns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmarkov.data.columns import MISSING_MARKS, Column, RecordTable
from jaxmarkov.data.design import Design, formula_variables, is_wrapped, needs_every_row
from jaxmarkov.data.formula_functions import Categories
from jaxmarkov.data.histories import Histories
from jaxmarkov.data.labels import natural_order, spelling_key
from jaxmarkov.data.numbers import is_number
from jaxmarkov.errors import InputError


@dataclass(frozen=True, eq=False)
class Covariates:
    """``values[pattern]`` is the design matrix of the rows."""

    design: Design
    pattern: np.ndarray
    values: np.ndarray


def pooled(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For columns of whole numbers: a row of each distinct combination, and every row's."""
    key, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        low = int(column.min(initial=0))
        width = int(column.max(initial=0)) - low + 1
        if size * width >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
            size = len(key)
        key, size = key * width + (column - low), size * width
    if size <= 4 * len(key):
        # Counting beats sorting when the keys are few.
        key = (np.cumsum(np.bincount(key, minlength=size) > 0) - 1)[key]
    else:
        key = np.unique(key, return_inverse=True)[1]
    example = np.zeros(key.max(initial=-1) + 1, np.int64)
    example[key[::-1]] = np.arange(len(key))[::-1]
    return example, key


def _levels(
    table: RecordTable, column: Column, keep: Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Like spellings are merged, unless they are in ``keep`` or are all that tells levels apart."""
    texts = [column.text(code) for code in range(len(column.values))]
    alike = len({spelling_key(text) for text in texts if text}) == 1
    return table.read_labels(column, texts if keep is None or alike else keep)


def _variable(
    histories: Histories, name: str, design: Design | None, formula: str
) -> tuple[np.ndarray, Sequence[str] | None]:
    """Numbers for every row of the source, or the positions of levels; NaN where missing."""
    table = histories.table
    column = table.column(name, "the formula")
    numbers = table.distinct_numbers(column)[column.codes]
    declared = column.categorical or (is_wrapped(name, formula) and bool(np.isinf(numbers).any()))
    # A stray "<5" in a column of numbers is an error, and must not make it a category.
    is_numeric = not declared and np.isfinite(numbers).sum() >= np.isinf(numbers).sum()
    if is_numeric if design is None else design.levels[name] is None:
        return table.read_numbers(column), None
    codes, labels = _levels(
        table, column, design.levels[name] if design else None if declared else ()
    )
    signs = "+" in labels or (design is not None and "-" in design.levels[name])
    given = [x for x in labels if x.casefold() not in MISSING_MARKS or (signs and x == "-")]
    if design is not None:
        first = {
            label: table.place(int((codes == labels.index(label)).argmax())) for label in given
        }
        labels = tuple(design.value(name, x, first[x]) if x in first else "" for x in labels)
        given = list(design.levels[name])
    elif not column.ordered:
        numbered = all(map(is_number, given))
        given = list(natural_order(given)) if numbered else sorted(given, key=str.casefold)
    positions = [given.index(label) if label in given else np.nan for label in labels]
    return np.array(positions, float)[codes], given


def filled_in(
    histories: Histories, formula: str, *, drop_incomplete: bool, design: Design | None = None
) -> tuple[Histories, dict[str, tuple[np.ndarray, Any]]]:
    """Each variable, by row of the source. A blank takes the subject's previous value."""
    if not formula:
        return histories, {}
    variables = {}
    incomplete = np.zeros(len(histories), bool)
    for name in formula_variables(formula):
        values, levels = _variable(histories, name, design, formula)
        blank = np.isnan(values[histories.row])
        source = histories.latest(~blank)
        for row in np.flatnonzero(source < 0)[: int(not drop_incomplete)]:
            raise InputError(
                f'{histories.place(row)} has no value for "{name}". Fill it in, or give '
                "--drop-incomplete to leave such subjects out."
            )
        incomplete |= source < 0
        if carried := int((blank & (source >= 0) & ~histories.last).sum()):
            histories.notices.append(
                f'"{name}" is missing in {carried:,} row(s), which keep the previous value.'
            )
        values[histories.row] = values[histories.row[source]]
        variables[name] = values, levels
    unwanted = np.bincount(histories.owner, incomplete)[histories.owner] > 0
    return histories.without(unwanted, "belong to a subject who lacks a covariate"), variables


def read_covariates(
    histories: Histories,
    formula: str,
    variables: dict[str, tuple[np.ndarray, Any]],
    design: Design | None = None,
) -> Covariates:
    """Pool the rows by their variables, and code them by a new design or a fit's own."""
    if not variables:
        return Covariates(Design(), np.zeros(len(histories), np.int64), np.zeros((1, 0)))
    numbers = {name: values[histories.row] for name, (values, _) in variables.items()}
    ranks = {name: np.unique(values, return_inverse=True) for name, values in numbers.items()}
    example, pattern = pooled(*(rank for _, rank in ranks.values()))

    def frame(rows: np.ndarray | slice) -> dict[str, np.ndarray | Categories]:
        columns: dict[str, np.ndarray | Categories] = {}
        for name, (_, levels) in variables.items():
            used, rank = ranks[name]
            if levels is None:
                columns[name] = numbers[name][rows]
            elif design is None:
                columns[name] = Categories(rank[rows], tuple(levels[int(k)] for k in used))
            else:
                columns[name] = Categories(numbers[name][rows].astype(int), tuple(levels))
        return columns

    distinct = frame(example)
    if design is None and needs_every_row(formula):
        design = Design.learn(formula, frame(slice(None)), histories.weight)
    elif design is None:
        design = Design.learn(formula, distinct, np.bincount(pattern, histories.weight))
    values = design.matrix(distinct)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{histories.place(example[row])} has no finite value of {design.columns[column]}. "
            "Correct the row, or change the formula."
        )
    return Covariates(design, pattern, values)
