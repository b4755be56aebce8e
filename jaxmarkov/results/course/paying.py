"""Amounts that differ between members, times, draws and the cycles of a stay.

A Markov state needs no durations to be carried forward, so they are kept here, beside the course,
and only for the states whose amounts ask for them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmarkov.results.course.carrying import Circumstances, Lanes, Stretch
from jaxmarkov.results.course.timed_carrying import TimedLanes

# Older stays are brought up to date only once in so many cycles.
_RECENT = 32


class Stream(NamedTuple):
    """An amount for being in a state at each time, or for a move from it in each cycle.

    Attributes:
        amount: From lanes, times and durations to (times, durations, members, lanes). Any axis
            that it does not depend on has length 1.
        weights: (horizon + 1,) how much each time counts, or each cycle and then 0.
    """

    amount: Callable[[Lanes, np.ndarray, np.ndarray], np.ndarray]
    weights: np.ndarray
    state: int
    destination: int | None
    by_duration: bool
    by_time: bool


def _contracted(shares: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The sum over durations of shares (durations, ...) and amounts (durations, members, lanes)."""
    count = min(len(shares), len(amounts))
    if amounts.shape[1:] == (1, 1):
        return np.tensordot(amounts[:count, 0, 0], shares[:count], 1)
    return np.asarray(np.einsum("d...ml,dml->...ml", shares[:count], amounts[:count]))


class _Stays:
    """The shares (durations, rows, classes, members, lanes) of one Markov state, up to a length.

    Those from before the last few cycles stay as they were then, and ``_since`` has their moves.
    """

    def __init__(self, shares: np.ndarray, durations: np.ndarray, length: int) -> None:
        is_then = durations == 1 + np.arange(durations.max())[:, None]
        self._length = length
        self._recent = np.zeros((_RECENT, *shares.shape))
        self._begin(shares * is_then[:, None, None, :, None])

    def _begin(self, older: np.ndarray) -> None:
        self._older, self._count = older[: self._length], 0
        self._since = np.eye(older.shape[1])[..., None, None, None]

    @staticmethod
    def _moved(shares: np.ndarray, moves: np.ndarray) -> np.ndarray:
        if len(moves) == 1:
            return np.asarray(shares * moves[0])
        return np.asarray((shares[..., None, :, :, :] * moves).sum(-5))

    def weighted(self, amounts: np.ndarray) -> np.ndarray:
        """(rows, ...) each row's shares times their amounts."""
        older = self._moved(_contracted(self._older, amounts[self._count :]), self._since)
        return np.asarray(older + _contracted(self._recent[_RECENT - self._count :], amounts))

    def advance(self, moves: np.ndarray, entrants: np.ndarray) -> None:
        """By one cycle, with the moves (rows, rows, ...) within the state."""
        first = _RECENT - self._count
        self._recent[first:] = self._moved(self._recent[first:], moves)
        self._recent[first - 1], self._count = entrants, self._count + 1
        self._since = self._moved(self._since, moves)
        if self._count == _RECENT:
            self._begin(np.concatenate([self._recent, self._moved(self._older, self._since)]))


