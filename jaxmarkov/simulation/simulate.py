"""Simulated records, from a fit or from given parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.cohort.preparation import OBSERVED, state_mask
from jaxmarkov.data.distributions import parse_distribution, parse_values
from jaxmarkov.data.labels import parse_states, quote
from jaxmarkov.data.moves import parse_move
from jaxmarkov.errors import InputError
from jaxmarkov.model.links import LINKS, link_named
from jaxmarkov.model.outcomes import Categorical
from jaxmarkov.model.spec import Model
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.scenario import complete_profile
from jaxmarkov.runtime.effort import one_of, whole_option
from jaxmarkov.simulation.paths import draw, observed_rows, walk
from jaxmarkov.simulation.schedule import is_table, read_schedule

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    model: Any,
    visits: Any,
    *,
    subjects: int | None = None,
    profile: Any = None,
    from_state: Any = None,
    observed: str | None = None,
    exact: Any = None,
    seed: int = 0,
    states: Any = None,
    cuts: Sequence[int] = (),
    coefficients: Any = None,
    link: str = "logit",
    clock: Any = None,
) -> pd.DataFrame:
    """Simulate a row for each visit, until a subject is absorbed. Times are in cycles.

    Args:
        model: A fit, a transition matrix, or a matrix for each interval.
        visits: Times for everyone (``range(0, 121, 12)``), or a table with the columns
            ``subject``, ``time`` and the covariates.
        subjects: How many share one list of times; by default 1,000.
        profile: Their covariates.
        from_state: A state or a distribution. By default the fit's own, or the first state.
        observed: ``"changes"`` adds a row for every change. By default, as in the fit.
        exact: States whose entry is a row of its own. By default, as in the fit.
        states: With given matrices, their labels; by default 1, 2, ...
        cuts: With given matrices, where the intervals meet.
        coefficients: With given matrices, which then hold at all covariates zero,
            ``{"well:ill": {"age": 0.02}}``, or a list with one such mapping for each interval.
        link: How those coefficients act.
        clock: With given matrices, the covariates that advance, as in ``"age=1/12"``.

    >>> simulate([[0, 1], [0, 1]], [0, 5], subjects=1, exact="2").to_numpy().tolist()
    [[1, 0, '1'], [1, 1, '2']]
    """
    rng = np.random.default_rng(whole_option("--seed", seed, 0))
    if profile is not None and is_table(visits):
        raise InputError("The table of visits holds the covariates. Drop --profile.")
    if isinstance(model, Fit):
        if states is not None or len(cuts) or coefficients is not None or clock:
            raise InputError(
                "A fit has its own states, cuts, coefficients and clocks. Leave them out."
            )
        spec, point = model._model, model._estimate.point
        given = {} if is_table(visits) else complete_profile(spec, profile)
        schedule = read_schedule(visits, subjects, given, spec.design.formula, spec)
        design, labels, cuts = schedule.covariates.values, spec.states, spec.cuts
        chain, shares = partial(spec.chain, point), spec.class_shares(point, design)
        start, state_of, entering = spec.initial(point, design), spec.state_of, spec.entering
        absorbing = spec.absorbing
        observed = observed or getattr(model, "observed", None)
        exact = [s for s in getattr(model, "exact", ()) if s in labels] if exact is None else exact
    else:
        effects = (
            [coefficients or {}] if isinstance(coefficients, Mapping | None) else list(coefficients)
        )
        terms = dict.fromkeys(term for each in effects for move in each.values() for term in move)
        formula = " + ".join(dict.fromkeys(term.partition("[")[0] for term in terms))
        schedule = read_schedule(
            visits, subjects, parse_values(profile, "profile"), formula, None, clock
        )
        (matrices, labels), count = _given(model, states, cuts), len(schedule.covariates.values)
        columns, link = schedule.covariates.design.columns, one_of("link", link, LINKS)
        chain = partial(_with_effects, matrices, labels, effects, columns, link)
        state_of, entering, shares = (
            np.arange(len(labels)),
            np.eye(len(labels)),
            np.ones((count, 1)),
        )
        start, absorbing = entering[[0] * count], (np.diagonal(matrices, 0, 1, 2) == 1).all(0)
    if from_state is not None:
        start = np.broadcast_to(parse_distribution(from_state, labels, "--from-state"), start.shape)
    rows, covariates = schedule.rows, schedule.covariates
    joint = (shares[:, :, None] * (start @ entering)[:, None]).reshape(len(start), -1)
    initial = draw(joint[covariates.pattern[rows.first]], rng)
    paths = walk(chain, state_of, tuple(cuts), (rows, covariates), initial, rng)
    changes = one_of("--observed", observed or "visits", OBSERVED) == "changes"
    recorded = (state_mask(exact, labels, "--exact") | changes)[state_of]
    row, time, state = observed_rows(paths, rows.first, rows.time, recorded, absorbing[state_of])
    if not isinstance(model, Fit):
        return schedule.frame(row, time, state=np.array(labels, object)[state])
    seen = covariates.later(covariates.pattern[row], time - rows.time[row])
    return schedule.frame(row, time, **_shown(spec, point, seen.values, seen.pattern, state, rng))


def _shown(
    model: Model,
    point: np.ndarray,
    design: np.ndarray,
    pattern: np.ndarray,
    state: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The columns that simulated rows show, given their patterns and states."""
    latent, state = state // len(model.parent), model.state_of[state]
    names = np.array(model.states, object)
    ended = ~model.living[state]
    columns = {"state": np.where(ended | (not model.outcomes), names[state], "")}
    for number, (outcome, column) in enumerate(
        zip(model.outcomes, model.outcome_columns, strict=True)
    ):
        parameters = np.nan_to_num(model.emission(number, point, design), nan=1)[pattern, state]
        if isinstance(outcome, Categorical):
            labels = np.array(model.parameter_names(number), object)[draw(parameters, rng)]
            columns[column or "state"] = np.where(ended & (column is not None), "", labels)
        else:
            columns[str(column)] = np.where(
                ended, np.nan, outcome.density.sample(parameters.T, rng)
            )
    columns |= {"true_state": names[state]} if model.outcomes else {}
    return columns | ({"true_class": latent + 1} if model.classes > 1 else {})


