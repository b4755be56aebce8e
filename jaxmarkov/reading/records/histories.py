"""Subjects' rows in order, and the account of every row that was left out."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.notation.labels import state_index
from jaxmarkov.reading.files.columns import Column, RecordTable

if TYPE_CHECKING:
    from jaxmarkov.model.timescale import Timescale


@dataclass(frozen=True, eq=False)
class Histories:
    """Rows sorted by subject and time.

    Attributes:
        table: The source, with all its rows.
        ids: The column that names the subjects.
        labels: The states as the data record them.
        sets: (codes, labels) what each code of ``state`` stands for. The first codes are the
            labels themselves, the next is any of them, and the rest are the user's sets.
        row: Each row's position in ``table``.
        subject: A number that is the same for one subject's rows.
        moment: Its time as given; days for dates. NaN in a row that was added to end follow-up.
        time: Its time in whole cycles.
        state: Its code.
        weight: Its subject's weight.
        left_out: For each reason, the numbers that the rows have in the source.
        listed_moves: The possible ones, if the source names them.
        ordered: Whether the order of ``labels`` has a meaning.
        surveyed: Whether the weights are sampling weights, and not counts of subjects.
        weight_unit: What sampling weights were divided by, to give them a mean of 1.
        dated: Whether the times were dates.
        cycle_days: The length of a cycle, where the times or the options give it.
        cycle: That length in the unit of ``moment``.
        clocks: The columns that grow with time, and by how much in a cycle.
        shift: By row of ``table``, the steps that were added so that times count on a clock.
        wave_factors: Where survey weights change by wave, each row's over its subject's weight, by
            row of ``table``.
        substeps: Into how many steps a model of rates divides a cycle.
        step: For such a model, each row's time in those steps.
        so_far: If the model counts the time in a state, by row of ``table``, the cycles that were
            spent in the state before the row. Only those of first rows are used.
    """

    table: RecordTable
    ids: Column
    labels: tuple[str, ...]
    sets: np.ndarray
    row: np.ndarray
    subject: np.ndarray
    moment: np.ndarray
    time: np.ndarray
    state: np.ndarray
    weight: np.ndarray
    left_out: tuple[tuple[str, np.ndarray], ...] = ()
    listed_moves: tuple[tuple[str, str], ...] = ()
    ordered: bool = True
    surveyed: bool = False
    weight_unit: float = 1.0
    dated: bool = False
    cycle_days: float | None = None
    cycle: float = 1.0
    clocks: dict[str, float] = field(default_factory=dict)
    timescale: "Timescale" = None  # type: ignore[assignment]
    shift: np.ndarray | None = None
    wave_factors: np.ndarray | None = None
    substeps: int = 1
    step: np.ndarray | None = None
    so_far: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def first(self) -> np.ndarray:
        """Which rows begin a history."""
        return np.r_[True, self.subject[1:] != self.subject[:-1]][: len(self)]

    @property
    def last(self) -> np.ndarray:
        """Which rows end one."""
        return np.roll(self.first, -1)

    @cached_property
    def owner(self) -> np.ndarray:
        """Each row's subject, counted from 0 without gaps."""
        return np.cumsum(self.first) - 1

    @cached_property
    def known(self) -> np.ndarray:
        """Which rows name one state."""
        return self.state < len(self.labels)

    @property
    def has_rates(self) -> bool:
        """Whether the times were read for a model in continuous time."""
        return self.step is not None

    @property
    def steps(self) -> np.ndarray:
        """The times as the likelihood counts them."""
        return self.time if self.step is None else self.step

    @property
    def unrounded_time(self) -> np.ndarray:
        """The same in cycles."""
        return self.time if self.step is None else self.step / self.substeps

    @property
    def cycle_in_units(self) -> float | None:
        """Rates are for one unit of the time column, or for a cycle if it holds dates."""
        return None if self.step is None else 1.0 if self.dated else self.cycle

    def at_steps(self, steps: np.ndarray) -> "Histories":
        """The same rows at other ``steps``."""
        if self.step is None:
            return replace(self, time=steps)
        return replace(self, step=steps, time=(steps + self.substeps // 2) // self.substeps)

    @property
    def given_time(self) -> np.ndarray:
        """The times in cycles, before any shift onto a clock."""
        steps = self.steps if self.shift is None else self.steps - self.shift[self.row]
        return steps / self.substeps if self.has_rates else steps

    @property
    def unknown_code(self) -> int:
        return len(self.labels)

    @cached_property
    def subject_weights(self) -> np.ndarray:
        return self.weight[self.first]

    def factors_from(self, rows: np.ndarray) -> np.ndarray | int:
        """How much more than its subject's weight the move from each of some rows counts."""
        return 1 if self.wave_factors is None else self.wave_factors[self.row[rows]]

    @property
    def move_weights(self) -> np.ndarray:
        """That of the move which ends at each row."""
        if self.wave_factors is None:
            return self.weight
        return self.weight * self.factors_from(np.arange(len(self)) - ~self.first)

    @property
    def notices(self) -> list[str]:
        """The list that collects what was assumed or changed."""
        return self.table.notices

    @property
    def subject_ids(self) -> np.ndarray:
        """Each subject's identifier, as the source has it."""
        return np.asarray(self.ids.values[self.ids.codes[self.row[self.first]]])

    def subject_label(self, position: int) -> str:
        return self.ids.text(self.ids.codes[self.row[position]])

    def place(self, position: int) -> str:
        """The start of a message about a row."""
        return f"{self.table.place(self.row[position])}: subject {self.subject_label(position)}"

    def describe(self, position: int) -> str:
        """A row's state, for a message."""
        names = np.array(self.labels)[self.sets[self.state[position]]]
        return " or ".join(f'"{name}"' for name in names)

    def take(self, rows: np.ndarray) -> "Histories":
        """Some rows, by mask or position."""
        names = (
            "row",
            "subject",
            "moment",
            "time",
            "state",
            "weight",
            *(["step"] if self.has_rates else []),
        )
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def without(self, unwanted: np.ndarray, reason: str) -> "Histories":
        """Leave rows out, and record why."""
        if not unwanted.any():
            return self
        if unwanted.all():
            raise InputError(
                f"{self.table.source}: no rows are left once those are left out that {reason}. "
                "Check --subject, --time, --state and --cycle."
            )
        numbers = np.sort(self.table.numbers[self.row[unwanted]])
        return replace(self.take(~unwanted), left_out=(*self.left_out, (reason, numbers)))

    def relabelled(self, labels: tuple[str, ...]) -> "Histories":
        """The same rows under another order of labels, to which some may be added."""
        if labels == self.labels:
            return self
        first_rows = (int((self.state == k).argmax()) for k in range(len(self.labels)))
        places = [
            state_index(label, labels, self.place(row))
            for label, row in zip(self.labels, first_rows, strict=True)
        ]
        sets = np.zeros((len(self.sets) - len(self.labels), len(labels)), bool)
        sets[:, places], sets[0] = self.sets[len(self.labels) :], True
        codes = np.r_[places, len(labels) + np.arange(len(sets))].astype(int)
        sets = np.vstack([np.eye(len(labels), dtype=bool), sets])
        return replace(self, labels=labels, sets=sets, state=codes[self.state])

    def known_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row with a known state that its subject follows with another, and that other."""
        known = np.flatnonzero(self.known)
        same = self.subject[known[1:]] == self.subject[known[:-1]]
        return known[:-1][same], known[1:][same]

    def latest(self, marked: np.ndarray) -> np.ndarray:
        """For each row, the subject's last marked row up to it, or -1."""
        if marked.all():
            return np.arange(len(self))
        position = np.maximum.accumulate(np.where(marked, np.arange(len(self)), -1))
        return np.where((position >= 0) & (self.subject[position] == self.subject), position, -1)

    @cached_property
    def durations(self) -> np.ndarray:
        """For each row, which cycle of its stay comes next, if no change of state went unseen."""
        entry = self.latest(self.first | (self.state != np.roll(self.state, 1)))
        earlier = 0 if self.so_far is None else self.so_far[self.row[entry]] * self.first[entry]
        return np.asarray(self.time - self.time[entry] + earlier + 1)

    @cached_property
    def moves(self) -> np.ndarray:
        """(labels, labels) the weighted moves from each known state to the subject's next."""
        rows, size = self if self.known.all() else self.take(self.known), len(self.labels)
        cells = rows.state[:-1] * size + rows.state[1:]
        return np.bincount(cells, (rows.move_weights * ~rows.first)[1:], size * size).reshape(
            size, size
        )
