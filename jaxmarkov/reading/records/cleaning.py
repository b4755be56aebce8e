"""Repeated rows, rows after death and rows that share a cycle."""

from dataclasses import replace

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.messages import counted
from jaxmarkov.reading.records.histories import Histories

_ONLY_ROW = "are a subject's only row"


def _same_as_previous(histories: Histories, *arrays: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce([~histories.first, *(a == np.roll(a, 1) for a in arrays)])


def without_repeats(histories: Histories) -> Histories:
    """Leave out rows that equal an earlier one in every column that the model reads."""
    tied = _same_as_previous(histories, histories.moment)
    rows = np.flatnonzero(tied | np.roll(tied, -1))
    if not len(rows):
        return histories
    columns = [column.codes[histories.row[rows]] for column in histories.table.columns.values()]
    keys = np.stack([np.cumsum(~tied)[rows], histories.state[rows], *columns], axis=1)
    repeated = np.zeros(len(histories), bool)
    repeated[rows] = True
    repeated[rows[np.unique(keys, axis=0, return_index=True)[1]]] = False
    return histories.without(repeated, "repeat the time, state and other values of another row")


def has_ended(histories: Histories, terminal: np.ndarray) -> np.ndarray:
    """Which rows have one of the marked labels."""
    return np.r_[terminal, np.zeros(len(histories.sets) - len(terminal), bool)][histories.state]


def ending_at(histories: Histories, terminal: np.ndarray) -> Histories:
    """End each history at its first terminal label. Of rows at one time, that one is the last."""
    ended = has_ended(histories, terminal)
    if not (ended & ~histories.last).any():
        return histories
    # Rows at one time may have been put in successive cycles, which must stay in order.
    order = np.lexsort((ended, histories.moment, histories.subject))
    histories = histories.take(order).at_steps(histories.steps)
    ended = has_ended(histories, terminal)
    end = np.where(histories.first, -1, np.roll(histories.latest(ended), 1))
    after = end >= 0
    agrees = histories.sets[histories.state, np.where(after, histories.state[end], 0)]
    if (revived := after & ~agrees).any():
        row = revived.argmax()
        earlier = histories.table.numbers[histories.row[end[row]]]
        move = ":".join(
            histories.labels[histories.sets[histories.state[k]].argmax()] for k in (end[row], row)
        )
        raise InputError(
            f"{histories.place(row)} is in {histories.describe(row)} after "
            f"{histories.describe(end[row])} (row {earlier}), which the model never lets anyone "
            f"leave. Correct either row, or allow the move {move}."
        )
    return histories.without(after, "come after an absorbing state")


def entries_of(histories: Histories, marked: np.ndarray) -> np.ndarray:
    """The rows that enter a marked label: the last row that says anything about it ruled it out."""
    entered = np.zeros(len(histories), bool)
    for label in np.flatnonzero(marked):
        inside = histories.state == label
        before = np.roll(histories.latest(inside | ~histories.sets[histories.state, label]), 1)
        entered |= inside & ~histories.first & ((before < 0) | ~inside[before])
    return entered


def with_entries_apart(histories: Histories, entries: np.ndarray) -> Histories:
    """Put each marked row at least a cycle after the row before, and keep later rows after it."""
    if not (crowded := entries & _same_as_previous(histories, histories.steps)).any():
        return histories
    histories.notices.append(
        f"{counted(crowded.sum(), 'row', 'enter')} an absorbing or exact state "
        + (
            "at the time of an earlier row. Each was counted an instant later."
            if histories.has_rates
            else "in the cycle of an earlier row. Each was counted in the next cycle; a shorter "
            "--cycle avoids this."
        )
    )
    return histories.at_steps(_earliest_times(histories.steps, histories.owner, entries))


def _earliest_times(time: np.ndarray, subject: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The earliest times from these on that never fall, and that rise at each marked row."""
    # Less this offset, the running maximum starts afresh with each subject.
    offset = np.cumsum(apart) - subject * (np.ptp(time) + len(time) + 1)
    return np.asarray(np.maximum.accumulate(time - offset) + offset)


def kept_apart(histories: Histories, rounded: np.ndarray) -> np.ndarray:
    """Rounded times, put later where rows at different times would otherwise share one."""
    is_later = ~histories.first & (np.diff(histories.steps, prepend=0) > 0)
    return _earliest_times(rounded, histories.owner, is_later)


def _events(histories: Histories) -> np.ndarray:
    """The rows whose known state differs from the subject's last known one."""
    before, after = histories.known_pairs()
    events = np.zeros(len(histories), bool)
    events[after] = histories.state[before] != histories.state[after]
    return events


def _by_kind(histories: Histories, rows: np.ndarray) -> str:
    counts = np.bincount(histories.state[rows])
    return ", ".join(f'{counts[k]:,} into "{histories.labels[k]}"' for k in np.flatnonzero(counts))


def _postponed(histories: Histories, time: np.ndarray, events: np.ndarray, why: str) -> Histories:
    time = _earliest_times(time, histories.owner, np.zeros(len(time), bool))
    if (moved := events & (time > histories.steps)).any():
        histories.notices.append(
            "Some events were counted an instant later, to keep them apart: "
            f"{_by_kind(histories, moved)}."
            if histories.has_rates
            else f"Some events were counted in a later cycle, so that {why}: "
            f"{_by_kind(histories, moved)}. A shorter --cycle avoids this."
        )
    return histories.at_steps(time)


def with_events_after_entry(histories: Histories) -> Histories:
    """Count an event in a subject's first cycle in the second."""
    events, entry = _events(histories), histories.steps[histories.first][histories.owner]
    time = np.maximum(histories.steps, entry + events)
    return _postponed(histories, time, events, "nobody starts in an event")


def with_events_apart(histories: Histories) -> Histories:
    """Put each change of state at least a cycle after the one before, so that none is lost."""
    events, time = _events(histories), histories.steps.copy()
    opening = histories.known & (
        histories.first | (np.roll(histories.latest(histories.known), 1) < 0)
    )
    rows = np.flatnonzero(events | opening)
    if events.any():
        time[rows] = _earliest_times(time[rows], histories.owner[rows], events[rows])
    return _postponed(histories, time, events, "each has a cycle of its own")


def _note_lost_events(histories: Histories, shared: np.ndarray) -> None:
    kept = np.flatnonzero(~np.roll(shared, -1))[np.cumsum(~shared) - 1]
    lost = _events(histories) & (histories.state != histories.state[kept])
    if lost.any() and histories.has_rates:
        histories.notices.append(
            "Some events were lost, as a later state has the same time: "
            f"{_by_kind(histories, lost)}. --keep-events counts the later state an instant later."
        )
    elif lost.any():
        histories.notices.append(
            "Some events were lost, as a later state shares their cycle: "
            f"{_by_kind(histories, lost)}. A shorter --cycle keeps them, and so does "
            "--keep-events, which counts the later state in the next cycle."
        )


def one_row_a_cycle(histories: Histories, terminal: np.ndarray, *, refuse: bool) -> Histories:
    """Of rows in one cycle keep the later, and a known state over an unknown one."""
    shared = _same_as_previous(histories, histories.steps)
    if not shared.any():
        return histories
    if refuse:
        row = int(shared.argmax())
        raise InputError(
            f"{histories.place(row)} has two rows at one time. Correct them, or give --same-cycle "
            "later."
            if histories.has_rates
            else f"{histories.place(row)} has two rows in cycle {histories.time[row]}. Give a "
            "shorter --cycle, or --same-cycle later."
        )
    at_entry = histories.steps == histories.steps[histories.first][histories.owner]
    histories = with_entries_apart(histories, has_ended(histories, terminal) & at_entry)
    shared = _same_as_previous(histories, histories.steps)
    known = histories.latest(histories.known)
    inherits = (known >= 0) & (histories.steps[known] == histories.steps)
    inherits &= histories.sets[histories.state, np.where(inherits, histories.state[known], 0)]
    histories = replace(
        histories, state=np.where(inherits, histories.state[known], histories.state)
    )
    _note_lost_events(histories, shared)
    reason = "share a cycle with a later row, which was kept (a shorter --cycle keeps both)"
    reason = "share their time with a later row, which was kept" if histories.has_rates else reason
    return histories.without(np.roll(shared, -1), reason)


def from_first_known(histories: Histories) -> Histories:
    """Keep what a likelihood that is conditional on the first known state can use."""
    early = histories.latest(histories.known) < 0
    return histories.without(early, "come before the subject's first known state")


def with_a_move(histories: Histories, *, keep_ends: bool = False) -> Histories:
    """Leave out the rows that add nothing to that likelihood. A blank end of follow-up may."""
    if keep_ends or histories.known.all():
        return histories.without(histories.first & histories.last, _ONLY_ROW)
    informative = np.flatnonzero(histories.state != histories.unknown_code)
    end = np.zeros(histories.owner[-1] + 1, int)
    end[histories.owner[informative]] = informative
    late = np.arange(len(histories)) > end[histories.owner]
    histories = histories.without(late, "have no state and end a history")
    return histories.without(histories.first & histories.last, _ONLY_ROW)


def with_states_carried(histories: Histories) -> Histories:
    """Where every change is a row, a row that allows the last known state is still in it."""
    known = histories.latest(histories.known)
    carried = (known >= 0) & ~histories.known
    fits = histories.sets[histories.state, np.where(carried, histories.state[known], 0)]
    if (vague := carried & ~fits).any():
        row = vague.argmax()
        raise InputError(
            f"{histories.place(row)} changes to {histories.describe(row)}, but --observed changes "
            "needs the new state. Give it, or use --observed visits."
        )
    if carried.any():
        histories.notices.append(
            f"{counted(carried.sum(), 'row', 'name')} no single state. As every change is "
            "recorded, the subject was taken to be still in the last one."
        )
    return replace(histories, state=np.where(carried, histories.state[known], histories.state))
