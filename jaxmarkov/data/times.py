"""The time column and the length of a cycle."""

import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.data.columns import MISSING_MARKS, Column, RecordTable
from jaxmarkov.data.cycles import MAX_CYCLES
from jaxmarkov.data.dates import are_compact_dates, parse_dates
from jaxmarkov.errors import InputError

_DAYS = {"hours": 1 / 24, "days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
_LENGTH = re.compile(r"([\d./]*(?:e-?\d+)?)\s*([a-z]*)")


class Times(NamedTuple):
    """A time for each row, NaN where it is missing; dates count days."""

    values: np.ndarray
    are_dates: bool


def read_times(table: RecordTable, column: Column, date_order: str | None) -> Times:
    """Read a column of numbers or of dates."""
    if column.values.dtype.kind == "M":
        days = (column.values - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return Times(days[column.codes], are_dates=True)
    numbers = table.distinct_numbers(column)
    given = np.flatnonzero(~np.isnan(numbers))
    if np.isinf(numbers[column.codes]).sum() <= np.isfinite(numbers[column.codes]).sum():
        large = (numbers[given] > 19e6).all()
        if not (large and are_compact_dates([column.text(code) for code in given])):
            return Times(table.read_numbers(column), are_dates=False)
        table.notices.append(f'Column "{column.name}" was read as dates written year, month, day.')
    given = given[[column.text(code).casefold() not in MISSING_MARKS for code in given]]
    days = np.full(len(numbers), np.nan)
    days[given] = parse_dates(
        [column.text(code) for code in given],
        date_order,
        lambda position: table.place(int((column.codes == given[position]).argmax())),
    )
    return Times(days[column.codes], are_dates=True)


def cycle_length(cycle: Any, flag: str = "--cycle") -> tuple[float, bool]:
    """The length of ``1/12``, ``0.5`` or ``30d``, and whether it had a unit, so counts days."""
    match = _LENGTH.fullmatch(str(1 if cycle is None else cycle).strip().lower())
    number, unit = match.groups() if match else ("0", "")
    days = [length for name, length in _DAYS.items() if unit and name.startswith(unit)]
    try:
        length = float(Fraction(number) if "/" in number else number or 1)
    except (ValueError, ZeroDivisionError):
        length = 0
    if not 0 < length < np.inf or (unit and not days):
        raise InputError(
            f'{flag} is "{cycle}". Give a positive length in the unit of the time column, such '
            "as 1/12, or in days, weeks, months or years, such as 30d or 1m."
        )
    return length * (days[0] if days else 1), bool(days)


def whole_cycles(times: np.ndarray, length: float, table: RecordTable) -> np.ndarray:
    """Round to the nearest cycle, halves up."""
    cycles = np.floor(times / length + (0.5 + 1e-9))
    if np.abs(cycles).max() > 2e9 or np.ptp(cycles) > MAX_CYCLES:
        raise InputError(
            f"{table.source}: times from {times.min():g} to {times.max():g} are over the limit "
            f"of {MAX_CYCLES:,} cycles. Give a longer --cycle, or look for a mistyped time."
        )
    return cycles.astype(np.int64)
