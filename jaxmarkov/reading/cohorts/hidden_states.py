"""The hidden states, how they can move, and which labels each can show."""

from dataclasses import replace

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.messages import counted
from jaxmarkov.model.emissions import has_labels
from jaxmarkov.model.observation import ObservationSpec
from jaxmarkov.model.structure import Structure
from jaxmarkov.notation.labels import (
    as_label,
    find_state,
    parse_states,
    quote,
    split_list,
    state_index,
)
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.event_order import without_moves_back
from jaxmarkov.reading.cohorts.outcome_columns import (
    Codes,
    DeclaredOutcome,
    level_outcome,
    outcome_levels,
    read_outcome,
    value_codes,
)
from jaxmarkov.reading.cohorts.preparation import state_mask, structure_for
from jaxmarkov.reading.cohorts.trials import require_trials
from jaxmarkov.reading.files.columns import MISSING_MARKS
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.tables.move_sets import is_explicit, move_rule, parse_moves


def _final_labels(histories: Histories, outcomes: list[DeclaredOutcome], codes: Codes) -> list[str]:
    """The labels that nothing else ever follows, and that carry no measurement."""
    measured = np.zeros(len(histories), bool)
    for kind, column in ((outcome.kind, name) for outcome in outcomes for name in outcome.columns):
        if column is not None and not has_labels(kind):
            measured |= ~np.isnan(read_outcome(histories, kind, column, (), codes))[histories.row]
        elif column is not None and kind != "categorical":
            cells, labels = histories.table.read_labels(histories.table.column(column, "--value"))
            measured |= np.array([s.casefold() not in MISSING_MARKS for s in labels])[
                cells[histories.row]
            ]
    before = np.where(histories.first, -1, np.roll(histories.latest(histories.known), 1))
    later = (before >= 0) & (histories.moment > histories.moment[before])
    goes_on = later & (measured | (histories.known & (histories.state != histories.state[before])))
    size = len(histories.labels)
    followed = np.bincount(histories.state[before[goes_on]], minlength=size)
    ends = np.bincount(
        histories.state[histories.known & ~histories.first & ~measured], minlength=size
    )
    return [
        label for label, a, b in zip(histories.labels, followed, ends, strict=True) if b and not a
    ]


def _pairs(misclassify: object) -> list[list[str]] | None:
    """The ``true:seen`` pairs, if they are given as a list."""
    if misclassify is None or move_rule(misclassify) or hasattr(misclassify, "shape"):
        return None
    if hasattr(misclassify, "items"):
        return [
            [as_label(a), as_label(b)] for a, seen in misclassify.items() for b in split_list(seen)
        ]
    items = [
        item.split(":", 1) if isinstance(item, str) else split_list(item)
        for item in split_list(misclassify)
    ]
    pairs = [list(map(as_label, item)) for item in items]
    return pairs if all(len(pair) == 2 for pair in pairs) and len(pairs) else None


def _listed(
    misclassify: object, states: tuple[str, ...], labels: tuple[str, ...]
) -> np.ndarray | None:
    """(S, labels) what an explicit list or array permits, where the two sets differ."""
    if hasattr(misclassify, "shape") and misclassify.shape == (len(states), len(labels)):
        return np.array(misclassify, bool)
    if misclassify is None or move_rule(misclassify) == "all":
        return None
    if (pairs := _pairs(misclassify)) is None:
        raise InputError(
            f"The hidden states {quote(states)} differ from the observed {quote(labels)}. Give "
            f"--misclassify every permitted pair, as in {states[0]}:{labels[0]}, or leave it out."
        )
    shows = np.zeros((len(states), len(labels)), bool)
    for true, seen in pairs:
        shows[
            state_index(true, states, "--misclassify"), state_index(seen, labels, "--misclassify")
        ] = True
    return shows


def _hidden_states(
    histories: Histories, options: RecordOptions, count: int | None, final: list[str], noisy: bool
) -> tuple[str, ...]:
    if options.states is not None:
        if count is not None:
            raise InputError(
                "--states already says how many hidden states there are. Drop --n-states."
            )
        return parse_states(options.states)
    if count is None and not noisy:
        raise InputError(
            "Name the hidden states with --states, or give their number with --n-states."
        )
    if count is None:
        return histories.labels
    named = state_mask(options.absorbing, histories.labels, "--absorbing")
    ends = [
        label
        for label, is_named in zip(histories.labels, named, strict=True)
        if is_named or label in final
    ]
    if count < max(len(ends) + 1, 2):
        raise InputError(
            f"--n-states {count} is too few: it counts {counted(len(ends), 'absorbing state')}. "
            "Give more."
        )
    return (*(f"h{k + 1}" for k in range(count - len(ends))), *ends)


def _structure(
    histories: Histories, states: tuple[str, ...], options: RecordOptions, ends: list[str]
) -> Structure:
    ordered = histories.ordered or states != histories.labels or options.states is not None
    structure = structure_for(states, options, ordered=ordered)
    new = [state for state in ends if not structure.absorbing[states.index(state)]]
    if not new or (is_explicit(options.allow) and options.states is not None):
        return structure
    if is_explicit(options.allow) and states == histories.labels:
        return structure
    histories.notices.append(
        f"State {quote(new)} is never seen to be left, so it was taken as absorbing. "
        "List its moves in --allow if it can be left."
    )
    absorbing = state_mask(options.absorbing, states, "--absorbing") | np.isin(states, new)
    return structure_for(states, replace(options, absorbing=absorbing), ordered=ordered)