class _Payer:
    """Adds up some streams for one block of lanes."""

    def __init__(
        self, lanes: Lanes, now: np.ndarray, streams: Sequence[Stream], keeps: bool
    ) -> None:
        self.lanes, self.streams, self.keeps_times = lanes, streams, keeps
        self.horizon = len(streams[0].weights) - 1
        self.sums = np.zeros((len(streams), self.horizon + 1 if keeps else 1, len(lanes.points)))
        timed = lanes.state_of[lanes.timed].tolist() if isinstance(lanes, TimedLanes) else []
        self.timed = {state: number for number, state in enumerate(timed)}
        begun = lanes.members.durations
        self.durations = 1.0 + np.arange(self.horizon + len(now) + begun.max())
        self.steady = {
            k: self._less_the_last(stream, 0)
            for k, stream in enumerate(streams)
            if stream.by_duration and not stream.by_time
        }
        lengths: dict[int, int] = {}
        for k, stream in enumerate(streams):
            if stream.by_duration and stream.state not in self.timed:
                length = len(self.steady[k][0] if k in self.steady else self.durations)
                lengths[stream.state] = max(lengths.get(stream.state, 0), length)
        self.stays = {
            state: _Stays(lanes.by_row(now)[self.rows(state), 0], begun, length)
            for state, length in lengths.items()
        }

    def rows(self, state: int) -> np.ndarray:
        return np.flatnonzero(self.lanes.state_of == state)

    def _less_the_last(self, stream: Stream, time: int) -> tuple[np.ndarray, np.ndarray]:
        """The amounts less that of the longest stay, as far as they differ from it; and that."""
        count = None if not stream.by_time else len(self.durations) - self.horizon + time
        amounts = stream.amount(self.lanes, np.array([time]), self.durations[:count])[0]
        differs = np.flatnonzero((amounts != amounts[-1]).any((1, 2)))
        return amounts[: differs.max(initial=-1) + 1] - amounts[-1], amounts[-1]

    def add(self, number: int, times: np.ndarray, earned: np.ndarray) -> None:
        """``earned`` is (times, classes, members, lanes)."""
        means = np.einsum("tcml,m->tl", earned, self.lanes.members.weights)
        if self.keeps_times:
            self.sums[number, times] += means
        else:
            self.sums[number, 0] += self.streams[number].weights[times] @ means

    def _due(self, times: np.ndarray | int) -> list[tuple[int, Stream]]:
        return [pair for pair in enumerate(self.streams) if pair[1].weights[times].any()]

    def _paid_for(self, stream: Stream, shares: np.ndarray, flows: np.ndarray | None) -> np.ndarray:
        """(times, rows, ...) the shares that are in its state, or that make its move."""
        if stream.destination is None:
            return np.asarray(shares[:, self.rows(stream.state), 0])
        assert flows is not None
        return np.asarray(
            flows[:, self.rows(stream.state)][:, :, self.rows(stream.destination), 0].sum(2)
        )

    def in_timed_states(
        self, time: int, empty: int, stays: np.ndarray, moves: np.ndarray | None
    ) -> None:
        """The part that differs by duration. The arguments are as in ``TimedLanes.through``."""
        for number, stream in self._due(time):
            if stream.by_duration and (row := self.timed.get(stream.state)) is not None:
                amounts, last = self.steady.get(number) or self._less_the_last(stream, time)
                shares = stays[:, row, 0]
                if stream.destination is not None and moves is not None:
                    shares = shares * moves[row, self.rows(stream.destination)].sum(0)
                earned = _contracted(shares, amounts[empty:]) + last * shares.sum(0)
                self.add(number, np.array([time]), earned[None])

    def in_others(self, times: np.ndarray, shares: np.ndarray, stretch: Stretch | None) -> None:
        """At the times before each cycle of a stretch, or without one at the horizon."""
        due = self._due(times)
        needs_flows = self.stays or any(stream.destination is not None for _, stream in due)
        flows = stretch.flows if stretch is not None and needs_flows else None
        by_duration = []
        for number, stream in due:
            if not stream.by_duration:
                amounts = stream.amount(self.lanes, times, self.durations[:1])
                self.add(number, times, self._paid_for(stream, shares, flows).sum(1) * amounts)
            elif stream.state in self.stays:
                by_duration.append((number, stream, self._paid_for(stream, shares, flows)))
        for step, time in enumerate(times if self.stays else ()):
            for number, stream, paid in by_duration:
                amounts, last = self.steady.get(number) or self._less_the_last(stream, time)
                extra = self.stays[stream.state].weighted(amounts)
                if stream.destination is not None:
                    extra = extra * _ratio(paid[step], shares[step, self.rows(stream.state), 0])
                self.add(number, times[[step]], (extra + last * paid[step]).sum(0)[None])
            if stretch is not None and flows is not None:
                self._advance(shares[step, :, 0], flows[step, :, :, 0], stretch.after[step, :, 0])

    def _advance(self, before: np.ndarray, flows: np.ndarray, after: np.ndarray) -> None:
        for state, stays in self.stays.items():
            rows = self.rows(state)
            within = flows[np.ix_(rows, rows)] if rows[0] < len(flows) else before[rows][None]
            stays.advance(_ratio(within, before[rows, None]), after[rows] - within.sum(0))

    def through(self, now: np.ndarray, given: Circumstances) -> Stretch:
        if not any(s.by_duration and s.state in self.timed for s in self.streams):
            return self.lanes.through(now, given)
        assert isinstance(self.lanes, TimedLanes)
        lanes, has_moves = (
            self.lanes,
            any(s.destination is not None and s.by_duration for s in self.streams),
        )

        def watch(step: int, empty: int, stays: np.ndarray, table: np.ndarray) -> None:
            moves = lanes.with_background(table, given.in_cycle(step)) if has_moves else None
            self.in_timed_states(int(given.cycles[step]), empty, stays, moves)

        return lanes.through(now, given, watch)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.asarray(part / np.maximum(whole, 1e-300))


def paid(lanes: Lanes, now: np.ndarray, streams: Sequence[Stream], *, by_time: bool) -> np.ndarray:
    """(streams, 1, lanes) the weighted sums over the members and times.

    ``by_time`` it is (streams, times, lanes), without the streams' weights where those are not 0.
    """
    payer = _Payer(lanes, now, streams, by_time)
    for given in lanes.ahead(now, range(payer.horizon)):
        stretch = payer.through(now, given)
        payer.in_others(stretch.cycles, stretch.before, stretch)
        now = stretch.last
    payer.in_others(np.array([payer.horizon]), lanes.by_row(now)[None], None)
    if isinstance(lanes, TimedLanes):
        payer.in_timed_states(payer.horizon, 0, lanes.apart(now)[1], None)
    return np.asarray(payer.sums + 0 * now.sum((0, 1, 2, 3)))
