"""The moves that a table of event times can show."""

from dataclasses import replace

import numpy as np

from jaxmarkov.messages import counted
from jaxmarkov.model.structure import Structure
from jaxmarkov.notation.labels import find_state
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.layouts import Events

# Where a larger share of subjects goes on from a state, that is no slip.
_RARE = 0.2


def _with_listed_moves(structure: Structure, histories: Histories) -> Structure:
    listed = np.eye(len(structure.states), dtype=bool)
    for move in histories.listed_moves:
        if None not in (ends := [find_state(end, structure.states) for end in move]):
            listed[tuple(ends)] = True
    moves = ", ".join(sorted(map(":".join, histories.listed_moves)))
    histories.notices.append(
        f"The table has mstate's rows, so the model has the moves that they name: {moves}."
    )
    return replace(structure, allowed=structure.allowed & (listed | ~structure.free))


def _note_exits_from_the_last(histories: Histories, last: str, entries: np.ndarray) -> None:
    """The last event is death as a rule. ``entries`` (states, subjects) are rows, or NaN."""
    if (state := find_state(last, histories.labels)) is None:
        return
    goes_on = (entries > entries[state]).any(0)
    if 0 < goes_on.sum() <= _RARE * np.isfinite(entries[state]).sum():
        histories.notices.append(
            f'{histories.place(int(entries[state, goes_on.argmax()]))} has an event after "{last}"'
            f" ({counted(int(goes_on.sum()), 'subject')} in all), so the model lets that state be "
            f"left. If it cannot be, correct the times, and give --absorbing {last}."
        )


def without_moves_back(
    structure: Structure, histories: Histories, options: RecordOptions
) -> Structure:
    """Under ``events`` with no ``allow``, the structure without the moves that undo an event.

    Such a table has one time for each state, so it cannot record a return. A move goes back if it
    leads to the first state, or reverses the only order in which two events are ever seen. A table
    of start-stop rows names its moves itself.
    """
    states, size = structure.states, len(structure.states)
    if options.allow is not None or states != histories.labels:
        return structure
    if histories.listed_moves:
        return _with_listed_moves(structure, histories)
    if options.events is None:
        return structure
    rows = np.flatnonzero(histories.known)
    # Each subject's row and time of entry into each state, or NaN.
    row, time = np.full((2, size, histories.owner[-1] + 1), np.nan)
    places = histories.state[rows], histories.owner[rows]
    np.fmin.at(row, places, rows)
    np.fmin.at(time, places, histories.moment[rows])
    _note_exits_from_the_last(histories, Events.parse(options.events).states[-1], row)
    is_listed_before = np.array([(entry < row).any(1) for entry in row])
    is_earlier = np.array([(moment < time).any(1) for moment in time])
    back = is_earlier.T & ~is_listed_before
    if (first := find_state(Events.parse(options.events).first, states)) is not None:
        back[:, first] = np.arange(size) != first
    back &= structure.free
    # A row whose other entries are all fixed needs its last free one.
    back &= (structure.free & ~back).any(1, keepdims=True)
    if not back.any():
        return structure
    moves = ", ".join(f"{states[i]}:{states[j]}" for i, j in np.argwhere(back))
    histories.notices.append(
        f"--events records no move back from an event, so the model leaves out {moves}. "
        "Give --allow to choose the moves."
    )
    return replace(structure, allowed=structure.allowed & ~back)
