"""From a cohort and the options to a model, in which every parameter has its place."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.fitting.quadrature import NODES
from jaxmarkov.fitting.records.step_counts import gradient_scale, step_counts, visit_rate
from jaxmarkov.formulas.design import DURATION, Design
from jaxmarkov.maths.solvers.newton import Coordinates
from jaxmarkov.model.custom_emission import CustomDensity, CustomEmission
from jaxmarkov.model.emissions import Scale, density_named
from jaxmarkov.model.hazards import NO_LAW, Hazards
from jaxmarkov.model.laws import LAWS, MOST_SHAPES
from jaxmarkov.model.outcomes import Categorical, Numeric, Outcome
from jaxmarkov.model.parameter_layout import Layout
from jaxmarkov.model.penalties import first_precision
from jaxmarkov.model.random_effect import RandomEffect
from jaxmarkov.model.rows import OFFSET, StochasticRows
from jaxmarkov.model.spec import Model
from jaxmarkov.model.structure import Structure
from jaxmarkov.model.visits import VISITED, VisitProcess
from jaxmarkov.notation.labels import state_index
from jaxmarkov.notation.named_values import parse_distribution, parse_values
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.options.value_types import Formula
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort
from jaxmarkov.reading.cohorts.outcome_columns import level_outcome
from jaxmarkov.reading.records.state_time import duration_shares, laws_of_moves
from jaxmarkov.reading.records.terms import (
    NO_TERM,
    as_formula,
    coefficient_slots,
    equal_rates,
    free_moves,
    numbered,
)

MAX_SUBSTATES = 10
_LEAST_INFORMATION = 1e-6


def _columns(design: Design, formula: Formula | None, flag: str) -> np.ndarray:
    text = as_formula(formula)
    return design.select(text, flag) if text else np.zeros(len(design.columns), bool)


def _slots(
    cells: np.ndarray,
    design: Design,
    formula: Formula | None,
    flag: str,
    shared: np.ndarray | bool = False,
) -> np.ndarray:
    """A coefficient for each column of an option's formula, in each cell.

    The ``shared`` columns have one for all the rows of cells.
    """
    present = cells[..., None] & _columns(design, formula, flag)
    design.require_margins(present)
    slots = np.arange(present.size).reshape(present.shape)
    return numbered(np.where(shared, slots[:, :1], slots), present, design)


def _rows(
    layout: Layout,
    free: np.ndarray,
    preferred: np.ndarray,
    count: float,
    terms: tuple[Design, Formula | None, str],
    shared: np.ndarray | bool = False,
) -> StochasticRows:
    reference = np.arange(free.shape[1]) == np.where(free, preferred, -np.inf).argmax(1)[:, None]
    slots, counts = _slots((free & ~reference)[None], *terms, shared), free * count / free.sum()
    return layout.rows(free, np.zeros(free.shape), slots, counts, preferred=preferred)


def _opening(layout: Layout, cohort: HiddenCohort, options: RecordOptions) -> StochasticRows:
    states, terms = (
        cohort.structure.states,
        (cohort.covariates.design, options.initial_covariates, "--initial-covariates"),
    )
    order = -np.arange(len(states))[None]
    if options.initial is None:
        subjects = cohort.histories.subject_weights.sum()
        return _rows(layout, ~cohort.observation.ended[None], order, subjects, terms)
    if options.initial_covariates:
        raise InputError(
            "--initial fixes the initial distribution. Drop it, or --initial-covariates."
        )
    fixed, free = parse_distribution(options.initial, states, "--initial")[None], order == 0
    return layout.rows(free, fixed, _slots(free[None], *terms), free * 1.0)


def _scale(values: np.ndarray) -> Scale:
    """The mean and the standard deviation, unless a few wild values would set them."""
    if values.ndim > 1:
        return Scale(*np.transpose([_scale(column) for column in values.T]))
    values = values[~np.isnan(values)]
    low, high = np.quantile(values, [0.01, 0.99])
    if values.std() > high - low > 0:
        values = np.clip(values, low, high)
    return Scale(float(values.mean()), float(values.std()))


def _outcome(
    layout: Layout,
    cohort: HiddenCohort,
    number: int,
    options: RecordOptions,
    custom: CustomEmission | None,
) -> Outcome:
    spec, weight = cohort.observation, cohort.histories.weight
    kind, column, emits = spec.kinds[number], spec.columns[number], ~spec.ended
    design = cohort.covariates.design
    terms = design, options.emission_covariates, "--emission-covariates"
    shared = (options.share_emissions == "all") or _columns(
        design, options.share_emissions, "--share-emissions"
    )
    if column is None:
        same = np.equal.outer(
            np.array(spec.structure.states, object), np.array(spec.labels, object)
        )
        return Categorical(_rows(layout, spec.shows, same * 1.0, weight.sum(), terms, shared))
    values = cohort.of(column)
    given = ~np.isnan(values).reshape(len(values), -1).all(1)
    for name in (source.column for source in spec.sources if source.number == number):
        if not np.fmin.reduce(chosen := cohort.of(name)) < np.fmax.reduce(chosen):
            raise InputError(
                f'Column "{name}" has fewer than two different values. Name another with --value.'
            )
    if kind == "categorical":
        free = emits[:, None] | (np.arange(len(spec.levels[number])) == 0)
        return Categorical(_rows(layout, free, 0.0 * free, weight[given].sum(), terms, shared))
    density = (
        density_named(kind, spec.levels[number])
        if custom is None
        else CustomDensity(np.atleast_1d(custom.guess).shape[-1], custom.log_density, custom.guess)
    )
    scale, width = _scale(density.transformed(values)), density.width
    entries, offsets = (
        np.full((len(emits), width), -1),
        np.zeros((width, len(design.columns)), bool),
    )
    slots = _slots(np.tile(emits, (density.shifted, 1)), *terms, shared)
    offsets[: density.shifted] = (slots == OFFSET).any(1)
    slots = np.maximum(np.concatenate(slots), NO_TERM)
    chosen = emits[:, None] & ~np.isin(np.arange(width), density.shared)
    if density.has_trials:
        centres = cohort.standardisation[0][design.trials]
        scale = Scale(scale.centre, float(centres[0] if len(centres) else str(options.trials)))
        chosen[:, -1], offsets[-1] = False, design.trials
    count = weight[given].sum() / emits.sum() * max(density.information(scale), _LEAST_INFORMATION)
    entries[chosen] = layout.place(np.full(chosen.sum(), count))
    entries[np.ix_(emits, np.array(density.shared, int))] = layout.place(
        np.full(len(density.shared), count)
    )
    used = slots[slots >= 0]
    slots[slots >= 0] = layout.place(np.bincount(used) * count)[used]
    return Numeric(entries, slots, scale, density, offsets if offsets.any() else None)


def _visits(layout: Layout, cohort: Cohort, options: RecordOptions) -> VisitProcess:
    """An exact state that is absorbing is always seen, so it has no parameter."""
    exact, rows = cohort.exact, cohort.histories
    if isinstance(cohort, HiddenCohort):
        exact = np.asarray(cohort.observation.shows[:, exact].any(1))
    free = ~(exact & cohort.structure.absorbing)[:, None] | (np.arange(2) == VISITED)
    terms, rate = (
        (cohort.covariates.design, options.visit_covariates, "--visit-covariates"),
        visit_rate(cohort),
    )
    slots = _slots((free & free[:, :1] & [False, True])[None], *terms)
    counts = free * rows.weight.sum() / len(free) * np.array([max(0.01 / rate, 1), 1]) / 2
    return VisitProcess(
        layout.rows(free, 0.0 * free, slots, counts, preferred=free * [1, 0]), exact
    )


def _random_effect(
    layout: Layout, cohort: Cohort, options: RecordOptions, rows: StochasticRows, parent: np.ndarray
) -> RandomEffect:
    moves = free_moves(options.random, cohort.structure, "--random")
    intercepts = rows.entries[moves[np.ix_(parent, parent)] & (rows.entries >= 0)]
    if not len(intercepts):
        raise InputError("--random names no move. Give some, as in well:ill,ill:dead, or all.")
    scale = min(np.array(layout.scale)[intercepts].sum(), cohort.histories.subject_weights.sum())
    entry = int(layout.place(np.array(scale)))
    return RandomEffect(moves, intercepts, entry, options.quadrature or NODES[1], options.random_by)


def _random_level(
    layout: Layout, cohort: HiddenCohort, options: RecordOptions, outcomes: tuple[Outcome, ...]
) -> RandomEffect:
    number = level_outcome(options, cohort.observation.kinds, cohort.observation.columns)
    outcome, subjects = outcomes[number], cohort.histories.subject_weights.sum()
    assert isinstance(outcome, Numeric)
    return RandomEffect(
        moves=np.zeros_like(cohort.structure.free),
        intercepts=outcome.entries[outcome.emits, 0],
        entry=int(layout.place(np.array(subjects))),
        nodes=options.quadrature or NODES[1],
        by=options.random_by,
        outcome=number,
        unit=float(outcome.density.unit(outcome.scale)),
    )


def _hazards(
    layout: Layout, cohort: Cohort, options: RecordOptions, rows: StochasticRows, parent: np.ndarray
) -> Hazards:
    laws = laws_of_moves(options, cohort.structure)[np.ix_(parent, parent)]
    laws[~rows.free] = ""
    names = tuple(name for name in LAWS if name in laws)
    law, shapes = np.full(laws.shape, NO_LAW), np.full((*laws.shape, MOST_SHAPES), -1)
    for i, j in np.argwhere(laws != ""):
        law[i, j], count = names.index(laws[i, j]), len(LAWS[laws[i, j]].names) - 1
        events = np.array(layout.scale)[rows.entries[:, i, j]].sum()
        shapes[i, j, :count] = layout.place(np.full(count, events))
    design, (durations, shares) = cohort.covariates.design, duration_shares(cohort.histories)
    column = design.columns.index(DURATION) if design.has_state_time else -1
    return Hazards(names, law, shapes, float(np.exp(shares @ np.log(durations))), column)


def _typical_counts(cohort: Cohort) -> np.ndarray:
    """Hidden moves cannot be counted, so each is taken to happen at a few of the visits."""
    if not isinstance(cohort, HiddenCohort):
        return gradient_scale(step_counts(cohort), cohort)
    size, stays = len(cohort.structure.states), max(cohort.summary.gaps[1] / 100, 1)
    stays = 1 if cohort.histories.has_rates else stays
    return np.asarray(cohort.histories.weight.sum() / size * np.where(np.eye(size), stays, 0.05))


def _first_states(cohort: Cohort) -> np.ndarray:
    rows, states = cohort.histories, cohort.structure.states
    firsts = rows.first & rows.known
    if states != rows.labels or not rows.weight[firsts].any():
        return np.asarray(np.eye(len(states))[0])
    return (
        np.bincount(rows.state[firsts], rows.weight[firsts], len(states))
        / rows.weight[firsts].sum()
    )


def substate_counts(structure: Structure, given: object) -> tuple[int, ...]:
    """How many substates each state has, or nothing if none has several."""
    counts = np.ones(len(structure.states), int)
    for name, text in parse_values(given, "--substates").items():
        state = state_index(name, structure.states, "--substates")
        if not (str(text).isdecimal() and 2 <= int(text) <= MAX_SUBSTATES):
            raise InputError(f'--substates: "{name}={text}" must give from 2 to {MAX_SUBSTATES}.')
        if structure.absorbing[state] or not structure.free[state, state]:
            raise InputError(
                f'--substates: "{name}" is absorbing, or its chance of staying is fixed, so no '
                "risk in it can depend on the time spent. Name another state."
            )
        counts[state] = int(text)
    return tuple(counts.tolist()) if counts.max() > 1 else ()


def _with_substates(
    structure: Structure, slots: np.ndarray, counts: np.ndarray, substates: tuple[int, ...]
) -> tuple[Structure, np.ndarray, np.ndarray]:
    """Each substate has its state's exits and their coefficients, and leads to the next."""
    parent = np.repeat(np.arange(len(substates)), substates)
    cells, stay, same = (
        np.ix_(parent, parent),
        np.eye(len(parent), dtype=bool),
        parent[:, None] == parent,
    )
    kept, onward = (
        stay | (~same & (np.diff(parent, prepend=-1) > 0)),
        same & np.roll(stay, 1, axis=1),
    )
    fixed = np.where(kept, structure.fixed[cells], np.nan)
    names, allowed = tuple(map(str, range(len(parent)))), (structure.allowed[cells] & kept) | onward
    leaving = (counts.sum(1) - np.diag(counts))[parent, None]
    counts = (counts[cells] * kept + leaving * onward) / np.array(substates)[parent, None]
    slots = np.where(kept[..., None], slots[:, parent][:, :, parent], NO_TERM)
    return Structure(names, allowed, fixed, structure.min_stay), slots, counts


