"""Simulated records, from a fit or from given parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.cohort.preparation import OBSERVED, state_mask
from jaxmarkov.data.covariates import Covariates
from jaxmarkov.data.distributions import parse_distribution, parse_values
from jaxmarkov.data.encodings import text_encoding
from jaxmarkov.errors import InputError
from jaxmarkov.model.coverage import shares_at
from jaxmarkov.model.links import LINKS
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.scenario import complete_profile
from jaxmarkov.runtime.effort import one_of, whole_option
from jaxmarkov.simulation.paths import draw, draw_effects, observed_rows, walk
from jaxmarkov.simulation.schedule import Schedule, is_table, read_schedule
from jaxmarkov.simulation.sources import Source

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
    encoding: str | None = None,
    states: Any = None,
    cuts: Sequence[int] = (),
    coefficients: Any = None,
    link: str = "logit",
    clock: Any = None,
    random: Any = None,
    random_sd: float | None = None,
    random_by: str | None = None,
    visit_probabilities: Any = None,
    emission_matrix: Any = None,
    emissions: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Simulate a row for each visit, until a subject is absorbed. Times are in cycles.

    Args:
        model: A fit, a transition matrix, or a matrix for each interval.
        visits: Times for everyone (``range(0, 121, 12)``), or a table with the columns
            ``subject``, ``time`` and the covariates.
        subjects: How many share one list of times; by default 1,000.
        profile: Their covariates.
        from_state: A state or a distribution. By default the fit's first states among subjects
            with the same covariates, or the first state.
        observed: ``"changes"`` adds a row for every change. By default, as in the fit.
        exact: States whose entry is a row of its own. By default, as in the fit.
        encoding: That of a text file of visits.
        states: With given matrices, their labels; by default 1, 2, ...
        cuts: With given matrices, where the intervals meet.
        coefficients: With given matrices, which then hold at all covariates zero,
            ``{"well:ill": {"age": 0.02}}``, or a list with one such mapping for each interval.
        link: How those coefficients act.
        clock: With given matrices, the covariates that advance, as in ``"age=1/12"``.
        random: With given matrices, the moves that have a normal intercept with the standard
            deviation ``random_sd``: one for each subject, or for each group of the column
            ``random_by``.
        visit_probabilities: With given matrices, each state's chance of a visit in a cycle. Of
            ``visits``, the first is then the entry, the last ends follow-up with a blank row, and
            any others are ``planned``. A fit with a visit process does the same.
        emission_matrix: With given matrices, the chances of reading each state as each other.
        emissions: With given matrices, each column's distribution and its parameters by state, as
            a fit names them: ``{"egfr": ("gaussian", {"mean": [90, 40], "sd": [10, 8]})}``.

    >>> simulate([[0, 1], [0, 1]], [0, 5], subjects=1, exact="2").to_numpy().tolist()
    [[1, 0, '1'], [1, 1, '2']]
    """
    rng = np.random.default_rng(whole_option("--seed", seed, 0))
    if profile is not None and is_table(visits):
        raise InputError("The table of visits holds the covariates. Drop --profile.")
    parts = {
        "states": states,
        "cuts": cuts,
        "coefficients": coefficients,
        "clock": clock,
        "random": random,
        "random_sd": random_sd,
        "random_by": random_by,
        "visit_probabilities": visit_probabilities,
        "emission_matrix": emission_matrix,
        "emissions": emissions,
    }
    if isinstance(model, Fit):
        if named := [
            name for name, part in parts.items() if part is not None and not _is_empty(part)
        ]:
            raise InputError(f"A fit has its own {', '.join(named)}. Leave that out.")
        spec, source = model._model, Source.fitted(model._model, model._estimate.point)
        given = {} if is_table(visits) else complete_profile(spec, profile)
        first = spec.coverage.first_states if spec.coverage else None
        if first is not None and (profile or is_table(visits)):
            source = replace(source, start=lambda rows: shares_at(first, spec.standardised(rows)))
        with text_encoding(encoding):
            schedule = read_schedule(
                visits, subjects, given, spec.design.formula, spec, None, source.random_by
            )
        observed = observed or getattr(model, "observed", None)
        if exact is None:
            exact = [state for state in getattr(model, "exact", ()) if state in spec.states]
    else:
        effects = (
            [coefficients or {}] if isinstance(coefficients, Mapping | None) else list(coefficients)
        )
        terms = dict.fromkeys(term for each in effects for move in each.values() for term in move)
        formula = " + ".join(dict.fromkeys(term.partition("[")[0] for term in terms))
        given = parse_values(profile, "profile")
        with text_encoding(encoding):
            schedule = read_schedule(visits, subjects, given, formula, None, clock, random_by)
        parts |= {"coefficients": effects, "link": one_of("link", link, LINKS)}
        source = Source.given(model, schedule.covariates.design.columns, parts)
    changes = one_of("--observed", observed or "visits", OBSERVED) == "changes"
    if changes and source.visits is not None:
        raise InputError("With every change recorded there are no chance visits. Drop --observed.")
    return _records(
        source, schedule, from_state, state_mask(exact, source.states, "--exact") | changes, rng
    )


def _is_empty(value: object) -> bool:
    return isinstance(value, Sized) and not len(value)


def _highest_chance(source: Source, schedule: Schedule, always_seen: np.ndarray) -> float:
    """A bound on the chance of a visit. A clock can take it anywhere."""
    assert source.visits is not None
    chances = source.visits(schedule.covariates.values)[:, ~always_seen]
    is_moving = schedule.covariates.design.ticking and np.ptp(chances, axis=0).any()
    return 1.0 if is_moving else float(chances.max(initial=0))


def _records(
    source: Source, given: Schedule, from_state: Any, recorded: np.ndarray, rng: np.random.Generator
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
        found = (is_seen | is_planned) & source.absorbing[state_of[state]]
        so_far = found.cumsum() - found
        kept = (is_seen | is_listed) & (so_far == so_far[is_first][is_first.cumsum() - 1])
        row, time, state, is_blank = (part[kept] for part in (row, time, state, is_blank))
        columns = {"planned": is_planned[kept].astype(int)} if is_planned.any() else {}
    seen = covariates.later(covariates.pattern[row], time - rows.time[row])
    columns = _shown(source, seen, state, is_blank, rng) | columns
    if effects is not None:
        columns["true_effect"] = source.deviation * effects[rows.owner[row]]  # type: ignore[operator]
    return given.frame(follows[row], time, **columns)


def _shown(
    source: Source,
    seen: Covariates,
    state: np.ndarray,
    is_blank: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The columns that simulated rows show, given their covariates and states."""
    size = source.entering.shape[1]
    latent, state = state // size, source.state_of[state]
    names, ended = np.array(source.states, object)[state], source.ended[state]
    columns = {"state": np.where((ended | (not source.emitters)) & ~is_blank, names, "")}
    for places, labels, density, parameters_at in source.emitters:
        parameters = parameters_at(seen.values)
        # A state with no outcome borrows the parameters of one that has, and is blanked.
        parameters = parameters[
            seen.pattern, np.where(np.isnan(parameters[0, state, 0]), source.ended.argmin(), state)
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
