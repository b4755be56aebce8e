"""A cohort as a pytree of arrays whose first axis is equal, padded blocks of whole subjects."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxmarkov.engine.device.packing import (
    PADDING,
    Geometry,
    Slots,
    choose_geometry,
    has_clock,
    pack,
)
from jaxmarkov.engine.stays import UNTIMED
from jaxmarkov.engine.steps import ranges
from jaxmarkov.engine.units import GOES_ON, Units, has_row_terms
from jaxmarkov.errors import InputError
from jaxmarkov.maths.kernels.arrays import Tensor
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.devices import padded_size

# The design is computed for this many cycles at a time, which bounds the memory that it needs.
_CYCLES_AT_ONCE = 2**20


class Timing(NamedTuple):
    """Each slot's cycles, as (blocks, steps, lanes).

    Attributes:
        start: The time at which they begin, if there are cuts.
        entry: Where there are tables of powers, the place of their conditions in the block's list.
    """

    cycles: Tensor
    start: Tensor | None
    entry: Tensor | None


class Conditions(NamedTuple):
    """What a cycle's matrix depends on. What a model does not need is None.

    Each slot has its own, as (blocks, steps, ..., lanes). Where there are tables of powers, a block
    lists its distinct ones, as (blocks, 1, ..., entries).

    Attributes:
        design: (terms, spans) the standardised covariates in the first cycle.
        slopes: (moving terms, spans) their change in each cycle, if it is steady.
        changes: (cycles, moving terms, spans) otherwise, their change by each cycle.
        during: (rows of the matrix, spans) the states in which a cycle but the last can begin.
        last: The same for the last cycle.
        ending: How the last cycle ends, under a visit process.
        duration: That of ``Stays`` for the first cycle, and ``slot`` likewise.
    """

    design: Tensor | None = None
    slopes: Tensor | None = None
    changes: Tensor | None = None
    during: Tensor | None = None
    last: Tensor | None = None
    ending: Tensor | None = None
    duration: Tensor | None = None
    slot: Tensor | None = None


class Rows(NamedTuple):
    """What is seen in each slot, as (blocks, steps, ..., lanes).

    Attributes:
        opens: As in ``Moves``.
        possible: (states, lanes) the states that the evidence leaves open.
        is_row: Whether the slot ends at a row, and is not padding or a part of a long span.
        seen: Each outcome's values, or its mask of labels.
        design: (terms, lanes) the covariates of initial states and emissions.
    """

    opens: Tensor
    possible: Tensor
    is_row: Tensor
    seen: tuple[Tensor, ...]
    design: Tensor | None


class BlockSubjects(NamedTuple):
    """A block's subjects, as (blocks, ..., members).

    Attributes:
        design: (terms, members) the covariates of their latent classes.
        group: Each one's place among the block's groups, where those share a random effect.
        within: Its weight in its group.
    """

    design: Tensor | None
    group: Tensor | None
    within: Tensor | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """Records as a pytree. Every array's first axis is the blocks, and any slice of it is valid.

    Attributes:
        weights: (blocks, places) each subject's weight, and 0 in padding. With ``random_by``, the
            places are those of groups.
        subject: (blocks, places) which subject or group each is, counted from 0; -1 in padding.
    """

    weights: Tensor
    subject: Tensor
    _rows: Rows
    _timing: Timing
    _conditions: Conditions
    # (steps, lanes) each slot's place among the members.
    _member: Tensor
    _members: BlockSubjects
    # The patterns (terms, patterns) at which a constrained link must hold, and which are real.
    _support: tuple[Tensor, Tensor] | None
    # (terms, durations) what the time in a state multiplies the design by, if moves depend on it.
    _by_duration: Tensor | None
    _geometry: Geometry = field(metadata={"static": True})
    # How many subjects or groups were prepared. A fit's own blocks lack it, to share programs.
    _count: int | None = field(default=None, metadata={"static": True})

    def with_weights(self, weights: Tensor) -> "Blocks":
        """The same records under other weights, in the order of ``model.subjects(records)``."""
        weights = jax.numpy.asarray(weights)
        if self._count is not None and weights.shape != (self._count,):
            raise InputError(
                f"The weights have the shape {weights.shape}, but {self._count:,} subjects or "
                "groups were prepared. Give one for each of model.subjects(records), in that order."
            )
        return replace(self, weights=jax.numpy.where(self.subject >= 0, weights[self.subject], 0))


class Capacity(NamedTuple):
    """The sizes of some blocks, which others can copy so that one program serves both.

    Attributes:
        blocks: How many each device has.
    """

    geometry: Geometry
    blocks: int = 0
    places: int = 0
    entries: int = 0

    @classmethod
    def of(cls, blocks: Blocks, devices: int) -> "Capacity":
        count, places = blocks.subject.shape
        entries = max((part.shape[-1] for part in jax.tree.leaves(blocks._conditions)), default=0)
        return cls(blocks._geometry, count // devices, places, entries)


def _placed(values: np.ndarray, place: np.ndarray, padding: float = 0) -> np.ndarray:
    """``values[place]``, with the last axis of the places, the lanes, put last."""
    taken = values[place]
    taken[place == PADDING] = padding
    return np.ascontiguousarray(np.moveaxis(taken, place.ndim - 1, -1))


def _distinct(codes: np.ndarray, place: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """A slot (blocks, capacity) for each distinct code in a block, and each place's position.

    Padding has a code of its own, which comes first in its block.
    """
    flat = place.reshape(len(place), -1)
    block = np.repeat(np.arange(len(flat)), flat.shape[1])
    example, number = pooled(block, np.append(codes, -1)[flat.ravel()])
    counts = np.bincount(block[example])
    local = ranges(0 * counts, counts)
    slots = np.full((len(flat), max(padded_size(counts.max(), 1), least)), PADDING)
    slots[block[example], local] = flat.ravel()[example]
    return slots, local[number].reshape(place.shape).astype(np.int32)


def _changes(
    units: Units, model: Model, pattern: np.ndarray, elapsed: np.ndarray, cycles: np.ndarray
) -> np.ndarray:
    """(slots, cycles, moving terms) how far the design has moved from its pattern's."""
    assert units.cohort is not None
    moving, most = model.design.moving, max(int(cycles.max()), 1)
    changes, width = np.zeros((len(pattern), most, len(moving))), _CYCLES_AT_ONCE // most
    for first in range(0, len(pattern), width):
        slot, cycle = np.nonzero(np.arange(most) < cycles[first : first + width, None])
        if len(slot := slot + first):
            design, row = units.cohort.design_later(pattern[slot], elapsed[slot] + cycle)
            changes[slot, cycle] = design[:, moving][row] - units.design[:, moving][pattern[slot]]
    return changes


