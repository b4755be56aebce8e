"""The covariates of each row, pooled into distinct patterns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import COLUMN, LifeTable, beyond_the_table, check_clocks
from jaxmarkov.formulas.design import (
    DURATION,
    STATE_TIME,
    Design,
    formula_variables,
    is_wrapped,
    needs_every_row,
)
from jaxmarkov.formulas.functions import Categories
from jaxmarkov.formulas.knots import period_notices
from jaxmarkov.maths.kernels.pooling import pooled, ranked
from jaxmarkov.messages import counted
from jaxmarkov.notation.labels import fold, natural_order, quote, spelling_key
from jaxmarkov.notation.numbers import is_number
from jaxmarkov.reading.files.columns import MISSING_MARKS, Column, RecordTable
from jaxmarkov.reading.records.clocks import advanced, disagreement, unnamed_clock
from jaxmarkov.reading.records.histories import Histories

Variables = dict[str, tuple[np.ndarray, Any]]
"""For each, its numbers or the positions of its levels by row of the source, and those levels."""


@dataclass(frozen=True, eq=False)
class Covariates:
    """``values[pattern]`` is the design matrix of the rows.

    Attributes:
        frame: Each variable's value in each pattern, as a number or the position of a level.
    """

    design: Design
    pattern: np.ndarray
    values: np.ndarray
    frame: dict[str, np.ndarray] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Covariates":
        """Those of some rows."""
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        frame = {name: values[used] for name, values in self.frame.items()}
        return Covariates(self.design, pattern, self.values[used], frame)

    def later(self, pattern: np.ndarray, cycles: np.ndarray) -> "Covariates":
        """Those of new rows, each with one of the patterns as it is so many cycles on."""
        if not (clocks := self.design.ticking):
            return replace(self, pattern=pattern).take(np.arange(len(pattern)))
        used, number = np.unique(pattern, return_inverse=True)
        still = (
            ranked(values[used])
            for name, values in self.frame.items()
            if name not in self.design.clocks
        )
        moved = {
            name: np.round(self.frame[name][pattern] + rate * cycles, 10)
            for name, rate in clocks.items()
        }
        example, number = pooled(pooled(0 * used, *still)[1][number], *map(ranked, moved.values()))
        frame = {name: values[pattern[example]] for name, values in self.frame.items()}
        frame |= {name: values[example] for name, values in moved.items()}
        values = self.design.matrix(with_categories(frame, self.design.levels))
        if not np.isfinite(values).all():
            name = self.design.columns[np.isfinite(values).all(0).argmin()]
            raise InputError(f"{name} is not finite as the clocks advance. Change the formula.")
        return Covariates(self.design, number, values, frame)

    def slopes(self) -> np.ndarray:
        """Each pattern's change in one cycle, for a design that ``moves_steadily``."""
        # A difference over many cycles loses fewer digits than that over one.
        cycles, clocks = 1024, self.design.ticking
        moved = {name: self.frame[name] + rate * cycles for name, rate in clocks.items()}
        later = self.design.matrix(with_categories(self.frame | moved, self.design.levels))
        later -= self.values
        later /= cycles
        return later


