"""Clocks: covariates that grow by a fixed amount in every cycle, such as age."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.messages import counted
from jaxmarkov.model.timescale import AGE, CALENDAR, FOLLOW_UP, YEAR, Timescale
from jaxmarkov.notation.dates import parse_dates
from jaxmarkov.notation.labels import fold, quote, split_list
from jaxmarkov.notation.named_values import entries
from jaxmarkov.notation.numbers import parse_number
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.files.columns import Column
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.times import cycle_length, read_times


def days_in_a_cycle(stated: object, known: float | None = None) -> float | None:
    """From ``--cycle-length``, which must agree with any length that is ``known`` already."""
    if stated is None:
        return known
    length, has_unit = cycle_length(stated, "--cycle-length")
    if not has_unit or (known is not None and not np.isclose(known, length)):
        raise InputError(
            f'--cycle-length is "{stated}". Give a length with its unit, such as 1m or 30d, '
            "and only where dates or --cycle do not already give another."
        )
    return length


def clock_rates(options: RecordOptions) -> dict[str, float | None]:
    """Each clock that the options name, with its growth in a cycle; None means that it is years."""
    given, rates = options.clock, {}
    written = (
        () if isinstance(given, Mapping) else (i for e in entries(given) for i in split_list(e))
    )
    pairs = (
        given.items()
        if isinstance(given, Mapping)
        else (str(i).partition("=")[::2] for i in written)
    )
    for name, text in pairs:
        try:
            rate = None if text in (None, "") else float(Fraction(str(text).strip()))
        except (ValueError, ArithmeticError):
            rate = 0.0
        if (
            not str(name).strip()
            or (rate is not None and not 0 < rate < 1e12)
            or name.strip() in rates
        ):
            raise InputError(
                f'--clock: "{name}={text}" cannot be used. Name each column once, with the '
                "positive amount by which it grows in one cycle, as in age=1/12."
            )
        rates[name.strip()] = rate
    if options.birth_date:
        rates.setdefault(AGE, None)
    if (axis := cut_clock(options)) is not None:
        rates.setdefault(axis, None)
    return rates


def cut_clock(options: RecordOptions) -> str | None:
    """The clock that cut-points are on. Cuts that are written as dates are on the calendar."""
    given = options.at
    items = () if given is None or isinstance(given, int | float) else split_list(given)
    dated = any(
        parse_number(str(item)) is None and any(map(str.isdigit, str(item))) and len(str(item)) > 6
        for item in items
    )
    return options.cut_clock or (CALENDAR if dated else None)


def cut_times(options: RecordOptions, timescale: Timescale) -> tuple[int, ...]:
    """The times of cuts that ``at`` gives as values of the clock, or as dates."""
    times = []
    for item in map(
        str,
        [options.at] if isinstance(options.at, int | float) else split_list(options.at),
    ):
        if (value := parse_number(item)) is None:
            if not timescale.is_calendar:
                raise InputError(f'--at is "{item}". Give values of the clock {timescale.clock}.')
            value = 1970 + parse_dates([item], options.date_order, lambda _: "--at")[0] / YEAR
        times.append(timescale.time_of(value))
    if len(set(times)) < len(times):
        raise InputError("Two cuts in --at fall in one cycle. Drop one, or give a shorter --cycle.")
    return tuple(sorted(times))


def _made_clock(
    histories: Histories, name: str, rate: float, options: RecordOptions
) -> np.ndarray | None:
    """By row of the histories, the values of a clock that is no column of the source."""
    table, born = histories.table, options.birth_date
    if name == AGE and born:
        dates = read_times(table, table.column(born, "--birth-date"), options.date_order)
        if not (dates.are_dates and histories.dated):
            raise InputError(
                f'--birth-date needs dates both in "{born}" and in the time column. With a column '
                "of ages, give --clock in its place."
            )
        ages = (histories.moment - dates.values[histories.row]) / YEAR
        if (ages < 0).any():
            raise InputError(
                f"{histories.place(int((ages < 0).argmax()))} is seen before the date of birth. "
                "Correct it; years of two digits need their century."
            )
        if table.has(AGE):
            histories.notices.append(
                f'The column "{AGE}" was replaced by the age from --birth-date.'
            )
        return np.asarray(ages)
    if table.has(name):
        return None
    if name == FOLLOW_UP:
        times = histories.unrounded_time
        return np.asarray(rate * (times - times[histories.first][histories.owner]))
    if name == CALENDAR and histories.dated:
        return np.asarray(1970 + histories.moment / YEAR)
    raise InputError(
        f'--clock: {table.source} has no column "{name}". Name a column, {FOLLOW_UP} for the time '
        f"since the first row, {STATE_TIME} for that in the present state or, if the times are "
        f"dates, {CALENDAR} for the calendar."
    )


def _enter_apart(histories: Histories) -> bool:
    return bool(np.ptp(histories.time[histories.first]))


def with_clocks(
    histories: Histories, options: RecordOptions, fitted: Timescale | None = None
) -> Histories:
    """The histories with their clocks and their timescale. New subjects keep a ``fitted`` origin.

    If cuts are on a clock, each subject's times are shifted so that they count on it.
    """
    days = days_in_a_cycle(options.cycle_length, histories.cycle_days)
    table, rates, is_made = histories.table, {}, dict[str, bool]()
    for name, rate in clock_rates(options).items():
        if name == STATE_TIME and histories.so_far is not None:
            continue
        if rate is None and days is None:
            raise InputError(
                f"The clock {name} needs its growth in one cycle, as in --clock {name}=1/12. For a "
                "clock in years, --cycle-length serves too."
            )
        rates[name] = rate or (days or 0) / YEAR
        made = _made_clock(histories, name, rates[name], options)
        if is_made.setdefault(name, made is not None):
            values = np.full(len(table.numbers), np.nan)
            values[histories.row] = made
            columns = {key: c for key, c in table.columns.items() if fold(key) != fold(name)}
            heading = [*(key for key in table.heading if fold(key) != fold(name)), name]
            column = Column(name, np.arange(len(values)), values)
            table = replace(table, heading=tuple(heading), columns={**columns, name: column})
    read = [name for name in rates if not is_made[name]]
    if read and options.wide and not histories.dated and _enter_apart(histories):
        histories.notices.append(
            f"Subjects begin at different waves, and {quote(read)} was taken as the value at each "
            "one's first wave with a state. If it is that at the study's first wave, correct it."
        )
    histories = replace(histories, table=table, clocks=rates)
    time_column, axis = fold(str(options.time)), cut_clock(options)
    if axis is None:
        axis = next((name for name in rates if fold(name) == time_column), None)
        return replace(histories, timescale=Timescale(days, axis, 0.0, rates.get(axis or "", 1.0)))
    values = advanced(
        histories, table.read_numbers(table.column(axis, "--cut-clock"))[histories.row], rates[axis]
    )
    if np.isnan(values).any():
        raise InputError(
            f'{histories.place(int(np.isnan(values).argmax()))} has no value for "{axis}", which '
            "the cuts are on. Fill it in."
        )
    is_calendar = axis == CALENDAR and is_made[axis]
    origin = fitted.origin if fitted else float(values.min()) if values.min() > 1000 else 0.0
    cycles = (values[histories.first] - origin) / rates[axis]
    steps = np.floor(cycles * histories.substeps + 0.5 + 1e-9).astype(np.int64)
    shift = np.zeros(len(table.numbers), np.int64)
    shift[histories.row] = (steps - histories.steps[histories.first])[histories.owner]
    timescale = Timescale(days, axis, origin, rates[axis], is_calendar)
    shifted = histories.at_steps(histories.steps + shift[histories.row])
    return replace(shifted, shift=shift, timescale=timescale)


def advanced(histories: Histories, values: np.ndarray, rate: float) -> np.ndarray:
    """A clock at each row, from the first value that its subject has; NaN for one with none."""
    rows = np.where(np.isnan(values), len(values) - 1, np.arange(len(values)))
    anchor = np.minimum.reduceat(rows, np.flatnonzero(histories.first))[histories.owner]
    anchored = np.where(histories.owner[anchor] == histories.owner, values[anchor], np.nan)
    times = histories.unrounded_time
    return np.round(anchored + rate * (times - times[anchor]), 10)


def _rounding(values: np.ndarray) -> float:
    """The last decimal place that the values use."""
    return next(
        (
            unit
            for unit in (1, 0.1, 0.01)
            if np.allclose(values / unit, np.round(values / unit), rtol=0, atol=1e-6)
        ),
        1e-3,
    )


def disagreement(
    histories: Histories, name: str, given: np.ndarray, clock: np.ndarray
) -> list[str]:
    """A notice if later rows disagree with the clock by more than rounding."""
    off = np.abs(given - clock) > 1.001 * (
        _rounding(given[~np.isnan(given)]) + histories.clocks[name]
    )
    # Under --events or --wide, a subject's rows all repeat one row of the source.
    source_row = histories.table.numbers[histories.row]
    off &= source_row != source_row[histories.first][histories.owner]
    if not off.any():
        return []
    row = int(off.argmax())
    text = (
        f'{histories.place(row)} has {given[row]:g} for "{name}", where the clock from its first '
        f"row gives {clock[row]:.6g}; {counted(off.sum(), 'row', 'differ')} like this, and the "
        "clock was used. That is right for a value at entry. Otherwise check the rate in --clock."
    )
    return [text]


def unnamed_clock(histories: Histories, name: str, values: np.ndarray) -> list[str]:
    """A notice if a covariate that is no clock grows in step with time."""
    change = values[histories.last] - values[histories.first]
    cycles = histories.unrounded_time[histories.last] - histories.unrounded_time[histories.first]
    if change.sum() <= 0 or np.ptp(values) <= 1 or np.diff(histories.time).max(initial=0) < 1:
        return []
    rate, rounding = change.sum() / cycles.sum(), _rounding(values)
    follows = np.abs(change - rate * cycles) <= 1.001 * (rounding + rate) + 0.02 * change
    if follows.mean() < 0.95 or change[cycles > 0].mean() < rounding:
        return []
    usual = min((1, 1 / 2, 1 / 4, 1 / 12, 1 / 52, 1 / 365.25), key=lambda r: abs(np.log(r / rate)))
    shown = f"1/{1 / usual:.6g}".replace("1/365.25", "4/1461") if usual < 1 else "1"
    shown = shown if abs(usual / rate - 1) < 0.01 else f"{rate:.4g}"
    text = (
        f'"{name}" grows with time, but the model holds it still between rows and in every '
        f"prediction. To let it advance, give --clock {name}={shown}."
    )
    return [text]
