"""Laying out a hidden model's parameters, and joining them to the observations."""

from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.cohort.description import model_fields
from jaxmarkov.cohort.likelihood import VisitLikelihood
from jaxmarkov.cohort.problems import visit_likelihood
from jaxmarkov.cohort.steps import NONE, Pool, Steps, padded
from jaxmarkov.data.covariates import pooled
from jaxmarkov.data.design import Design
from jaxmarkov.data.distributions import parse_distribution
from jaxmarkov.data.terms import NO_TERM, as_formula, coefficient_slots
from jaxmarkov.errors import InputError
from jaxmarkov.hidden.emissions import Categorical, Numeric, Observer
from jaxmarkov.hidden.model import HiddenModel
from jaxmarkov.hidden.observations import Observations
from jaxmarkov.inference.layout import Layout
from jaxmarkov.kernels.links import Rows


class Specification(NamedTuple):
    """The options that shape the parameters. ``custom`` is None or custom, by outcome."""

    options: Any
    classes: int
    custom: tuple[Any, ...]


def _slots(cells: np.ndarray, design: Design, formula: Any, flag: str) -> np.ndarray:
    """A coefficient of its own for each of the formula's columns in each cell."""
    text = as_formula(formula)
    present = cells[..., None] & (
        design.select(text, flag) if text else np.zeros(len(design.columns), bool)
    )
    design.require_margins(present)
    return np.where(present, present.cumsum().reshape(present.shape) - 1, NO_TERM)


def _rows(
    layout: Layout, free: np.ndarray, preferred: np.ndarray, count: float, *terms: Any
) -> Rows:
    reference = np.arange(free.shape[1]) == np.where(free, preferred, -np.inf).argmax(1)[:, None]
    slots = _slots((free & ~reference)[None], *terms)
    counts = free * count / free.sum()
    return layout.rows(free, np.zeros(free.shape), slots, counts, preferred=preferred)


def _opening(layout: Layout, seen: Observations, options: Any) -> Rows:
    states, rows, design = (
        seen.form.structure.states,
        seen.cohort.histories,
        seen.cohort.covariates.design,
    )
    order, terms = -np.arange(len(states))[None], options.get("initial_covariates")
    if options.get("initial") is None:
        free = ~seen.form.ended[None]
        return _rows(
            layout, free, order, rows.subject_weights.sum(), design, terms, "--initial-covariates"
        )
    if terms:
        raise InputError(
            "--initial fixes the initial distribution. Drop it, or --initial-covariates."
        )
    fixed = parse_distribution(options["initial"], states, "--initial")[None]
    free = order == 0
    return layout.rows(free, fixed, _slots(free[None], design, None, ""), free * 1.0)


def _outcome(
    layout: Layout, seen: Observations, number: int, specification: Specification
) -> Categorical | Numeric:
    form, weight = seen.form, seen.cohort.histories.weight
    kind, column, custom = form.kinds[number], form.columns[number], specification.custom[number]
    terms = (
        seen.cohort.covariates.design,
        specification.options.get("emission_covariates"),
        "--emission-covariates",
    )
    if column is None:
        own = np.equal.outer(np.array(form.structure.states, object), np.array(form.labels, object))
        return Categorical(_rows(layout, form.shows, own * 1.0, weight.sum(), *terms))
    values, dense = seen.of(column), ~form.ended
    given = ~np.isnan(values)
    if len(np.unique(values[given])) < 2:
        raise InputError(
            f'Column "{column}" has fewer than two different values. Name another with --value.'
        )
    if kind == "categorical":
        free = dense[:, None] | (np.arange(len(form.levels[number])) == 0)
        return Categorical(_rows(layout, free, 0.0 * free, weight[given].sum(), *terms))
    width = {"gaussian": 2, "poisson": 1}.get(kind) or np.atleast_1d(custom.guess).shape[-1]
    centre, spread = np.mean(values[given]), np.std(values[given])
    scale = weight[given].sum() / dense.sum() * (centre if kind == "poisson" else 2)
    entries, slots = np.full((len(dense), width), -1), _slots(dense, *terms)
    entries[dense] = layout.place(np.full((dense.sum(), width), scale))
    slots[slots >= 0] = layout.place(np.full((slots >= 0).sum(), scale))
    return Numeric(entries, slots, centre, spread, kind, custom and custom.log_density)


