"""The options for the time in a state: its clock, the named hazards, and the time so far."""

import re
from dataclasses import replace

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.design import STATE_TIME, Design, formula_variables
from jaxmarkov.messages import as_flag, counted
from jaxmarkov.model.laws import CONSTANT, LAWS
from jaxmarkov.model.links import link_named
from jaxmarkov.model.structure import Structure
from jaxmarkov.notation.choices import one_of
from jaxmarkov.notation.cycles import MAX_CYCLES
from jaxmarkov.notation.named_values import assignments
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.records.clocks import clock_rates
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.terms import as_formula, free_moves, model_formula

HAZARD_LINK = "hazard"
_SPELLINGS = {"generalisedgamma": "gengamma", "generalizedgamma": "gengamma"}
_NOT_OF_MOVES = ("initial", "emission", "class", "visit")


def law_named(name: object, flag: str = "--hazard") -> str:
    """One of ``LAWS``, however its words are joined."""
    text = re.sub(r"[-_ ]", "", str(name).lower())
    return one_of(flag, _SPELLINGS.get(text, text), LAWS)


def named_laws(options: RecordOptions) -> list[tuple[object, str]]:
    """The moves of each entry of ``hazard``, and their law."""
    pairs = assignments(options.hazard, "--hazard", "ill:dead=weibull")
    return [
        ([moves] if isinstance(moves, tuple) else moves, law_named(law)) for moves, law in pairs
    ]


def laws_of_moves(options: RecordOptions, structure: Structure) -> np.ndarray:
    """(S, S) the name of each estimated move's law, which is constant unless one is given."""
    laws = np.full(structure.free.shape, "", object)
    for moves, law in named_laws(options):
        chosen = free_moves(moves, structure, "--hazard")
        for i, j in np.argwhere(chosen & (laws != ""))[:1]:
            move = f"{structure.states[i]}:{structure.states[j]}"
            raise InputError(f"--hazard names {move} twice. Give each move one law.")
        laws[chosen] = law
    return np.where(free_moves("all", structure, "--hazard") & (laws == ""), CONSTANT, laws)


def _require_countable(options: RecordOptions) -> None:
    """Refuse what cannot go with a time in a state that the model counts."""
    if clock_rates(options).get(STATE_TIME) not in (None, 1):
        raise InputError(
            f"--clock {STATE_TIME} counts cycles, so it takes no amount. For another unit, write "
            f"I({STATE_TIME}/12) in the formula."
        )
    reasons = {
        "--rates": (options.rates, "counts whole cycles. Give a short --cycle in its place"),
        "--window": (options.window, "counts cycles, which windows pool. Drop it"),
        f"--link {options.link}": (
            link_named(options.link).CONSTRAINED,
            "has no upper limit, so the moves could add up to more than 1. Use --link hazard",
        ),
        f"--cut-clock {STATE_TIME}": (
            options.cut_clock == STATE_TIME,
            f"starts again at each move. For a step at 12, add the term I({STATE_TIME} > 12)",
        ),
    }
    for flag, (is_given, reason) in reasons.items():
        if is_given:
            raise InputError(f"{flag} cannot go with the time in a state, which {reason}.")
    for name in (f"{part}_covariates" for part in _NOT_OF_MOVES):
        if STATE_TIME in formula_variables(as_formula(getattr(options, name))):
            raise InputError(
                f"{as_flag(name)} has {STATE_TIME}, which acts on moves alone. Leave it out there."
            )


def _is_counted(histories: Histories, options: RecordOptions) -> bool:
    """A column named as the clock is an ordinary covariate."""
    has_law = any(law != CONSTANT for _, law in named_laws(options))
    if not histories.table.has(STATE_TIME):
        return has_law or STATE_TIME in [
            *clock_rates(options),
            *formula_variables(model_formula(options)),
        ]
    if has_law:
        raise InputError(
            f'{histories.table.source} has a column "{STATE_TIME}", but --hazard counts that time '
            "itself. Rename the column. To use it at first rows, give it to --time-so-far."
        )
    return False


def _cycles_so_far(histories: Histories, column: str) -> np.ndarray:
    table = histories.table
    cycles = table.read_numbers(table.column(column, "--time-so-far")) / histories.cycle
    at_first = cycles[histories.row[histories.first]]
    for subject in np.flatnonzero((at_first < 0) | (at_first > MAX_CYCLES))[:1]:
        raise InputError(
            f'{histories.place(np.flatnonzero(histories.first)[subject])} has a "{column}" that is '
            f"negative, or over {MAX_CYCLES:,} cycles. Give the time spent before that row."
        )
    if blank := int(np.isnan(at_first).sum()):
        histories.notices.append(
            f'"{column}" is blank for {counted(blank, "subject")}. Each is taken to have just '
            "entered its first state."
        )
    return np.floor(np.clip(np.nan_to_num(cycles), 0, MAX_CYCLES) + 0.5 + 1e-9).astype(int)


def with_state_time(
    histories: Histories, options: RecordOptions, fitted: Design | None = None
) -> Histories:
    """The histories with their time so far, if the model counts the time in a state."""
    if not (_is_counted(histories, options) if fitted is None else fitted.has_state_time):
        return histories
    _require_countable(options)
    if options.time_so_far is None:
        return replace(histories, so_far=np.zeros(len(histories.table.numbers), int))
    return replace(histories, so_far=_cycles_so_far(histories, options.time_so_far))


def duration_shares(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Each cycle of a stay, and roughly its share of the cycles that were watched."""
    watched = np.flatnonzero(~histories.last)
    first = histories.durations[watched]
    after = first + histories.time[watched + 1] - histories.time[watched]
    size = after.max(initial=1) + 1
    counts = (np.bincount(first, minlength=size) - np.bincount(after, minlength=size)).cumsum()
    counts[1] += not counts.any()
    durations = np.flatnonzero(counts)
    return durations, counts[durations] / counts.sum()
