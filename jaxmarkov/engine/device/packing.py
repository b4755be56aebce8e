"""Where each step of a cohort goes: in which block, at which step and in which lane."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxmarkov.engine.steps import ranges
from jaxmarkov.engine.units import GOES_ON, Units, narrow
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.devices import block_sizes, padded_size

PADDING = -1
# The backward pass keeps every cycle of one slot, so a longer span is cut into several slots.
_MOST_CYCLES = 64
# A table holds at most this many powers for each digit.
_LARGEST_BASE = 64
# Rough nanoseconds on one core, with the gradient: for a cell of a matrix in a stepped cycle, with
# and without a clock, in a look-up, in a square and in a table; for a multiplication; and for a
# turn of a loop.
_STEPPED_CELL = {True: 2.2, False: 1.1}
_CELL_LOOKED_UP = 3.0
_CELL_SQUARED = 2.0
_CELL_IN_A_TABLE = 30.0
_MULTIPLICATION = 1.0
_TURN = 2500.0
# The same where moves depend on the time in a state: to use a probability, and to make one.
_CELL_IN_A_STAY = 10.0
_CELL_BY_DURATION = 40.0
# What a slot costs besides its cycles, as a number of stepped cycles.
_SLOT_COST = 4
# Lanes end close together when each holds this many histories.
_HISTORIES_IN_A_LANE = 4
_VECTOR = 8
_PLACES_IN_A_LANE = 48


class Geometry(NamedTuple):
    """The shape of every block.

    Attributes:
        cycles: The most in one slot.
        base: If it is 0, a vector goes through the cycles one by one. Otherwise it is multiplied
            by one power of the matrix for each digit of its cycles in this base.
        has_tables: Whether a block has tables of those powers. If not, each slot squares its own.
        is_joined: Whether the tables of two digits are multiplied out into one.
        window: The places for later stays in each timed state, as in ``engine/stays.py``.
        longest_stay: The most cycles that such a stay, or an opening one, can have lasted.
    """

    cycles: int
    base: int = 0
    has_tables: bool = False
    is_joined: bool = False
    steps: int = 1
    lanes: int = 1
    window: int = 0
    longest_stay: int = 0

    def with_room_for(self, units: Units) -> "Geometry":
        """With places for all the stays of some units."""
        if (stays := units.stays) is None:
            return self
        longest = padded_size((np.maximum(stays.duration, stays.slot) + units.cycles).max())
        return self._replace(
            window=max(self.window, int(stays.window.max())),
            longest_stay=max(self.longest_stay, longest),
        )

    @property
    def digits(self) -> int:
        return next(count for count in itertools.count(1) if self.base**count > self.cycles)


class Slots(NamedTuple):
    """The steps in order, with long spans cut up.

    Attributes:
        step: The step that each is a part of.
        elapsed: The cycles of its step that come before it.
        is_final: Whether it is the last part, which has the step's evidence.
        owner: Its unit or, where groups share a random effect, its group.
    """

    step: np.ndarray
    elapsed: np.ndarray
    cycles: np.ndarray
    opens: np.ndarray
    is_final: np.ndarray
    owner: np.ndarray

    @classmethod
    def of(cls, units: Units, geometry: Geometry) -> "Slots":
        """The members of a group are brought together."""
        cycles, owner = units.cycles, units.moves.begins.cumsum() - 1
        step = np.arange(len(owner))
        if units.groups is not None:
            owner = units.groups.owner[owner]
            step = np.argsort(owner, kind="stable")
        # A power has one kind of cycle, so a last cycle of another kind gets a slot to itself.
        is_odd = (units.spans.last != units.spans.during)[units.moves.span] & (cycles > 0)
        is_odd &= geometry.base > 0
        cycles = cycles - is_odd
        parts = (_parts(cycles, geometry.cycles) + is_odd)[step]
        step, number = np.repeat(step, parts), ranges(0 * parts, parts)
        is_final = np.append(number[1:] == 0, True)
        elapsed = np.minimum(number * geometry.cycles, cycles[step])
        cycles_taken = np.minimum(cycles[step] - elapsed, geometry.cycles) + (
            is_odd[step] & is_final
        )
        opens = np.where(number == 0, units.moves.opens[step], GOES_ON)
        return cls(
            narrow(step),
            narrow(elapsed),
            narrow(cycles_taken),
            opens,
            is_final,
            narrow(owner[step]),
        )

    @property
    def histories(self) -> tuple[np.ndarray, np.ndarray]:
        """The first slot and the length of each run of slots that must share a lane."""
        first = np.flatnonzero(self.opens != GOES_ON)
        return first, np.diff(first, append=len(self.opens))


def _parts(cycles: np.ndarray, most: int) -> np.ndarray:
    return np.asarray(np.maximum(-(-cycles // most), 1))


def has_clock(model: Model) -> bool:
    """Whether every cycle has its own matrix."""
    return model.varies and bool(model.design.ticking)


def _stepping(units: Units, model: Model) -> tuple[float, Geometry]:
    """The nanoseconds for all cycles one by one, in slots of the best length."""
    cycles, counts = np.unique(units.cycles, return_counts=True)
    cell = _STEPPED_CELL[has_clock(model)] * len(model.parent) ** 2
    extra: float = _SLOT_COST
    if units.stays is not None:
        size, window = len(model.parent), int(units.stays.window.max())
        in_windows = window * int(model.timed.sum())
        cell = _CELL_IN_A_STAY * (size + in_windows) * size + 2 * _CELL_BY_DURATION * size**2
        in_tables = _CELL_BY_DURATION * in_windows * size
        cell, extra = (
            (cell + in_tables, extra) if has_clock(model) else (cell, in_tables / cell + 1)
        )
    return min(
        (cell * float(counts @ _parts(cycles, most)) * (most + extra), Geometry(most))
        for most in range(1, _MOST_CYCLES + 1)
    )


def _looking_up(units: Units, model: Model) -> tuple[float, Geometry]:
    """The same with tables of powers, in the best base."""
    span, size, longest = units.moves.span, len(model.parent), max(int(units.cycles.max()), 1)
    block = np.arange(len(span)) // block_sizes().slots
    matrices = len(pooled(block, units.spans.pattern[span], units.spans.during[span])[0])
    intervals, options = len(model.cuts) + 1, []
    product, look_up = _MULTIPLICATION * size**3 * matrices, _CELL_LOOKED_UP * size**2 * len(span)
    stored = _CELL_IN_A_TABLE * size**2 * matrices
    for digits in range(1, longest.bit_length() + 1):
        if (base := math.floor(longest ** (1 / digits) + 1e-9) + 1) <= _LARGEST_BASE:
            tables = digits * base * (intervals * (product + stored) + _TURN * (block[-1] + 1))
            geometry = Geometry(base**digits - 1, base, has_tables=True)
            options.append((tables + intervals * digits * look_up, geometry))
            if digits == 2:
                joined = tables + intervals * (look_up + base**2 * product / 2)
                options.append((joined, geometry._replace(is_joined=True)))
    return min(options)


def _squaring(units: Units, model: Model) -> tuple[float, Geometry]:
    """The same where each slot squares its own matrix."""
    size, digits = len(model.parent), max(int(units.cycles.max()), 1).bit_length()
    each = (_CELL_SQUARED * size**2 + _MULTIPLICATION * size**3) * digits * (len(model.cuts) + 1)
    return each * len(units.cycles), Geometry(2**digits - 1, 2)


def _cheapest(units: Units, model: Model) -> tuple[float, Geometry]:
    ways = (
        [_stepping] if has_clock(model) or model.is_timed else [_stepping, _squaring, _looking_up]
    )
    return min(way(units, model) for way in ways)


def seconds_for_a_gradient(units: Units, model: Model) -> float:
    """Roughly, on one core."""
    nodes = 1 if model.random is None else model.random.nodes
    return 1e-9 * _cheapest(units, model)[0] * model.classes * nodes


def choose_geometry(units: Units, model: Model, least_blocks: int) -> Geometry:
    """The cheapest way to move, in blocks that suit the device and that the cohort can fill."""
    sizes, geometry = block_sizes(), _cheapest(units, model)[1].with_room_for(units)
    # Wide windows leave room for fewer lanes.
    narrowing = min(1 + geometry.window * int(model.timed.sum()) // _PLACES_IN_A_LANE, 16)
    sizes = sizes._replace(lanes=max(sizes.lanes // narrowing, 1))
    slots = Slots.of(units, geometry)
    lengths, largest = slots.histories[1], int(np.bincount(slots.owner).max())
    longest, share = int(lengths.max()), max(-(-len(slots.step) // least_blocks), largest)
    wanted = sizes.slots if geometry.has_tables else sizes.lanes
    if longest == 1:
        steps, lanes = 1, min(wanted, share)
    else:
        is_even = lengths.min() == longest
        steps = max(longest, 0 if is_even else round(_HISTORIES_IN_A_LANE * lengths.mean()))
        lanes = min(sizes.lanes, max(share // steps, 1))
        steps = max(min(max(steps, wanted // lanes), -(-share // lanes)), longest)
    lanes = lanes if lanes < _VECTOR else lanes // _VECTOR * _VECTOR
    # However its histories fall, the largest subject or group must fit into one block.
    histories = np.bincount(slots.owner[slots.histories[0]]).max()
    needed = -(-largest // lanes) + longest - 1 if histories > lanes else longest
    return geometry._replace(steps=max(steps, needed), lanes=lanes)


def _dealt(first: np.ndarray, lengths: np.ndarray, geometry: Geometry) -> np.ndarray | None:
    """One block of some histories, if they fit. The longest go first, to the emptiest lanes."""
    block = np.full((geometry.steps, geometry.lanes), PADDING, np.int32)
    load = np.zeros(geometry.lanes, int)
    waiting = np.argsort(-lengths, kind="stable")
    while len(waiting):
        lane = np.argsort(load, kind="stable")[: len(waiting)]
        fits = load[lane] + lengths[waiting[: len(lane)]] <= geometry.steps
        if not (count := len(lane) if fits.all() else int(fits.argmin())):
            return None
        lane, chosen, waiting = lane[:count], waiting[:count], waiting[count:]
        chosen_lengths = lengths[chosen]
        block[ranges(load[lane], chosen_lengths), np.repeat(lane, chosen_lengths)] = ranges(
            first[chosen], chosen_lengths
        )
        load[lane] += chosen_lengths
    return block


def pack(slots: Slots, geometry: Geometry) -> np.ndarray:
    """(blocks, steps, lanes) the slot in each place, or ``PADDING``. No owner is split."""
    first, lengths = slots.histories
    edges = np.flatnonzero(np.diff(slots.owner, prepend=-1, append=-1))
    history_edges, blocks, owner = np.searchsorted(first, edges), [], 0
    while owner < len(edges) - 1:
        room, block = geometry.steps * geometry.lanes, None
        while block is None:
            end = max(int(np.searchsorted(edges, edges[owner] + room, "right")) - 1, owner + 1)
            chosen = slice(history_edges[owner], history_edges[end])
            block = _dealt(first[chosen], lengths[chosen], geometry)
            assert block is not None or end > owner + 1, "the geometry must hold any one owner"
            room = edges[end] - edges[owner] - max(room // 32, 1)
        blocks.append(block)
        owner = end
    return np.stack(blocks)