def _conditions(
    units: Units, model: Model, slots: Slots, place: np.ndarray, geometry: Geometry
) -> Conditions:
    spans, cohort = units.spans.take(units.moves.span[slots.step]), units.cohort
    last, parts = np.where(slots.is_final, spans.last, spans.during), {}
    if model.varies:
        parts["design"] = units.design[spans.pattern]
    if cohort is not None and has_clock(model):
        moving = model.design.moving
        if model.design.moves_steadily:
            slopes = cohort.covariates.slopes()[:, moving] / cohort.standardisation[1][moving]
            parts["slopes"] = slopes[spans.pattern]
            parts["design"][:, moving] += parts["slopes"] * slots.elapsed[:, None]
        else:
            changes = _changes(units, model, spans.pattern, slots.elapsed, slots.cycles)
            spare = geometry.cycles - changes.shape[1]
            parts["changes"] = np.pad(changes, ((0, 0), (0, spare), (0, 0))) if spare else changes
    if model.visits is not None:
        parts["ending"] = last.astype(np.int8)
    elif cohort is not None and cohort.changes:
        parts["during"] = units.masks[spans.during]
    elif cohort is not None and cohort.exact.any() and not geometry.base:
        parts["last"] = units.masks[last]
    if units.stays is not None:
        stays = units.stays.take(slots.step)
        parts["duration"] = (stays.duration + slots.elapsed) * (stays.duration != UNTIMED)
        parts["slot"] = stays.slot + slots.elapsed
    return Conditions(**{name: _placed(values, place) for name, values in parts.items()})


def _timed(
    units: Units, model: Model, slots: Slots, place: np.ndarray, like: Capacity
) -> tuple[Timing, Conditions]:
    spans, listed, entry = units.spans.take(units.moves.span[slots.step]), place, None
    if like.geometry.has_tables:
        ending = np.where(slots.is_final, spans.last, spans.during) * (model.visits is not None)
        codes = pooled(spans.pattern, spans.during, ending)[1]
        # Padding has no cycles, so any conditions will do for it.
        listed, entry = _distinct(
            codes, np.where(place == PADDING, place.max((1, 2), keepdims=True), place), like.entries
        )
        listed = listed[:, None]
    start = _placed((spans.start + slots.elapsed).astype(np.int32), place) if model.cuts else None
    timing = Timing(_placed(slots.cycles.astype(np.int32), place), start, entry)
    return timing, _conditions(units, model, slots, listed, like.geometry)


