"""Background mortality: a life table, read as the known risk of death in each cycle."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from jaxmarkov.data.columns import RecordTable, fold
from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.labels import as_label, find_state, quote
from jaxmarkov.data.periods import DAYS_IN
from jaxmarkov.data.record_sources import read_table
from jaxmarkov.data.tracing import array_library
from jaxmarkov.errors import InputError

COLUMN = "background mortality"
"""The name of the design's last column, which holds that risk and has no coefficients."""

_KEYS = ("age", "sex", "year")
_PROBABILITIES, _RATES = ("qx", "q", "probability"), ("mx", "m", "rate", "hazard")


class LifeTable(TypedDict):
    """Yearly hazards.

    Attributes:
        variables: The records' columns for the age and, if the table has them, the sex and year.
        keys: The values along each axis of ``hazards``. An age or a year holds until the next.
        state: The state that death leads to.
    """

    variables: dict[str, str]
    keys: dict[str, Any]
    hazards: np.ndarray
    state: str


def _hazards(table: RecordTable, ages: np.ndarray) -> np.ndarray:
    name = next((name for name in (*_RATES, *_PROBABILITIES) if table.has(name)), None)
    if name is None:
        raise InputError(
            f"{table.source} has no column of mortality. Give it a row for each age and sex, and "
            "a column qx of yearly probabilities of death or mx of yearly rates."
        )
    values = table.read_numbers(table.column(name, "--background"))
    if np.isnan(values).any():
        raise InputError(
            f'{table.place(int(np.isnan(values).argmax()))} has no "{name}". Fill it in.'
        )
    if (wrong := ~((values >= 0) & (values <= (1 if name in _PROBABILITIES else 10)))).any():
        raise InputError(
            f'{table.place(int(wrong.argmax()))}: "{name}" is {values[wrong][0]:g}. Give it for '
            "one person in one year, and not per 1,000 or 100,000."
        )
    if name in _RATES:
        return values
    if np.diff(np.unique(ages)).max(initial=1) > 1:
        raise InputError(
            f"{table.source} has groups of ages, so its probabilities may cover several years. "
            "Give a column mx of yearly rates."
        )
    # A table closes with a probability of 1, which would make a survivor impossible.
    return -np.log1p(-np.minimum(values, 1 - 1e-6))


def _key(table: RecordTable, name: str) -> tuple[np.ndarray, Any]:
    """Each row's place along one axis, and the values along it."""
    column = table.column(name, "--background")
    if name == "sex":
        return table.read_labels(column)
    # The last age is often written as 110+, and a group as 1-4.
    texts = (column.text(code).rstrip("+").split("-")[0] for code in range(len(column.values)))
    numbers = np.array(
        [float(text) if text.replace(".", "", 1).isdecimal() else np.nan for text in texts]
    )
    if np.isnan(numbers := numbers[column.codes]).any():
        raise InputError(
            f"{table.place(int(np.isnan(numbers).argmax()))} has no {name}. Give a number."
        )
    values, places = np.unique(numbers, return_inverse=True)
    return places, values


def read_life_table(source: object, columns: object) -> LifeTable:
    """``columns`` names those of the records that are not called age, sex and year."""
    table = read_table(source, [*_KEYS, *_PROBABILITIES, *_RATES], sheet=None, decimal=None)
    names = ["age", *(name for name in _KEYS[1:] if table.has(name))]
    renamed = {
        fold(key): str(name) for key, name in parse_values(columns, "--background-columns").items()
    }
    if unknown := sorted(renamed.keys() - set(names)):
        raise InputError(
            f"--background-columns names {quote(unknown)}, but the keys of {table.source} are "
            f"{quote(names)}. Write it as in age=Age,sex=Gender."
        )
    places, keys = map(list, zip(*(_key(table, name) for name in names), strict=True))
    hazards = np.full([len(key) for key in keys], np.nan)
    hazards[tuple(places)] = _hazards(table, keys[0])
    if np.isnan(hazards).any() or hazards.size != len(table.numbers):
        raise InputError(
            f"{table.source} has {len(table.numbers):,} rows for {hazards.size:,} combinations of "
            f"{quote(names)}. Give exactly one row for each."
        )
    # An axis with one value, such as the table's own year, asks nothing of the records.
    kept = [name for name, key in zip(names, keys, strict=True) if len(key) > 1 or name == "age"]
    hazards = hazards.reshape([len(keys[names.index(name)]) for name in kept])
    variables = {name: renamed.get(name, name) for name in kept}
    return LifeTable(
        variables=variables,
        keys={name: keys[names.index(name)] for name in kept},
        hazards=hazards,
        state="",
    )


def _sexes(values: Any, labels: tuple[str, ...], name: str) -> np.ndarray:
    if isinstance(values, np.ndarray):
        numbers, codes = np.unique(values, return_inverse=True)
        levels = [as_label(number) for number in numbers]
    else:
        codes, levels = values.codes, [str(level) for level in values.levels]
    folded = [label.casefold() for label in labels]
    places = [find_state(level.casefold(), folded) for level in levels]
    if None in places:
        raise InputError(
            f'"{name}" is "{levels[places.index(None)]}", but the life table has {quote(labels)}. '
            "Write the sexes alike in both files."
        )
    return np.array(places, int)[codes]


def cycle_risks(table: LifeTable, frame: Mapping[str, Any], years: float) -> np.ndarray:
    """The chance of background death in a cycle of so many years. The table's ends are extended."""
    xp, places = array_library(*frame.values()), []
    for key, name in table["variables"].items():
        if key == "sex":
            places.append(_sexes(frame[name], table["keys"][key], name))
        else:
            after = xp.searchsorted(table["keys"][key], frame[name] + 1e-9, side="right")
            places.append(xp.maximum(after - 1, 0))
    return -xp.expm1(-years * xp.asarray(table["hazards"])[tuple(places)])


def check_clocks(
    table: LifeTable, clocks: Mapping[str, float], cycle_days: float | None
) -> list[str]:
    """Refuse an age that does not count years, and give notice of a year that stands still."""
    age, year = table["variables"]["age"], table["variables"].get("year")
    years = clocks[age] if cycle_days is None else cycle_days / DAYS_IN["years"]
    if abs(clocks[age] / years - 1) > 0.1:
        raise InputError(
            f"--clock {age} grows by {clocks[age]:.4g} in a cycle of {years:.4g} years, but a life "
            f"table needs the age in years. Give the ages in years, and --clock {age} alone."
        )
    text = (
        f'"{year}" is not a clock, so the life table\'s year stands still between rows and in '
        f"every prediction. To let it advance, give --clock {year}={years:.6g}."
    )
    return [text] * (year is not None and year not in clocks)


def beyond_the_table(table: LifeTable, ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    """Notices for the ages and years that the table does not cover."""
    notices = []
    for key, name in table["variables"].items():
        values = table["keys"][key]
        if key != "sex" and name in ranges:
            step = np.diff(values).max(initial=1)
            if ranges[name][0] < values[0] or ranges[name][1] > values[-1] + step:
                notices.append(
                    f"The life table covers {key} {values[0]:g} to {values[-1]:g}. Beyond that, "
                    "its nearest row is used."
                )
    return notices
