"""Where each step of a cohort goes: in which block, at which step and in which lane."""

from typing import NamedTuple

import numpy as np

from jaxmarkov.data.covariates import pooled
from jaxmarkov.engine.steps import in_lanes, ranges
from jaxmarkov.engine.units import GOES_ON, Units
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.devices import block_sizes

PADDING = -1
# The backward pass keeps every cycle of one slot, so a longer span is cut into several slots.
_MOST_CYCLES = 64
# The costs of a slot besides its cycles, and of gathering a matrix, in the time of one cycle.
_SLOT_COST = 4
_GATHER_COST = 8
# Lanes end close together when each holds this many histories.
_HISTORIES_IN_A_LANE = 4
_VECTOR = 8
# Rough seconds on one core for the gradient of one cell in one cycle.
_SECONDS_FOR_A_CELL = 2.5e-9


class Geometry(NamedTuple):
    """The shape of every block.

    Attributes:
        is_stepped: Whether a vector goes through the cycles one by one. If not, each block has a
            table of the matrices of its distinct spans.
        cycles: The most in one slot.
    """

    is_stepped: bool
    cycles: int
    steps: int
    lanes: int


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
    def of(cls, units: Units, most_cycles: int) -> "Slots":
        """The members of a group are brought together."""
        cycles, owner = units.cycles, units.moves.begins.cumsum() - 1
        step = np.arange(len(owner))
        if units.groups is not None:
            owner = units.groups.owner[owner]
            step = np.argsort(owner, kind="stable")
        parts = _parts(cycles[step], most_cycles)
        step, elapsed = np.repeat(step, parts), ranges(0 * parts, parts) * most_cycles
        left = cycles[step] - elapsed
        opens = np.where(elapsed == 0, units.moves.opens[step], GOES_ON)
        own = np.minimum(left, most_cycles)
        return cls(step, elapsed, own, opens, left <= most_cycles, owner[step])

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


def _stepping(units: Units) -> tuple[int, float]:
    """The best length of a slot, and the cost of all slots in the time of one cycle."""
    cycles, counts = np.unique(units.cycles, return_counts=True)
    costs = [
        counts @ _parts(cycles, most) * (most + _SLOT_COST) for most in range(1, _MOST_CYCLES + 1)
    ]
    return int(np.argmin(costs)) + 1, float(min(costs))


def _squaring(units: Units, model: Model) -> tuple[int, float]:
    """The longest span that the squarings reach, and their cost in the same unit."""
    span, bits = units.moves.span, max(int(units.cycles.max()), 1).bit_length()
    entries = len(pooled(np.arange(len(span)) // block_sizes().slots, span)[0])
    products = entries * bits * (1 + model.varies) * (len(model.cuts) + 1)
    return 2**bits - 1, _GATHER_COST * len(span) + products * len(model.parent)


def seconds_for_a_gradient(units: Units, model: Model) -> float:
    """Roughly, on one core."""
    cost = _stepping(units)[1]
    cost = cost if has_clock(model) else min(cost, _squaring(units, model)[1])
    nodes = 1 if model.random is None else model.random.nodes
    return cost * len(model.parent) ** 2 * model.classes * nodes * _SECONDS_FOR_A_CELL


def choose_geometry(units: Units, model: Model, least_blocks: int) -> Geometry:
    """The cheaper way to move, in blocks that suit the device and that the cohort can fill."""
    sizes, (cycles, cost), is_stepped = block_sizes(), _stepping(units), True
    if not has_clock(model) and (table := _squaring(units, model))[1] < cost:
        cycles, is_stepped = table[0], False
    slots = Slots.of(units, cycles)
    lengths, largest = slots.histories[1], int(np.bincount(slots.owner).max())
    longest, share = int(lengths.max()), max(-(-len(slots.step) // least_blocks), largest)
    wanted = sizes.lanes if is_stepped else sizes.slots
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
    return Geometry(is_stepped, cycles, max(steps, needed), lanes)


def pack(slots: Slots, geometry: Geometry) -> np.ndarray:
    """(blocks, steps, lanes) the slot in each place, or ``PADDING``. No owner is split."""
    (first, lengths), (steps, lanes) = slots.histories, geometry[2:]
    edges = np.flatnonzero(np.diff(slots.owner, prepend=-1, append=-1))
    history_edges, blocks, owner = np.searchsorted(first, edges), [], 0
    while owner < len(edges) - 1:
        room = steps * lanes
        while True:
            end = max(int(np.searchsorted(edges, edges[owner] + room, "right")) - 1, owner + 1)
            place = in_lanes(lengths[history_edges[owner] : history_edges[end]], lanes)
            if len(place) <= steps or end == owner + 1:
                break
            room = edges[end] - edges[owner] - max(room // 32, 1)
        block = np.full((steps, lanes), PADDING)
        block[: len(place)] = np.where(place < 0, PADDING, place + edges[owner])
        blocks.append(block)
        owner = end
    return np.stack(blocks)