def every_cycle(first: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row for every cycle: the given row that each follows, and by how long."""
    copies = np.where(np.roll(first, -1), 1, np.maximum(np.diff(time, append=0), 1))
    source = np.repeat(np.arange(len(time)), copies)
    return source, np.arange(len(source)) - np.repeat(copies.cumsum() - copies, copies)


def with_categories(
    frame: dict[str, np.ndarray], levels: Mapping[str, Any]
) -> dict[str, np.ndarray | Categories]:
    """A frame as a formula takes it: the positions of levels become categories."""
    return {
        name: values
        if levels[name] is None
        else Categories(np.asarray(values).astype(int), tuple(levels[name]))
        for name, values in frame.items()
    }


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
    numbers = table.distinct_numbers(column)
    has_text = bool(np.isinf(numbers)[column.codes].any())
    declared = column.categorical or (is_wrapped(name, formula) and has_text)
    if design is not None and design.levels[name] is None:
        return table.read_numbers(column), None
    if design is None and not declared and table.holds_measurements(column, numbers):
        advice = f" If the column holds categories, write C({name}) in the formula."
        return table.read_numbers(column, advice=advice if has_text else ""), None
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
    histories: Histories,
    formula: str,
    *,
    drop_incomplete: bool,
    design: Design | None = None,
    background: LifeTable | None = None,
) -> tuple[Histories, Variables]:
    """A blank takes the subject's previous value, and a clock runs on from its first."""
    names = [*(formula_variables(formula) if formula else ()), *histories.clocks]
    names += background["variables"].values() if background else ()
    variables: Variables = {}
    incomplete = np.zeros(len(histories), bool)
    if len({fold(name) for name in names}) < len(set(names)):
        raise InputError(
            f"A column has two spellings among {quote(sorted(set(names)))}. Write it one way."
        )
    year = background["variables"].get("year") if background else None
    if year is not None and not histories.table.has(year):
        raise InputError(
            f'The life table is by year, but {histories.table.source} has no column "{year}". If '
            "the times are dates, give --clock year. Otherwise name the column with "
            "--background-columns, or choose one year with --background-year."
        )
    if histories.so_far is not None:
        names = [name for name in names if name != STATE_TIME]
        variables[STATE_TIME] = np.ones(len(histories.table.numbers)), None
    for name in dict.fromkeys(names):
        values, levels = _variable(histories, name, design, formula)
        if name in histories.clocks:
            if levels is not None:
                raise InputError(f'--clock: "{name}" holds categories. A clock must be a number.')
            given = values[histories.row]
            values = values.copy()
            values[histories.row] = clock = advanced(histories, given, histories.clocks[name])
            histories.notices.extend(disagreement(histories, name, given, clock))
        blank = np.isnan(values[histories.row])
        source = histories.latest(~blank)
        if (source < 0).any() and not drop_incomplete:
            raise InputError(
                f'{histories.place(int(source.argmin()))} has no value for "{name}". Fill it in, '
                "or give --drop-incomplete to leave such subjects out."
            )
        incomplete |= source < 0
        if carried := int((blank & (source >= 0) & ~histories.last).sum()):
            histories.notices.append(
                f'"{name}" is missing in {counted(carried, "row")}, where the previous value is '
                "kept."
            )
        values[histories.row] = values[histories.row[source]]
        variables[name] = values, levels
    if not incomplete.any():
        return histories, variables
    unwanted = np.bincount(histories.owner, incomplete)[histories.owner] > 0
    return histories.without(unwanted, "belong to a subject who lacks a covariate"), variables


def _learnt(
    histories: Histories,
    formula: str,
    frames: tuple[dict[str, np.ndarray], dict[str, np.ndarray]],
    pattern: np.ndarray,
    levels: dict[str, Any],
) -> Design:
    """``frames`` has the variables by row and by pattern."""
    rows, weights = frames[1], np.bincount(pattern, histories.weight)
    is_counted = histories.so_far is not None and STATE_TIME in levels
    is_in_formula = is_counted and STATE_TIME in formula_variables(formula)
    if is_in_formula or (formula and needs_every_row(formula)):
        # Knots and centres are those of the data with a row for every cycle.
        has_clocks = is_in_formula or bool(histories.clocks)
        source, since = every_cycle(histories.first, histories.time * has_clocks)
        rows = {
            name: values[source] + histories.clocks.get(name, 0) * since
            for name, values in frames[0].items()
        }
        rows |= {STATE_TIME: histories.durations[source] + since} if is_counted else {}
        weights = histories.weight[source]
    made = [STATE_TIME] if is_counted else []
    numeric = (name for name in levels if levels[name] is None and name not in made)
    booleans = [name for name in numeric if histories.table.column(name, "the formula").is_logical]
    design = Design.learn(
        formula,
        with_categories(rows, levels),
        weights,
        surveyed=histories.surveyed,
        booleans=booleans,
    )
    design = replace(design, clocks=histories.clocks)
    if is_counted:
        columns, factors = (*design.columns, DURATION), (*design.factors, (DURATION,))
        design = replace(design, columns=columns, factors=factors, has_state_time=True)
        design.typical[STATE_TIME] = 1.0
        design.state["few"].pop(STATE_TIME, None)
    histories.notices.extend(period_notices(design.state["transforms"]))
    for name, values in frames[0].items():
        if name in histories.clocks:
            design.typical[name] = float(
                np.average(values[histories.first], weights=histories.subject_weights + 1e-300)
            )
            design.state["few"].pop(name, None)
        elif levels[name] is None:
            histories.notices.extend(unnamed_clock(histories, name, values))
    return design


def read_covariates(
    histories: Histories,
    formula: str,
    variables: Variables,
    design: Design | None = None,
    background: LifeTable | None = None,
) -> Covariates:
    """Pool the rows by their variables, and code them by a new design or a fit's own."""
    if not variables:
        return Covariates(Design(), np.zeros(len(histories), np.int64), np.zeros((1, 0)))
    numbers, ranks, levels = {}, [], {}
    for name, (values, names) in variables.items():
        numbers[name], levels[name] = values[histories.row], names
        if name in histories.clocks:
            numbers[name] = advanced(histories, numbers[name], histories.clocks[name])
        used, rank = np.unique(numbers[name], return_inverse=True)
        ranks.append(rank)
        if names is not None and design is None:
            numbers[name], levels[name] = rank, tuple(names[int(k)] for k in used)
    example, pattern = pooled(*ranks)
    frame = {name: values[example] for name, values in numbers.items()}
    design = design or _learnt(histories, formula, (numbers, frame), pattern, levels)
    if background is not None and design.background is None:
        columns, factors = (*design.columns, COLUMN), (*design.factors, (COLUMN,))
        design = replace(design, columns=columns, factors=factors, background=background)
        ranges = {name: (values.min(), values.max()) for name, values in frame.items()}
        days = histories.timescale.cycle_days
        histories.notices.extend(check_clocks(background, histories.clocks, days))
        histories.notices.extend(beyond_the_table(background, ranges))
    values = design.matrix(with_categories(frame, levels))
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{histories.place(example[row])} has no finite value of {design.columns[column]}. "
            "Correct the row, or change the formula."
        )
    return Covariates(design, pattern, values, frame)
