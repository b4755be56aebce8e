"""Which coefficient, if any, each column of the design has for each move in each interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.design import Design
from jaxmarkov.model.rows import OFFSET
from jaxmarkov.model.structure import Structure
from jaxmarkov.notation.named_values import assignments, entries
from jaxmarkov.notation.numbers import is_number
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.options.shared import RateOptions
from jaxmarkov.reading.tables.move_sets import parse_moves

NO_TERM = -1


def as_formula(value: object) -> str:
    """A formula from text, or from a list of its terms."""
    return " + ".join(str(term).strip().removeprefix("~") for term in entries(value) if term)


def _for_moves(options: RecordOptions) -> list[tuple[Any, str]]:
    pairs = assignments(options.move_covariates, "--move-covariates", "well:ill=age+sex")
    return [([m] if isinstance(m, tuple) else m, as_formula(formula)) for m, formula in pairs]


def whole_formula(options: RecordOptions, others: Sequence[Any] = ()) -> str:
    """Every term that any part of the model uses."""
    parts = [as_formula(options.covariates), *(text for _, text in _for_moves(options))]
    parts = [part for part in (*parts, *map(as_formula, others)) if part]
    return parts[0] if len(parts) == 1 else " + ".join(f"({part})" for part in parts)


def model_formula(options: RecordOptions) -> str:
    """Every term of a model: those of its moves, first states, emissions, classes and visits."""
    others = (
        options.initial_covariates,
        options.emission_covariates,
        options.class_covariates,
        options.visit_covariates,
        (column := trials_column(options)) and f"trials(`{column}`)",
    )
    return whole_formula(options, others)


def trials_column(options: RecordOptions) -> str | None:
    """The column of a binomial outcome's trials, unless they are one number."""
    return None if options.trials is None or is_number(str(options.trials)) else str(options.trials)


def free_moves(text: object, structure: Structure, flag: str) -> np.ndarray:
    """The estimated moves that a list names, or all of them."""
    free = structure.free & ~np.eye(len(structure.states), dtype=bool)
    if text in ("", "*", "all"):
        return free
    moves = parse_moves(text, structure.states, flag=flag)
    if (moves & ~free).any():
        i, j = np.argwhere(moves & ~free)[0]
        raise InputError(
            f"{flag}: {structure.states[i]}:{structure.states[j]} is not a move that the model "
            "estimates. Name one that is allowed and not fixed."
        )
    return moves


def equal_rates(options: RateOptions, structure: Structure) -> np.ndarray:
    """(S, S) for each move, the flat position of the first that has the same rate."""
    leader = np.arange(structure.free.size).reshape(structure.free.shape)
    for entry in entries(options.equal_rates):
        if (moves := free_moves(entry, structure, "--equal-rates")).sum() < 2:
            raise InputError(f'--equal-rates is "{entry}". Name two or more moves, as in a:b,b:c.')
        _join(leader, leader[moves])
    return leader


def _cells(entry: str, flag: str, design: Design, structure: Structure, count: int) -> np.ndarray:
    """(intervals, S, S, columns) what ``terms@moves@interval`` names; the rest defaults to all."""
    term, moves, interval = (part.strip() for part in [*str(entry).split("@"), "", ""][:3])
    if interval and not (interval.isdecimal() and int(interval) >= 1):
        raise InputError(f'{flag}: "{interval}" is not an interval. Count them from 1.')
    when = np.arange(1, count + 1) == int(interval) if interval else np.ones(count, bool)
    where = free_moves(moves, structure, flag)
    return when[:, None, None, None] & where[:, :, None] & design.select(term, flag)


def last_interval_named(options: RecordOptions) -> int:
    """The highest interval that ``drop_term`` or ``share`` mentions; 1 if they mention none."""
    named = (*entries(options.drop_term), *entries(options.share))
    parts = [str(entry).split("@") for entry in named]
    return max([1, *(int(p[2]) for p in parts if len(p) > 2 and p[2].strip().isdecimal())])


def require_intervals(options: RecordOptions, intervals: int) -> None:
    """Refuse a term for an interval that the model does not have."""
    if (named := last_interval_named(options)) > intervals:
        raise InputError(
            f"--drop-term or --share names interval {named}, and the model has {intervals}. "
            "Name one of those, or fit more --cuts."
        )


def coefficient_slots(
    design: Design,
    structure: Structure,
    options: RecordOptions,
    intervals: int,
    shared: object = None,
) -> np.ndarray:
    """(intervals, S, S, columns) numbers from 0, equal where a coefficient is shared.

    ``shared`` is a formula, or ``"all"``, for the terms with one coefficient in all intervals.
    """
    size, width = len(structure.states), len(design.columns)
    present = np.zeros((intervals, size, size, width), bool)
    for moves, formula in [("all", as_formula(options.covariates)), *_for_moves(options)]:
        if formula:
            where = free_moves(moves, structure, "--move-covariates")
            present |= where[:, :, None] & design.select(formula, "--covariates")
    design.require_margins(present)
    for entry in entries(options.drop_term):
        present &= ~_cells(entry, "--drop-term", design, structure, intervals)
    slots = np.arange(present.size).reshape(present.shape)
    for entry in entries(options.share):
        cells = _cells(entry, "--share", design, structure, intervals)
        for interval, column in np.argwhere(cells.any((1, 2))):
            _join(slots, slots[interval, :, :, column][cells[interval, :, :, column]])
    leader = equal_rates(options, structure)
    for first in np.unique(leader[leader != np.arange(leader.size).reshape(leader.shape)]):
        _tie(slots, present, leader == first, structure.states)
    if text := as_formula(shared):
        chosen = np.ones(width, bool) if text == "all" else design.select(text, "--share-intervals")
        for i, j, column in np.argwhere(present.any(0) & chosen):
            _join(slots, slots[:, i, j, column])
    return numbered(slots, present, design)


def numbered(slots: np.ndarray, present: np.ndarray, design: Design) -> np.ndarray:
    """The slots that are ``present``, counted from 0. An offset has a mark in place of a number."""
    numbers, estimated = np.where(present, OFFSET, NO_TERM), present & ~design.offsets
    numbers[estimated] = np.unique(slots[estimated], return_inverse=True)[1]
    return numbers


def _tie(slots: np.ndarray, present: np.ndarray, moves: np.ndarray, states: Sequence[str]) -> None:
    """Rates are equal at all covariates only if they share all their coefficients."""
    if (present[:, moves].any(1) != present[:, moves].all(1)).any():
        named = ",".join(f"{states[i]}:{states[j]}" for i, j in np.argwhere(moves))
        raise InputError(
            f"--equal-rates: the moves {named} have different covariates, so their rates cannot "
            "be equal. Give them the same terms."
        )
    for interval, column in np.argwhere(present[:, moves].any(1)):
        _join(slots, slots[interval, :, :, column][moves])


def _join(slots: np.ndarray, members: np.ndarray) -> None:
    slots[np.isin(slots, members)] = members.min()