def lay_out(seen: Observations, specification: Specification) -> tuple[HiddenModel, Layout]:
    """Give every parameter its place."""
    cohort, (options, classes, _), layout = seen.cohort, specification, Layout()
    structure, rows, design = cohort.structure, cohort.histories, cohort.covariates.design
    slots = coefficient_slots(design, structure, options, classes, "all")
    # Hidden moves cannot be counted, so each is taken to happen at a few of the visits.
    visits = rows.weight.sum() / len(structure.states) / classes
    counts = visits * np.where(
        np.eye(len(structure.states)), max(cohort.summary.gaps[1] / 100, 1), 0.05
    )
    members = np.ones((1, classes), bool), -np.arange(classes)[None], rows.subject_weights.sum()
    model = HiddenModel(
        transitions=layout.transitions(structure, slots, counts, cohort.link),
        opening=_opening(layout, seen, options),
        membership=_rows(
            layout, *members, design, options.get("class_covariates"), "--class-covariates"
        ),
        outcomes=tuple(
            _outcome(layout, seen, k, specification) for k in range(len(seen.form.kinds))
        ),
        form=seen.form,
        **model_fields(cohort),
    )
    return model, layout


def _has_terms(part: Any) -> bool:
    return bool((getattr(part, "rows", part).slots >= 0).any())


def hidden_steps(seen: Observations, model: HiddenModel) -> tuple[Steps, Observer]:
    """The steps of the likelihood, and the table of distinct observations that they point to."""
    cohort, form = seen.cohort, seen.form
    rows, pattern, design = (
        cohort.histories,
        cohort.covariates.pattern,
        model.standardised(cohort.covariates.values),
    )
    # The cycle before an exact entry is one more observation: of anything but that state.
    entered = np.flatnonzero(cohort.entered)
    possible = np.vstack([seen.possible(), ~form.shows.T[rows.state[entered]]])
    emitting = np.r_[pattern * any(map(_has_terms, model.outcomes)), 0 * entered]
    parts = [
        np.r_[seen.label, np.full(len(entered), rows.unknown_code)]
        if column is None
        else np.r_[seen.of(column), np.full(len(entered), np.nan)]
        for column in form.columns
    ]
    codes = (
        part if part.dtype.kind == "i" else np.unique(part, return_inverse=True)[1]
        for part in parts
    )
    example, code = pooled(*np.packbits(possible, axis=1).T.astype(int), emitting, *codes)
    example = padded(example, 11)

    def coded(number: int) -> np.ndarray:
        part, levels = parts[number][example], form.levels[number]
        if form.columns[number] is None:
            return rows.sets[part] * 1.0
        if form.kinds[number] != "categorical":
            return part
        return (np.isnan(part)[:, None] | (part[:, None] == np.arange(len(levels)))) * 1.0

    starting, opening = pooled(
        pattern[rows.first] * (_has_terms(model.opening) or _has_terms(model.membership))
    )
    observer = Observer(
        possible[example] * 1.0,
        tuple(map(coded, range(len(parts)))),
        emitting[example],
        padded(design[: emitting.max() + 1]),
        padded(design[pattern[rows.first][starting]]),
        model.outcomes,
        model.opening,
        model.membership,
    )
    own, earlier = code[: len(rows)], np.full(len(rows), NONE)
    earlier[entered] = code[len(rows) :]
    steps = Steps.of(
        rows.time,
        opening[rows.owner],
        np.where(rows.first, own, NONE),
        earlier,
        np.where(rows.first, NONE, own),
    )
    return steps, observer


def hidden_likelihood(
    seen: Observations, model: HiddenModel, *, split: bool = True
) -> tuple[VisitLikelihood, Pool]:
    """The likelihood of the observations."""
    steps, observer = hidden_steps(seen, model)
    if (steps.opening != NONE).all():
        raise InputError(
            f"{seen.cohort.histories.table.source}: every subject has only one row, so no move is "
            "seen. Check --subject."
        )
    return visit_likelihood(
        seen.cohort,
        steps,
        model.transitions,
        observer,
        openings=len(observer.opening_design),
        classes=model.classes,
        split=split,
    )