def lay_out(
    cohort: Cohort,
    options: RecordOptions,
    cuts: tuple[int, ...] = (),
    classes: int = 1,
    custom: tuple[CustomEmission | None, ...] = (),
    substates: tuple[int, ...] = (),
) -> tuple[Model, Coordinates]:
    """The model, and which entries of its point form simplices. Classes share coefficients."""
    layout, structure, design = Layout(), cohort.structure, cohort.covariates.design
    slots = coefficient_slots(design, structure, options, len(cuts) + 1, options.share_intervals)
    slots = np.tile(slots, (classes, 1, 1, 1))
    counts, moves = _typical_counts(cohort) / len(slots), structure
    if substates:
        moves, slots, counts = _with_substates(structure, slots, counts, substates)
    is_mixed, histories = options.random is not None, cohort.histories
    rows = layout.transitions(
        moves,
        slots,
        counts,
        cohort.link,
        linked=is_mixed or histories.has_rates or bool(options.hazard),
        equal_to=equal_rates(options, structure) if options.equal_rates else None,
    )
    parent = np.repeat(np.arange(len(structure.states)), substates or 1)
    if options.hazard:
        rows = replace(rows, hazards=_hazards(layout, cohort, options, rows, parent))
    parts: dict[str, Any] = {"transitions": rows}
    if isinstance(cohort, HiddenCohort):
        parts |= {"observation": cohort.observation, "opening": _opening(layout, cohort, options)}
    if classes > 1:
        order, subjects = -np.arange(classes)[None], cohort.histories.subject_weights.sum()
        terms = design, options.class_covariates, "--class-covariates"
        parts["membership"] = _rows(layout, order <= 0, order, subjects, terms)
    if isinstance(cohort, HiddenCohort):
        parts["outcomes"] = tuple(
            _outcome(layout, cohort, number, options, custom[number] if custom else None)
            for number in range(len(cohort.observation.kinds))
        )
    if cohort.planned is not None:
        parts["visits"] = _visits(layout, cohort, options)
    if is_mixed:
        parts["random"] = _random_effect(layout, cohort, options, rows, parent)
    elif options.random_level is not None and isinstance(cohort, HiddenCohort):
        parts["random"] = _random_level(layout, cohort, options, parts["outcomes"])
    centre, spread = cohort.standardisation
    model = Model(
        states=structure.states,
        start=_first_states(cohort),
        cuts=cuts,
        substates=substates,
        substeps=histories.substeps,
        cycle_in_units=histories.cycle_in_units,
        timescale=cohort.histories.timescale,
        earliest=cohort.summary.times[0] if cuts else 0,
        design=design,
        centre=centre,
        spread=spread,
        **parts,
    )
    for row in np.flatnonzero(model.timed & (np.bincount(parent)[parent] > 1))[:1]:
        raise InputError(
            f'The moves out of "{structure.states[parent[row]]}" depend on the time in it, which '
            "its substates would stand for too. Drop --substates for that state."
        )
    precision = first_precision(model, len(layout.simplex), options.coefficient_prior)
    return replace(model, precision=precision), layout.coordinates
