"""Simulated records, from a fit or from given parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.analysis.simulation.generators import RecordGenerator
from jaxmarkov.analysis.simulation.schedule import Schedule, is_table, read_schedule
from jaxmarkov.errors import InputError, notice
from jaxmarkov.fitting.records.path_sampling import draw, draw_effects, observed_rows, walk
from jaxmarkov.model.coverage import shares_at
from jaxmarkov.notation.named_values import parse_distribution, parse_values
from jaxmarkov.options.for_analyses import GivenModelOptions, SimulationOptions
from jaxmarkov.options.signatures import takes
from jaxmarkov.options.value_types import Matrix, Records, WholeNumbers
from jaxmarkov.reading.cohorts.preparation import state_mask
from jaxmarkov.reading.files.encodings import text_encoding
from jaxmarkov.reading.records.covariates import Covariates
from jaxmarkov.results.course.scenario import complete_profile
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.records.record_fit import RecordFit

if TYPE_CHECKING:
    import pandas as pd


class _Call(SimulationOptions, GivenModelOptions, kw_only=False):
    model: Fit | Matrix | Sequence[Matrix]
    visits: WholeNumbers | Records


@takes(_Call)
def simulate(call: _Call) -> pd.DataFrame:
    """Simulate a row for each visit, until a subject is absorbed. Times are in cycles.

    Args:
        model: A fit, a transition matrix, or a matrix for each interval.
        visits: Times for everyone (``range(0, 121, 12)``), or a table with the columns
            ``subject``, ``time`` and the covariates.

    >>> simulate([[0, 1], [0, 1]], [0, 5], subjects=1, exact="2").to_numpy().tolist()
    [[1, 0, '1'], [1, 1, '2']]
    """
    model, observed, exact = call.model, call.observed, call.exact
    if call.profile is not None and is_table(call.visits):
        raise InputError("The table of visits holds the covariates. Drop --profile.")
    with text_encoding(call.encoding):
        source, schedule = _from_fit(model, call) if isinstance(model, Fit) else _from_given(call)
    if isinstance(model, RecordFit):
        observed = observed or ("changes" if model.observed == "changes" else "visits")
        exact = (
            [state for state in model.exact if state in model.states] if exact is None else exact
        )
    if observed == "changes" and source.visits is not None:
        raise InputError("With every change recorded there are no chance visits. Drop --observed.")
    recorded = state_mask(exact, source.states, "--exact") | (observed == "changes")
    if isinstance(model, Fit) and model._model.has_rates and recorded.any():
        notice(
            "A simulated move is dated at the end of its cycle, which shows one move at most. "
            "Rates that are fitted to these records are biased unless few move in a cycle. For "
            "finer dates, simulate from a fit with a shorter --cycle."
        )
    return _records(source, schedule, call.from_state, recorded, np.random.default_rng(call.seed))


def _from_fit(fit: Fit, call: _Call) -> tuple[RecordGenerator, Schedule]:
    parts = {name: call.given.get(name) for name in GivenModelOptions.declarations()}
    parts.pop("link")
    if named := [name for name, part in parts.items() if part is not None and not _is_empty(part)]:
        raise InputError(f"A fit has its own {', '.join(named)}. Leave that out.")
    model, source = fit._model, RecordGenerator.fitted(fit._model, fit._estimate.point)
    profile = {} if is_table(call.visits) else complete_profile(model, call.profile)
    first = model.coverage.first_states if model.coverage else None
    if first is not None and (call.profile or is_table(call.visits)):
        source = replace(source, start=lambda rows: shares_at(first, model.standardised(rows)))
    columns = source.random_by, fit._options.time_so_far if is_table(call.visits) else None
    return source, read_schedule(
        call.visits, call.subjects, profile, model.design.formula, model, None, *columns
    )


def _from_given(call: _Call) -> tuple[RecordGenerator, Schedule]:
    given = call.coefficients or {}
    effects = [given] if isinstance(given, Mapping) else list(given)
    terms = dict.fromkeys(term for each in effects for move in each.values() for term in move)
    formula = " + ".join(dict.fromkeys(term.partition("[")[0] for term in terms))
    profile = parse_values(call.profile, "--profile")
    schedule = read_schedule(
        call.visits, call.subjects, profile, formula, None, call.clock, call.random_by
    )
    columns = schedule.covariates.design.columns
    return RecordGenerator.given(call.model, columns, effects, call), schedule


def _is_empty(value: object) -> bool:
    return isinstance(value, Sized) and not len(value)


def _highest_chance(source: RecordGenerator, schedule: Schedule, always_seen: np.ndarray) -> float:
    """A bound on the chance of a visit. A clock can take it anywhere."""
    assert source.visits is not None
    chances = source.visits(schedule.covariates.values)[:, ~always_seen]
    is_moving = schedule.covariates.design.ticking and np.ptp(chances, axis=0).any()
    return 1.0 if is_moving else float(chances.max(initial=0))


def _records(
    source: RecordGenerator,
    given: Schedule,
    from_state: object,
    recorded: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Chance visits are drawn at the highest rate of any state, and then thinned."""
    schedule, follows, rate = given, np.arange(len(given.rows)), 0.0
    if source.visits is not None:
        rate = _highest_chance(source, given, recorded & source.absorbing)
        schedule, follows = given.with_chance_visits(rate, rng)
    rows, covariates, state_of = schedule.rows, schedule.covariates, source.state_of
    start = source.start(covariates.values)
    if from_state is not None:
        start = 0 * start + parse_distribution(from_state, source.states, "--from-state")
    joint = source.class_shares(covariates.values)[:, :, None] * (start @ source.entering)[:, None]
    initial = draw(joint.reshape(len(start), -1)[covariates.pattern[rows.first]], rng)
    effects = None if source.deviation is None else draw_effects(rows, source.random_by, rng)
    paths = walk(source.chain, state_of, source.cuts, (rows, covariates), initial, rng, effects)
    ends = source.absorbing & (recorded | (source.visits is None))
    row, time, state = observed_rows(
        paths, rows.first, rows.time, recorded[state_of], ends[state_of]
    )
    columns, is_blank = {}, np.zeros(len(row), bool)
    if source.visits is not None:
        is_entry = recorded[state_of[state]] & (state_of[state] != np.roll(state_of[state], 1))
        before = np.maximum(row - (time == rows.time[row]), 0)
        earlier = covariates.later(
            covariates.pattern[before], np.maximum(time - 1 - rows.time[before], 0)
        )
        chance = source.visits(earlier.values)[earlier.pattern, state_of[state]]
        is_listed = (time == given.rows.time[follows[row]]) & ~is_entry
        is_end, is_first = (
            rows.last[row] & ~rows.first[row],
            rows.first[row] & (time == rows.time[row]),
        )
        is_seen = is_entry | is_first | (rng.random(len(row)) * np.where(is_end, 1, rate) < chance)
        is_planned = is_listed & ~is_end & ~is_first
        is_blank = is_end & ~is_seen
        is_found_absorbed = (is_seen | is_planned) & source.absorbing[state_of[state]]
        so_far = is_found_absorbed.cumsum() - is_found_absorbed
        kept = (is_seen | is_listed) & (so_far == so_far[is_first][is_first.cumsum() - 1])
        row, time, state, is_blank = (part[kept] for part in (row, time, state, is_blank))
        columns = {"planned": is_planned[kept].astype(int)} if is_planned.any() else {}
    seen = covariates.later(covariates.pattern[row], time - rows.time[row])
    effects = None if effects is None else effects[rows.owner[row]]
    columns = _shown(source, seen, (state, effects), is_blank, rng) | columns
    if effects is not None:
        columns["true_effect"] = source.deviation * effects  # type: ignore[operator]
    return given.frame(follows[row], time, **columns)


