"""A life table as it was published, read into one array of yearly hazards."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import LifeTable
from jaxmarkov.notation import life_table_headings as headings
from jaxmarkov.notation.labels import fold, quote
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.reading.background.hazards import (
    CENTENARIAN,
    checked_values,
    first_missing_age,
    from_probabilities,
    in_years,
    with_open_end,
)
from jaxmarkov.reading.background.mortality_columns import Series
from jaxmarkov.reading.background.sexes import shorter_lived
from jaxmarkov.reading.background.sheets import published_series

_KEYS = ("age", "sex", "year")


def read_life_table(
    source: object, columns: object, sheet: object = None, year: int | None = None
) -> LifeTable:
    """The table, with the notices of its reading."""
    notices: list[str] = []
    series = _with_sexes(published_series(source, sheet, notices), notices)
    keys, hazards = _hazards(series, notices)
    if year is not None:
        if year not in (years := keys["year"]):
            has = f"the years {years[0]:g} to {years[-1]:g}" if any(years) else "no column of years"
            raise InputError(
                f"--background-year is {year}, but {series[0].table.source} has {has}. Give one "
                "that it has, or drop the option."
            )
        keys["year"], hazards = years[years == year], hazards[..., years == year]
    renamed = {
        fold(key): str(name) for key, name in parse_values(columns, "--background-columns").items()
    }
    given = [name for name in _KEYS if name == "age" or any(keys[name])]
    if unknown := sorted(renamed.keys() - set(given)):
        raise InputError(
            f"--background-columns names {quote(unknown)}, but the keys of "
            f"{series[0].table.source} are {quote(given)}. Write it as in age=Age,sex=Gender."
        )
    sex, *others = keys["sex"]
    if sex and not others and headings.sexes_of([sex]) != [headings.BOTH]:
        notices.append(
            f'{series[0].table.source} is only for the sex "{sex}", and is used for every subject.'
        )
    # An axis with one value, such as the table's own year, asks nothing of the records.
    kept = [name for name in _KEYS if len(keys[name]) > 1 or name == "age"]
    table = LifeTable(
        variables={name: renamed.get(name, name) for name in kept},
        keys={name: keys[name] for name in kept},
        hazards=hazards.reshape([len(keys[name]) for name in kept]),
        state="",
        notices=list(dict.fromkeys(notices)),
    )
    if codes := _sex_codes(series):
        table["sex_codes"] = codes
    return table


def _sex_codes(series: Sequence[Series]) -> dict[str, str]:
    columns = series[0].table.columns.values()
    labels = next((c.labels for c in columns if headings.is_sex(c.name) and c.labels), {})
    return {f"{code:g}": label for code, label in labels.items() if not isinstance(code, str)}


def _with_sexes(series: list[Series], notices: list[str]) -> list[Series]:
    """Two like tables side by side, whose titles were lost, are told apart by their mortality."""
    if len(series) != 2 or series[0].sexes[0] or series[1].sexes[0]:
        return series
    first, second = series
    side_by_side = np.array_equal(first.table.numbers, second.table.numbers)
    if first.table.source != second.table.source or not side_by_side:
        return series
    names = [first.name, second.name]
    male = shorter_lived(first.ages, np.c_[first.values, second.values])
    if male is None or first.measure.kind == "survival":
        raise InputError(
            f"{first.table.source} has the columns {quote(names)}, and does not say which is for "
            "whom. Keep one, or head them as in mx_male and mx_female."
        )
    notices.append(
        f"{first.table.source} has two columns of mortality, {quote(names)}, and names no sex. "
        f"The {('first', 'second')[male]} has the higher mortality, so it was read as men's and "
        "the other as women's. If that is wrong, keep one, or head them as in mx_male."
    )
    return [series[male].with_sex(headings.MALE), series[1 - male].with_sex(headings.FEMALE)]


def _hazards(series: list[Series], notices: list[str]) -> tuple[dict[str, Any], np.ndarray]:
    """The values of the keys, and the hazards (ages, sexes, years)."""
    sexes = tuple(dict.fromkeys(sex for one in series for sex in one.sexes))
    row_sexes = np.array([sexes.index(sex) for one in series for sex in one.sexes])
    ages, row_ages = np.unique(np.concatenate([one.ages for one in series]), return_inverse=True)
    years, row_years = np.unique(np.concatenate([one.years for one in series]), return_inverse=True)
    rows = _rows(series, (row_ages, row_sexes, row_years), (ages, sexes, years))
    owners = np.repeat(np.arange(len(series)), [len(one.ages) for one in series])
    if series[0].measure.kind == "rate" and (age := first_missing_age(ages)) is not None:
        notices.append(
            f"{series[0].table.source} has no row for age {age:g}, so the rate before it goes on."
        )
    values = np.concatenate([checked_values(one, notices) for one in series])
    expectancies = np.concatenate([one.expectancies for one in series])
    curves = []
    for sex, year in np.ndindex(rows.shape[1:]):
        source_rows = rows[:, sex, year]
        known = (source_rows >= 0) & ~np.isnan(values[source_rows])
        if not known[0]:
            raise InputError(f"{series[0].table.source} has no value at its first age. Give one.")
        source_rows, one = source_rows[known], series[owners[source_rows[0]]]
        if not known.all():
            notices.append(
                f"{one.table.source} lacks some values at ages over {CENTENARIAN - 1}. Each was "
                "taken from the age before."
            )
        if len({series[owner].measure.kind == "rate" for owner in set(owners[source_rows])}) > 1:
            raise InputError(f"{one.table.source} mixes rates and probabilities. Give one kind.")
        hazards = values[source_rows]
        if one.measure.kind != "rate":
            hazards = from_probabilities(one, ages[known], hazards)
        curves.append(
            with_open_end(one, ages[known], hazards, expectancies[source_rows], notices.append)
        )
    ages = np.unique(np.concatenate([own_ages for own_ages, _ in curves]))
    filled = [
        curve[np.searchsorted(own_ages, ages, side="right") - 1] for own_ages, curve in curves
    ]
    hazards = np.stack(filled, axis=1).reshape(len(ages), len(sexes), len(years))
    return {"age": ages, "sex": sexes, "year": years}, in_years(series[0], ages, hazards, notices)


def _rows(
    series: list[Series],
    places: tuple[np.ndarray, np.ndarray, np.ndarray],
    keys: tuple[np.ndarray, tuple[str, ...], np.ndarray],
) -> np.ndarray:
    """The row for each age, sex and year, counted through all the series; -1 for none."""
    ages, sexes, years = keys
    shape, source = (len(ages), len(sexes), len(years)), series[0].table.source

    def describe(cell: Sequence[int]) -> str:
        age, sex, year = ages[cell[0]], sexes[cell[1]], years[cell[2]]
        return ", ".join(filter(None, (f"age {age:g}", sex, f"{year:g}" if year else "")))

    if np.prod(shape) > 100 * len(places[0]):
        raise InputError(
            f"{source} has {len(places[0]):,} rows for {np.prod(shape):,} combinations of age, sex "
            "and year. Give exactly one row for each."
        )
    rows = np.full(shape, -1)
    rows[places] = np.arange(len(places[0]))
    if (repeated := rows[places] != np.arange(len(places[0]))).any():
        row = int(repeated.argmax())
        cell = tuple(int(place[row]) for place in places)
        where = [one.table.place(k) for one in series for k in range(len(one.ages))]
        others = series[0].other_keys
        remedy = f" Keep the rows for one value of {quote(others)}." if others else ""
        raise InputError(
            f"{where[row]} and {where[rows[cell]]} are both for {describe(cell)}. Give exactly one "
            f"row for each age, sex and year.{remedy}"
        )
    for absent in np.argwhere(rows[ages < CENTENARIAN] < 0)[:1]:
        listed = f" Its sexes are {quote(sexes)}." if len(sexes) > 1 else ""
        raise InputError(
            f"{source} has no row for {describe(absent)}.{listed} Give exactly one row for each "
            "age, sex and year."
        )
    return rows
