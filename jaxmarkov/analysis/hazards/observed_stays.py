"""The stays in one state as the records show them, for a Kaplan-Meier curve of one exit."""

from typing import NamedTuple

import numpy as np

from jaxmarkov.fitting.records.product_limit import Curve, product_limit
from jaxmarkov.reading.cohorts.cohort import Cohort


class ObservedStays(NamedTuple):
    """Times count the cycles since entry.

    Attributes:
        row: Each stay's first.
        begin: When it came under watch.
        ends_in_move: Whether the move that is studied ended it.
        ends_otherwise: Whether another exit did, which censors it.
        is_exact: Whether every entry and exit was dated. If not, the middle of a gap stands in.
    """

    row: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    ends_in_move: np.ndarray
    ends_otherwise: np.ndarray
    weight: np.ndarray
    is_exact: bool
    surveyed: bool

    @classmethod
    def of(cls, cohort: Cohort, origin: int, destination: int) -> "ObservedStays":
        known = np.flatnonzero(cohort.histories.known)
        rows = cohort.histories.take(known)
        has_changed = rows.first | (rows.state != np.roll(rows.state, 1))
        gap = np.diff(rows.time, prepend=0)
        is_dated = rows.first | cohort.changes | cohort.entered[known] | (gap <= 1)
        when = np.where(is_dated, rows.time, rows.time - (gap - 1) / 2)
        first = np.flatnonzero(has_changed)
        last, chosen = np.append(first[1:], len(rows)) - 1, rows.state[first] == origin
        first, last = first[chosen], last[chosen]
        has_left = ~rows.last[last]
        exit_row = last + has_left
        begin = rows.durations[first] - 1
        length = np.where(has_left, when[exit_row], rows.time[last]) - when[first]
        end = begin + np.maximum(np.round(length), has_left).astype(int)
        is_exact = bool(is_dated[first].all() and is_dated[exit_row[has_left]].all())
        is_move = has_left & (rows.state[exit_row] == destination)
        parts = known[first], begin, end, is_move, has_left & ~is_move, rows.weight[first]
        return cls._make([*(part[end > begin] for part in parts), is_exact, rows.surveyed])

    @property
    def curve(self) -> Curve:
        """The Kaplan-Meier estimate."""
        stays = self.begin, self.end, self.ends_in_move, self.weight
        return product_limit(*stays, surveyed=self.surveyed, competes=self.ends_otherwise)