def _shows_with_own_labels(
    structure: Structure, misclassify: object, final: list[str], options: RecordOptions
) -> np.ndarray:
    """A pattern never misreads an absorbing state, unless the data show that it is misread."""
    states = structure.states
    clear = structure.absorbing & (
        np.isin(states, final) | state_mask(options.absorbing, states, "--absorbing")
    )
    errors = parse_moves(misclassify, states, absorbing=clear, flag="--misclassify")
    if misclassify is None or move_rule(misclassify):
        errors = errors & ~clear & ~clear[:, None]
    return np.asarray(errors | np.eye(len(states), dtype=bool))


def _shows_with_other_labels(
    structure: Structure, labels: tuple[str, ...], listed: np.ndarray | None
) -> np.ndarray:
    states = structure.states
    own_labels = (
        np.equal.outer(np.array(states, object), np.array(labels, object))
        & structure.absorbing[:, None]
    )
    shows = (
        own_labels | (~own_labels.any(1)[:, None] & ~own_labels.any(0))
        if listed is None
        else listed | own_labels
    )
    for missing, names, role in (
        (~shows.any(1), states, "shows"),
        (~shows.any(0), labels, "is shown by"),
    ):
        for k in np.flatnonzero(missing)[:1]:
            raise InputError(
                f'--misclassify: "{names[k]}" {role} nothing. The hidden states differ from the '
                "observed ones, so list every permitted true:seen pair."
            )
    return np.asarray(shows)


def observation_spec(
    histories: Histories,
    outcomes: list[DeclaredOutcome],
    options: RecordOptions,
    misclassify: object,
    count: int | None,
) -> ObservationSpec:
    """From the options, and from what the data show of their labels."""
    noisy, final = (
        any(outcome.column is None for outcome in outcomes),
        _final_labels(histories, outcomes, value_codes(options)),
    )
    require_trials(options, [outcome.kind for outcome in outcomes])
    if misclassify is not None and not noisy:
        raise InputError(
            "--misclassify needs states that are read with error. Add categorical to --emission."
        )
    states = _hidden_states(histories, options, count, final, noisy)
    places = [find_state(label, states) for label in histories.labels]
    self_pairs = any(a == b for a, b in _pairs(misclassify) or ())
    same = not noisy or (
        None not in places and (len(places) == len(states) or not self_pairs) and count is None
    )
    labels = states if same else histories.labels
    listed = None if same else _listed(misclassify, states, labels)
    final = [labels[k] for label in final if (k := find_state(label, labels)) is not None]
    ends = [state for state in states if state in final]
    if listed is not None:
        ends = [
            s
            for s, row in zip(states, listed, strict=True)
            if set(np.array(labels)[row] if row.any() else [s]) <= set(final)
        ]
    structure = without_moves_back(_structure(histories, states, options, ends), histories, options)
    if not noisy:
        shows = np.eye(len(states), dtype=bool)
    elif same:
        shows = _shows_with_own_labels(structure, misclassify, final, options)
    else:
        shows = _shows_with_other_labels(structure, labels, listed)

    clear = shows.any(0) & ~(shows & (shows.sum(1) > 1)[:, None]).any(0)
    exact = _exact_labels(options.exact, states, labels, shows, clear)
    terminal = clear & ~(shows & ~structure.absorbing[:, None]).any(0)
    if not noisy:
        # An absorbing state that is never recorded is known only by its measurements.
        recorded = np.array(histories.labels)[np.unique(histories.state[histories.known])]
        named = state_mask(options.absorbing, states, "--absorbing")
        terminal &= np.isin(labels, final) | exact | (np.isin(labels, recorded) & named)
    orders = options.value_order
    levels = [
        labels if o.column is None else outcome_levels(histories, o, orders) for o in outcomes
    ]
    kinds, columns = (tuple(outcome[k] for outcome in outcomes) for k in (0, 1))
    if options.random_level is not None:
        level_outcome(options, kinds, columns)  # type: ignore[arg-type]
    return ObservationSpec(structure, labels, shows, terminal, exact, kinds, columns, tuple(levels))  # type: ignore[arg-type]


def _exact_labels(
    exact: object,
    states: tuple[str, ...],
    labels: tuple[str, ...],
    shows: np.ndarray,
    clear: np.ndarray,
) -> np.ndarray:
    """``--exact`` may name labels or hidden states."""
    names = (*labels, *(state for state in states if state not in labels))
    named = state_mask(exact, names, "--exact")
    hidden = [
        states.index(name) for name in np.array(names, object)[len(labels) :][named[len(labels) :]]
    ]
    marked = named[: len(labels)] | shows[hidden].any(0)
    for k in np.flatnonzero(marked & ~clear)[:1]:
        raise InputError(
            f'--exact: "{labels[k]}" can be misread, so its cycle of entry cannot be '
            "known. Take it "
            "out of --misclassify, or name it in --absorbing."
        )
    return np.asarray(marked)
