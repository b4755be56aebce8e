"""The futures of recorded subjects, each of whom starts in the full state that the rows imply."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxmarkov.model.spec import Model
from jaxmarkov.results.course import accruing
from jaxmarkov.results.course.carrying import Lanes, Rules, lanes_at_once
from jaxmarkov.results.course.members import Members
from jaxmarkov.results.course.timed_carrying import TimedLanes
from jaxmarkov.runtime.workers import in_threads

# A node of a random effect that is less likely than this for everyone is left out.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Outlook:
    """Subjects with the same covariates and time share a member, which is carried from every row.

    Attributes:
        member: (subjects,) each one's.
        points: (lanes, entries) each of some points at each node, with ``cuts`` (lanes, cuts).
        now: (lanes, subjects, classes x rows) jointly with the node. Where the moves depend on the
            time in a state, each class has a block of rows for each duration.
    """

    model: Model
    members: Members
    member: np.ndarray
    points: np.ndarray
    cuts: np.ndarray
    now: np.ndarray

    def _each(self, compute: Callable[[Lanes, np.ndarray], np.ndarray], size: int) -> np.ndarray:
        """(lanes, subjects, classes, size) from a linear function's (size, origins, ...)."""
        if self.model.is_timed:
            return self._each_in_stays(compute, size)
        model, room = self.model, lanes_at_once(self.model) // len(self.model.parent) + 1
        now = self.now.reshape(*self.now.shape[:2], model.classes, -1)
        order = np.argsort(self.member, kind="stable")
        width = max(room // len(self.points), 1)
        edges = self.member[order].searchsorted(np.arange(0, len(self.members) + width, width))
        distributions = np.zeros((*now.shape[:3], size))

        @np.errstate(all="ignore")
        def fill(number: int) -> None:
            subjects = order[edges[number] : edges[number + 1]]
            members = self.members.take(slice(number * width, (number + 1) * width))
            member = self.member[subjects] - number * width
            needed = np.flatnonzero(~(now[:, subjects].max((1, 2, 3), initial=0) < _NEGLIGIBLE))
            for lane in (needed[k : k + room] for k in range(0, len(needed), room)):
                given = self.points[lane], self.cuts[lane], lane, Rules(is_strict=True)
                lanes = Lanes(model, members, *given)
                lane_shares = now[np.ix_(lane, subjects)][..., lanes.order].transpose(1, 3, 2, 0)
                # Each origin starts with as much as any subject has in it, so that a run ends
                # once it no longer matters to anyone.
                most = np.maximum.reduceat(
                    lane_shares, member.searchsorted(np.arange(len(members)))
                )
                start = np.eye(lane_shares.shape[1])[..., None, None, None] * np.moveaxis(
                    most, 0, 2
                )
                values = np.moveaxis(compute(lanes, start), 3, 1)[:, member]
                parts = np.where(lane_shares == 0, 0, values * (lane_shares / most[member])).sum(2)
                distributions[np.ix_(lane, subjects)] = parts.transpose(3, 1, 2, 0)

        list(in_threads(fill, range(len(edges) - 1)))
        return distributions

    def _each_in_stays(
        self, compute: Callable[[Lanes, np.ndarray], np.ndarray], size: int
    ) -> np.ndarray:
        """The same with the subjects as origins, since the durations are too many."""
        now = self.now.reshape(*self.now.shape[:2], self.model.classes, -1)
        distributions, room = np.zeros((*now.shape[:3], size)), lanes_at_once(self.model)

        @np.errstate(all="ignore")
        def fill(number: int) -> None:
            members = self.members.take(slice(number, number + 1))
            subjects = np.flatnonzero(self.member == number)
            shares, origin = np.unique(now[:, subjects], axis=1, return_inverse=True)
            needed = np.flatnonzero(~(shares.max((1, 2, 3)) < _NEGLIGIBLE))
            results = np.zeros((*shares.shape[:3], size))
            for k, first in product(range(0, len(needed), room), range(0, shares.shape[1], room)):
                lane, chosen = needed[k : k + room], slice(first, first + room)
                given = self.points[lane], self.cuts[lane], lane, Rules(is_strict=True)
                lanes = TimedLanes(self.model, members, *given)
                start = lanes.reordered(shares[lane, chosen].transpose(3, 1, 2, 0)[:, :, :, None])
                results[lane, chosen] = compute(lanes, start)[:, :, :, 0].transpose(3, 1, 2, 0)
            distributions[:, subjects] = results[:, origin.ravel()]

        list(in_threads(fill, range(len(self.members))))
        return distributions

    def later(self, cycles: int) -> np.ndarray:
        """(lanes, subjects, classes x rows) so many cycles on. NaN marks an invalid matrix."""

        def compute(lanes: Lanes, start: np.ndarray) -> np.ndarray:
            zeros = np.zeros(len(lanes.members), int)
            carried = lanes.after(start, range(cycles), (zeros, zeros + cycles))
            return np.asarray(lanes.reordered(lanes.by_row(carried), back=True))

        return self._each(compute, len(self.model.parent)).reshape(*self.now.shape[:2], -1)

    def life(self, horizon: int | None) -> np.ndarray:
        """(lanes, subjects) the cycles until absorption."""

        def compute(lanes: Lanes, start: np.ndarray) -> np.ndarray:
            time = accruing.totals(lanes, start, horizon).time
            return np.asarray(time[: lanes.living].sum(0, keepdims=True))

        return np.asarray(self._each(compute, 1).sum((2, 3)))