def _shown(
    source: RecordGenerator,
    seen: Covariates,
    unseen: tuple[np.ndarray, np.ndarray | None],
    is_blank: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The columns that simulated rows show, given their covariates, states and any effects."""
    (state, effects), size = unseen, source.entering.shape[1]
    latent, state = state // size, source.state_of[state]
    names, ended = np.array(source.states, object)[state], source.ended[state]
    columns = {"state": np.where((ended | (not source.emitters)) & ~is_blank, names, "")}
    for places, labels, density, parameters_at, has_level in source.emitters:
        if has_level:
            parameters = parameters_at(seen.values[seen.pattern], effects)
        else:
            parameters = parameters_at(seen.values)[seen.pattern]
        # A state with no outcome borrows the parameters of one that has, and is blanked.
        parameters = parameters[
            np.arange(len(state)),
            np.where(np.isnan(parameters[0, state, 0]), source.ended.argmin(), state),
        ]
        is_empty = is_blank | (ended & (places != [None]))
        if labels:
            drawn = np.array(labels, object)[draw(parameters, rng)]
            columns[places[0] or "state"] = np.where(is_empty, "", drawn)
        elif density is not None:
            values = np.where(is_empty, np.nan, density.sample(parameters.T, rng).T)
            columns |= dict(zip(map(str, places), np.atleast_2d(values), strict=True))
    columns |= {"true_state": names} if source.emitters else {}
    return columns | ({"true_class": latent + 1} if len(source.state_of) > size else {})