def _rows(units: Units, model: Model, slots: Slots, place: np.ndarray, geometry: Geometry) -> Rows:
    moves, table = units.moves, units.evidence
    at_row = np.where(np.append(slots.is_final, False)[place], place, PADDING)
    evidence = np.append(moves.evidence[slots.step], PADDING)[at_row]
    pattern = np.append(moves.pattern[slots.step], PADDING)[place]
    possible = table.possible[moves.evidence[slots.step]] | ~slots.is_final[:, None]
    if geometry.base and model.visits is None:
        # The cycle of an exact entry begins outside the state entered, which is evidence before it.
        spans = units.spans.take(moves.span[slots.step])
        before = np.flatnonzero(~slots.is_final & np.roll(slots.is_final, -1))
        possible[before] = units.masks[spans.last[before]] @ model.members > 0
    return Rows(
        _placed(slots.opens.astype(np.int8), place, GOES_ON),
        _placed(possible, place, True),
        at_row != PADDING,
        tuple(_placed(seen, evidence, seen.dtype == bool or np.nan) for seen in table.seen),
        _placed(units.design, pattern) if has_row_terms(model) else None,
    )


def _support(
    units: Units, model: Model, blocks: np.ndarray, used: int
) -> tuple[np.ndarray, np.ndarray]:
    """Every pattern of covariates, at every cycle of the clocks, shared out over the blocks."""
    design, spans = units.design, units.spans
    if units.cohort is not None and model.design.ticking:
        cycles = spans.end - spans.start
        later = np.repeat(spans.pattern, cycles), ranges(0 * cycles, cycles)
        design = np.vstack([design, units.cohort.design_later(*later)[0]])
    width = -(-len(design) // used)
    row = blocks[:, None] * width + np.arange(width)
    return _placed(design, row % len(design)), row < len(design)


def _by_duration(model: Model, geometry: Geometry, blocks: int) -> np.ndarray:
    factors = model.design.by_duration(1 + np.arange(geometry.longest_stay))
    return np.tile(factors.T, (blocks, 1, 1))


def in_blocks(
    units: Units,
    model: Model,
    weights: np.ndarray,
    *,
    least_blocks: int = 1,
    devices: int = 1,
    mine: slice = slice(None),
    like: Capacity | None = None,
) -> tuple[Blocks, np.ndarray]:
    """The blocks as NumPy arrays, and which of them are not empty.

    Args:
        weights: As ``units.weights`` gives them.
        least_blocks: Blocks are made smaller, if need be, so that there are about this many.
        devices: The blocks are dealt out to so many, and empty ones make their shares equal.
        mine: The devices whose shares are wanted, one after the other.
        like: Sizes to copy, as far as the units fit into them.
    """
    like = like or Capacity(choose_geometry(units, model, least_blocks))
    geometry = like.geometry.with_room_for(units)
    like = like._replace(geometry=geometry)
    slots = Slots.of(units, geometry)
    place = pack(slots, geometry)
    used, each = len(place), max(-(-len(place) // devices), like.blocks)
    number = np.arange(each * devices).reshape(each, devices).T[mine].ravel()
    place = place.take(number, axis=0, mode="clip")
    place[number >= used] = PADDING

    unit = (units.moves.begins.cumsum() - 1)[slots.step]
    example, member = _distinct(unit, place, like.places * (units.groups is None))
    design = group = within = None
    if model.membership is not None and model.membership.link is not None:
        first_pattern = units.moves.pattern[units.moves.begins]
        design = _placed(units.design, np.append(first_pattern[unit], PADDING)[example])
    if units.groups is not None:
        within = _placed(units.groups.within[unit], example)
        example, group = _distinct(slots.owner, example, like.places)
    subject = _placed(slots.owner.astype(np.int32), example, PADDING)

    blocks = Blocks(
        _placed(weights.astype(float), subject),
        subject,
        _rows(units, model, slots, place, geometry),
        *_timed(units, model, slots, place, like),
        member,
        BlockSubjects(design, group, within),
        _support(units, model, number, used) if model.transitions.is_constrained else None,
        _by_duration(model, geometry, len(place)) if model.is_timed else None,
        geometry,
    )
    return blocks, number < used


def filled_share(blocks: Blocks) -> float:
    """The share of the slots that hold data or, where a vector is stepped, that of their cycles."""
    if blocks._geometry.base:
        return float(np.mean(blocks._rows.is_row))
    return float(np.mean(blocks._timing.cycles)) / blocks._geometry.cycles