def _given(model: Any, states: Any, cuts: Sequence[int]) -> tuple[np.ndarray, tuple[str, ...]]:
    try:
        matrices = np.array(model, float, ndmin=3)
    except (TypeError, ValueError):
        raise InputError("The model is not a fit or a matrix. Pass one of those.") from None
    size = matrices.shape[-1]
    labels = parse_states(range(1, size + 1) if states is None else states)
    if matrices.shape != (len(cuts) + 1, len(labels), len(labels)) or (np.diff(cuts) <= 0).any():
        raise InputError(
            f"The matrices have shape {matrices.shape}, with {len(labels)} states and cuts "
            f"{list(cuts)}. Pass rising cuts, and one square matrix more than there are cuts."
        )
    if not ((matrices >= 0).all() and np.allclose(matrices.sum(-1), 1, rtol=0, atol=1e-8)):
        raise InputError(
            "The matrix is not stochastic. Give entries from 0 to 1 in rows that sum to 1."
        )
    return matrices, labels


def _with_effects(
    matrices: np.ndarray,
    labels: tuple[str, ...],
    effects: list[Any],
    columns: tuple[str, ...],
    link: str,
    design: np.ndarray,
) -> np.ndarray:
    """(intervals, patterns, S, S)."""
    stay = np.eye(len(labels), dtype=bool)
    if len(effects) not in (1, len(matrices)):
        raise InputError(
            f"coefficients has {len(effects)} entries. Give 1, or one for each interval."
        )
    slopes = np.zeros((len(effects), *stay.shape, len(columns)))
    for interval, each in enumerate(effects):
        for move, terms in each.items():
            for term, value in terms.items():
                if term not in columns:
                    raise InputError(f'coefficients: "{term}" is not one of {quote(columns)}.')
                slopes[interval, *parse_move(move, labels, "coefficients"), columns.index(term)] = (
                    value
                )
    # The link takes rows and columns first.
    given, function = matrices.transpose(1, 2, 0)[..., None], link_named(link)
    reference, free = stay[..., None, None], given > 0
    baseline = function.effects(np.where(free, given, 1), reference & free)
    shifts = np.einsum("lijk,mk->ijlm", slopes, design)
    return np.asarray(function.shares(baseline + shifts, free, reference)).transpose(2, 3, 0, 1)
