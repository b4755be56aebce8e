"""Tables with a row for each subject and kind of event, or for each move that was possible."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.maths.kernels.pooling import pooled, ranked
from jaxmarkov.messages import counted
from jaxmarkov.notation.labels import find_state, fold, quote
from jaxmarkov.reading.files.columns import Column, RecordTable
from jaxmarkov.reading.records.groups import subject_numbers
from jaxmarkov.reading.records.layouts import Events, Long, event_flags, stacked, stacked_times

START_STOP = ("from", "to", "Tstart", "Tstop", "status")
"""The columns that R's mstate package writes."""


def _require_agreement(table: RecordTable, first: np.ndarray, apart: list[str], what: str) -> None:
    """Each row stands with the row ``first``, whose other cells are the ones that count."""
    for column in (c for c in table.columns.values() if fold(c.name) not in map(fold, apart)):
        for row in np.flatnonzero(column.codes != column.codes[first]):
            ours, theirs = (column.text(column.codes[k]) for k in (row, first[row]))
            if ours != theirs:
                raise InputError(
                    f'{table.place(int(row))} has "{ours}" in "{column.name}", but row '
                    f'{table.numbers[first[row]]} has "{theirs}" for the same {what}. Make them '
                    "agree; for a term on one move alone, use --move-covariates."
                )


@dataclass(frozen=True)
class EventRows:
    """The events of ``Events``, each on a row of its own.

    Attributes:
        events: In place of a time column, each has its value of the column ``kind``.
    """

    events: Events
    subject: str
    time: str
    kind: str
    flag: str

    @classmethod
    def parse(cls, events: object, columns: str, subject: str, time: str) -> "EventRows":
        (kind, _, flag), named = columns.partition(":"), Events.parse(events)
        if any(own_flag for *_, own_flag in named.events):
            raise InputError(
                "With --event-type, --events gives each state its type, as in well,ill=1,dead=2."
            )
        return cls(named, subject, time, kind.strip(), flag.strip() or "status")

    @property
    def columns(self) -> list[str]:
        return [self.time, self.kind, self.flag, *filter(None, [self.events.entry])]

    def _row_of_each(self, table: RecordTable, owner: np.ndarray) -> np.ndarray:
        """(events, subjects) the row of each, or -1."""
        codes, kinds = table.read_labels(table.column(self.kind, "--event-type"))
        rows, used = np.full((len(self.events.events), owner.max() + 1), -1), []
        for number, (state, kind, _) in enumerate(self.events.events):
            if (code := find_state(kind, kinds)) is None:
                raise InputError(
                    f'--events: no row has "{kind}" in "{self.kind}", for "{state}". Its values '
                    f"are {quote(kinds)}."
                )
            chosen = np.flatnonzero(codes == code)
            rows[number, owner[chosen]] = chosen
            for row in chosen[rows[number, owner[chosen]] != chosen][:1]:
                raise InputError(
                    f"{table.place(row)} and row {table.numbers[rows[number, owner[row]]]} are for "
                    "one subject and one type of event. Keep one, or give a row for each change "
                    "of state in place of --events."
                )
            used.append(code)
        if others := [kind for code, kind in enumerate(kinds) if code not in used]:
            count = counted(int((~np.isin(codes, used)).sum()), "row", "were")
            table.notices.append(
                f'{count} not used, since no state has the "{self.kind}" {quote(others)}.'
            )
        return rows

    def lengthen(self, table: RecordTable, date_order: str | None) -> Long:
        first, owner = pooled(subject_numbers(table.column(self.subject, "--subject")))
        _require_agreement(table, first[owner], [self.time, self.kind, self.flag], "subject")
        rows, entry = self._row_of_each(table, owner), self.events.entry
        read = stacked_times(table, [entry or self.time, self.time], "--time", date_order)
        begun, ended = read.values.reshape(2, -1)
        times = np.vstack([begun[first], np.where(rows < 0, np.nan, ended[rows])])
        column = table.column(self.flag, "--event-type TYPE:FLAG")
        flags = event_flags(table, column, ended)[rows] & (rows >= 0)
        events: list[tuple[str, str, str | None]] = [
            (state, self.time, None) for state, *_ in self.events.events
        ]
        return replace(self.events, events=events).in_rows(
            table.take(first), read._replace(values=times), list(flags)
        )


def is_start_stop(table: RecordTable, state: str) -> bool:
    """Whether a table is mstate's, and has no column of states."""
    return all(map(table.has, START_STOP)) and not table.has(state)


@dataclass(frozen=True)
class StartStop:
    """A stay has a row for each move that could end it, and ``status`` marks any that did."""

    subject: str

    @property
    def columns(self) -> list[str]:
        return list(START_STOP)

    @staticmethod
    def moves(table: RecordTable, declared: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
        """All those that the rows name, spelt as the states will be."""
        origin, end = (table.column(name, "--state") for name in START_STOP[:2])
        example = pooled(origin.codes, end.codes)[0]
        codes, labels = table.read_labels(stacked([origin, end]), declared)
        return tuple((labels[i], labels[j]) for i, j in codes.reshape(2, -1).T[example])

    def lengthen(self, table: RecordTable, date_order: str | None) -> Long:
        origin, end, *_, status = (table.column(name, "--state") for name in START_STOP)
        states, size = stacked([origin, end]), len(table.numbers)
        read = stacked_times(table, list(START_STOP[2:4]), "--time", date_order)
        begun, ended = read.values.reshape(2, size)
        for row in np.flatnonzero(~(ended >= begun) | origin.blank() | end.blank())[:1]:
            raise InputError(
                f"{table.place(row)} has a blank, or stops before it starts. Correct it."
            )
        owner = subject_numbers(table.column(self.subject, "--subject"))
        stay = pooled(owner, ranked(begun), ranked(ended), origin.codes)[1]
        first, is_made = np.unique(stay, return_index=True)[1], event_flags(table, status, ended)
        _require_agreement(table, first[stay], ["to", "status"], "stay")
        for row in np.flatnonzero(is_made & (np.bincount(stay, is_made)[stay] > 1))[-1:]:
            raise InputError(
                f"{table.place(row)}: its stay ends in two moves. Give one a status of 0."
            )
        # Among the stacked states, a stay ends in its own unless a move is made.
        last = first.copy()
        last[stay[is_made]] = size + np.flatnonzero(is_made)
        order = np.lexsort((first, ended[first], begun[first], owner[first]))
        first, last = first[order], last[order]
        goes_on = np.append(np.diff(owner[first]) == 0, False)
        later = np.roll(first, -1)
        is_joined = (begun[later] == ended[first]) & (states.codes[later] == states.codes[last])
        for row in later[goes_on & ~is_joined][:1]:
            raise InputError(
                f"{table.place(row)} does not start when and where the subject's previous stay "
                "ended. Correct it, or give the later stays a subject of their own."
            )
        is_kept = np.column_stack([np.ones(len(first), bool), ~goes_on])
        times = read._replace(values=np.column_stack([begun[first], ended[first]])[is_kept])
        shown: Column = states.take(np.column_stack([first, last])[is_kept])
        return table.take(np.column_stack([first, last % size])[is_kept]), times, shown
