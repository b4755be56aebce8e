"""One patient's outlook as of each visit, from the past alone, with intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.data.covariates import pooled
from jaxmarkov.data.record_options import Options
from jaxmarkov.errors import notice
from jaxmarkov.fitting.estimate import Interval
from jaxmarkov.records.decoding import NEGLIGIBLE_NODE, Subjects
from jaxmarkov.records.subject_tables import visit_table
from jaxmarkov.results.course import Course
from jaxmarkov.results.extrapolation import note_extreme_subjects, note_late_figures
from jaxmarkov.results.scenario import Scenario
from jaxmarkov.results.uncertain import Quantity

if TYPE_CHECKING:
    import pandas as pd

# The matrices' entries that are held for one scenario at a time.
_NUMBERS = 2**23
# It stands for an infinite life, which a probability of zero would turn into NaN.
_ENDLESS = 1e300


def _scenarios(subjects: Subjects, horizon: int | None) -> list[tuple[Scenario, np.ndarray]]:
    """The distinct futures from the last rows of the living, and the subjects who have each."""
    model, covariates = subjects.model, subjects.cohort.covariates
    states = subjects.by_state(subjects.decoded.filtered[subjects.last_rows]) * ~model.absorbing
    if not len(alive := np.flatnonzero(states.any(1))):
        return []
    last = subjects.last_rows[alive]
    pattern, start = (
        covariates.pattern[last],
        subjects.cohort.histories.time[last] * bool(model.cuts),
    )
    examples, which = pooled(pattern, start)
    levels, scenarios = model.design.levels, []
    for k in examples:
        values = {name: column[pattern[k]] for name, column in covariates.frame.items()}
        profile = {
            n: float(v) if levels[n] is None else levels[n][int(v)] for n, v in values.items()
        }
        scenario = Scenario.following(model, profile, {}, int(start[k]), 0)
        scenarios.append(scenario.lasting(subjects.point, horizon))
    note_extreme_subjects([scenarios[0], *scenarios])
    now = states[alive[examples[0]]]
    note_late_figures(replace(scenarios[0], distribution=now / now.sum()), subjects.point, horizon)
    return [(scenario, alive[which == k]) for k, scenario in enumerate(scenarios)]


def _endless_life(scenario: Scenario, matrices: np.ndarray, living: np.ndarray) -> np.ndarray:
    """(points, states of the chain) the cycles until absorption under one matrix for each point."""
    steady, lives = replace(scenario, changes=scenario.changes[:0]), np.zeros(matrices.shape[:2])
    for state in np.flatnonzero(living):
        start = np.tile(np.eye(len(living))[state], (len(matrices), 1))
        course = Course(steady, matrices[:, None], start, np.zeros((len(matrices), 0), int))
        lives[:, state] = course.totals(None).time[:, living].sum(1)
    return lives


def _remaining_life(
    scenario: Scenario, points: np.ndarray, cuts: np.ndarray, horizon: int | None
) -> np.ndarray:
    """The same along a scenario, from its end backwards: ``life = living + P life``."""
    model, size = scenario.model, len(scenario.model.state_of)
    living, lives = ~model.absorbing[model.state_of], np.zeros((len(points), size))
    width = max(_NUMBERS // (size**2 * len(scenario.design) * (len(model.cuts) + 1)), 1)
    steps = scenario.steps_until_constant(cuts) if horizon is None else horizon
    for block in (slice(first, first + width) for first in range(0, len(points), width)):
        matrices, life = scenario.matrices(points[block]), lives[block]
        each, schedule = np.arange(len(matrices)), scenario.schedule(steps + 1, cuts[block])
        if horizon is None:
            life = _endless_life(scenario, matrices[each, schedule[-1]], living)
        life = np.minimum(life, _ENDLESS)
        for step in schedule[-2::-1]:
            life = living + np.einsum("pij,pj->pi", matrices[each, step], life)
        lives[block] = np.where(life > np.sqrt(_ENDLESS), np.inf, life)
    return lives


def prognosis_table(
    subjects: Subjects,
    ahead: list[int],
    horizon: int | None,
    spread: Callable[[Quantity, str], Interval],
    settings: Options,
) -> pd.DataFrame:
    """See :meth:`jaxmarkov.PanelFit.prognosis`. ``spread`` gives a quantity its intervals."""
    model, last, known = subjects.model, subjects.last_rows, dict[bytes, tuple[np.ndarray, ...]]()
    is_mortal = bool(model.absorbing.any())
    scenarios = _scenarios(subjects, horizon) if is_mortal else []
    if horizon is not None and not is_mortal:
        notice("No state is absorbing, so there is no life expectancy for --horizon to end.")

    def at(point: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, ...]:
        if (key := point.tobytes() + cuts.tobytes()) not in known:
            own = subjects
            if tuple(cuts) != model.cuts:
                own = replace(subjects, model=replace(model, cuts=tuple(cuts.tolist())))
            found = own.at(point, last)
            later = [own.forecast(point, last, found.origins, cycles) for cycles in ahead]
            known[key] = own.by_state(np.concatenate([found.filtered, *later])), found.origins
        return known[key]

    def shares(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        return np.stack([at(*pair)[0] for pair in zip(points, cuts, strict=True)])

    def lives(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        now = np.concatenate([at(*pair)[1] for pair in zip(points, cuts, strict=True)])
        shifted = np.concatenate([*map(subjects.at_nodes, points)])
        cuts = np.repeat(cuts, len(shifted) // len(points), axis=0)
        total, living = np.zeros(now.shape[:2]), ~model.absorbing[model.state_of]
        for scenario, alike in scenarios:
            start = now[:, alike] * living
            if len(used := np.flatnonzero(~(start.max((1, 2)) < NEGLIGIBLE_NODE))):
                left = _remaining_life(scenario, shifted[used], cuts[used], horizon)[:, None]
                parts = np.where(start[used] == 0, 0, start[used] * left)
                total[np.ix_(used, alike)] = parts.sum(2)
        return np.asarray(total.reshape(len(points), -1, len(last)).sum(1))

    with np.errstate(invalid="ignore"):
        found, life = (
            spread(shares, "probability"),
            spread(lives, "positive") if is_mortal else None,
        )
    columns = {
        f"{prefix}_{state}": part[:, k]
        for k, state in enumerate(model.states)
        for prefix, part in (("p", found.estimate), ("lower", found.lower), ("upper", found.upper))
    }
    for ending, part in (
        zip(("", "_lower", "_upper"), (life.estimate, life.lower, life.upper), strict=True)
        if life
        else ()
    ):
        columns[f"life_expectancy{ending}"] = np.full(len(found.estimate), np.nan)
        columns[f"life_expectancy{ending}"][last] = part
    frame = visit_table(subjects, ahead, columns, settings)
    frame.attrs = {"unit": model.timescale.unit, "horizon": horizon}
    return frame
