"""Tables with a row per subject, turned into a row per observation."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.messages import counted
from jaxmarkov.notation.labels import as_label, split_list
from jaxmarkov.notation.numbers import StoredNumber, parse_number
from jaxmarkov.notation.periods import coded_periods
from jaxmarkov.reading.files.columns import MISSING_MARKS, Column, RecordTable
from jaxmarkov.reading.records.times import Times, read_times

Long = tuple[RecordTable, Times, Column]


def _pairs(value: object) -> list[tuple[str, Any]]:
    if isinstance(value, Mapping):
        return [(as_label(name), given) for name, given in value.items()]
    items = [as_label(item).partition("=") for item in split_list(value)]
    return [(name.strip(), given.strip() or None) for name, _, given in items]


def stacked_times(table: RecordTable, names: list[str], flag: str, order: str | None) -> Times:
    """Several columns of times, one after the other. They share one order of day and month."""
    columns = [table.column(name, flag) for name in names]
    if all(column.values.dtype.kind == "M" or column.blank().all() for column in columns):
        parts = [read_times(table, column, order) for column in columns]
        return Times(np.concatenate([p.values for p in parts]), any(p.are_dates for p in parts))
    repeated = replace(table, numbers=np.tile(table.numbers, len(names)))
    if all(c.values.dtype.kind in "iuf" and c.unit == columns[0].unit for c in columns):
        values, codes = np.unique([c.values[c.codes] for c in columns], return_inverse=True)
        numbers = Column(
            " or ".join(dict.fromkeys(names)), codes.ravel(), values, unit=columns[0].unit
        )
        return read_times(repeated, numbers, order)
    return read_times(repeated, stacked([replace(c, labels=None) for c in columns]), order)


def event_flags(table: RecordTable, column: Column, times: np.ndarray) -> np.ndarray:
    """A blank flag is no event. Beside a time it may as well be unknown, so that gets a notice."""
    is_blank = [column.text(code).casefold() in MISSING_MARKS for code in range(len(column.values))]
    if (is_unknown := np.array(is_blank)[column.codes] & ~np.isnan(times)).any():
        table.notices.append(
            f'{table.place(int(is_unknown.argmax()))} has a time but no "{column.name}". In '
            f"{counted(int(is_unknown.sum()), 'row')} like that, the event was taken not to have "
            "happened. If that is not known, leave those subjects out."
        )
    return table.read_flags(column)


def stacked(columns: list[Column]) -> Column:
    """Several columns as one, each under the last."""
    offsets = np.cumsum([0, *(len(column.values) for column in columns)])
    texts = [_texts(column) for column in columns]
    position: dict[str, int] = {}
    merged = np.array([position.setdefault(text, len(position)) for part in texts for text in part])
    codes = np.concatenate([c.codes + offset for c, offset in zip(columns, offsets, strict=False)])
    name = " or ".join(dict.fromkeys(column.name for column in columns))
    return Column(name, merged[codes], np.fromiter(position, object))


def _texts(column: Column) -> list[str]:
    """The distinct values as text that reads back as the same number or length of time."""
    if column.is_text and not column.labels:
        return list(column.values)
    texts = map(column.text, range(len(column.values)))
    return [
        f"{text} {column.unit}" if text and column.unit else StoredNumber(text) for text in texts
    ]


@dataclass(frozen=True)
class Waves:
    """A column for each wave. Its time is a number, another column, or the number in its name."""

    waves: list[tuple[str, Any]]

    @classmethod
    def parse(cls, wide: object) -> "Waves":
        waves = _pairs(wide)
        if len(waves) < 2:
            raise InputError("--wide needs two columns or more, as in wave1=0,wave2=12.")
        return cls(waves)

    @property
    def columns(self) -> list[str]:
        return [str(name) for wave in self.waves for name in wave if name is not None]

    def lengthen(self, table: RecordTable, date_order: str | None) -> Long:
        states = stacked([table.column(name, "--wide") for name, _ in self.waves])
        given = [self._time(name, time) for name, time in self.waves]
        numbers, size = [parse_number(text) for text in given], len(table.numbers)
        times = Times(np.repeat(np.array(numbers, float), size), are_dates=False)
        if None not in numbers and coded_periods(np.unique(times.values)):
            waves = np.repeat(np.arange(len(given)), size)
            column = Column("--wide", waves, np.array(numbers, float))
            times = read_times(table, column, date_order)
        if named := [text for text, number in zip(given, numbers, strict=True) if number is None]:
            read = stacked_times(table, named, "--wide", date_order)
            if read.are_dates and len(named) < len(given):
                raise InputError("--wide mixes dates with numbers. Give every wave a date column.")
            times.values[np.isnan(times.values)] = read.values
            times = read._replace(values=times.values)
        seen = np.flatnonzero(~states.blank())
        return table.take(seen % size), times._replace(values=times.values[seen]), states.take(seen)

    @staticmethod
    def _time(name: str, time: object) -> str:
        numbers = re.findall(r"\d+(?:\.\d+)?", name)
        if time is None and len(numbers) != 1:
            raise InputError(f'--wide: "{name}" does not show its time. Write it as {name}=12.')
        return numbers[0] if time is None else str(time)


@dataclass(frozen=True)
class Events:
    """A first state, and for each other a time and a flag that says whether it was entered.

    Follow-up ends at a subject's latest time. It starts at 0, or at the first state's own time.
    """

    first: str
    entry: str | None
    events: list[tuple[str, str, str | None]]

    @classmethod
    def parse(cls, events: object) -> "Events":
        (first, entry), *others = _pairs(events) or [("", None)]
        parts = [p.split(":") if isinstance(p, str) else list(p or ()) for _, p in others]
        if not others or not all(len(part) in (1, 2) for part in parts) or ":" in (entry or ""):
            raise InputError(
                "--events needs the first state, then each other state with its time and flag "
                "columns, as in well,ill=relapse_time:relapsed,dead=last_time:died."
            )
        named = zip(others, parts, strict=True)
        return cls(first, entry, [(s, p[0], p[1] if len(p) > 1 else None) for (s, _), p in named])

    @property
    def states(self) -> list[str]:
        return [self.first, *(state for state, _, _ in self.events)]

    @property
    def columns(self) -> list[str]:
        names = [self.entry, *(name for event in self.events for name in event[1:])]
        return [name for name in names if name]

    def lengthen(self, table: RecordTable, date_order: str | None) -> Long:
        size, names = len(table.numbers), [time for _, time, _ in self.events]
        read = stacked_times(table, [self.entry or names[0], *names], "--events", date_order)
        read = read._replace(values=read.values.reshape(-1, size))
        flags = [
            None if flag is None else event_flags(table, table.column(flag, "--events"), times)
            for (*_, flag), times in zip(self.events, read.values[1:], strict=True)
        ]
        return self.in_rows(table, read, flags)

    def in_rows(self, table: RecordTable, read: Times, flags: list[np.ndarray | None]) -> Long:
        """From the times (states, subjects), and each event's flags if it has any."""
        size, times = len(table.numbers), read.values.copy()
        if self.entry is None:
            if read.are_dates:
                raise InputError(f"--events: with dates, name the start, as in {self.first}=date.")
            times[0] = 0
        entered = ~np.isnan(times)
        if not entered[0].all():
            place = table.place(int(entered[0].argmin()))
            raise InputError(f'{place}: the start, "{self.entry}", is blank. Give it.')
        for k, ((state, time, _), flag) in enumerate(zip(self.events, flags, strict=True), 1):
            if flag is not None:
                entered[k] = flag
            if (faulty := entered[k] & ~(times[k] >= times[0])).any():
                raise InputError(
                    f'{table.place(int(faulty.argmax()))}: "{state}" is entered, but "{time}" is '
                    "blank or comes before the start. Correct the times."
                )
        end, latest = np.fmax.reduce(times), np.where(entered, times, -np.inf)
        last = len(times) - 1 - latest[::-1].argmax(0)
        kept = np.flatnonzero(np.vstack([entered, end > latest.max(0)]))
        codes = np.r_[np.repeat(np.arange(len(times)), size), last][kept]
        states = Column("state", codes, np.array(self.states, object), ordered=True)
        moments = read._replace(values=np.r_[times.ravel(), end][kept])
        return table.take(kept % size), moments, states
