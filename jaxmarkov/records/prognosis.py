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
from jaxmarkov.records.decoding import Subjects
from jaxmarkov.records.subject_tables import visit_table
from jaxmarkov.results.course import Course
from jaxmarkov.results.extrapolation import note_extreme_subjects, note_late_figures
from jaxmarkov.results.scenario import Scenario
from jaxmarkov.results.uncertain import Quantity

if TYPE_CHECKING:
    import pandas as pd

# The matrices' entries that are held for one scenario at a time.
_NUMBERS = 2**23


def _scenarios(subjects: Subjects, horizon: int | None) -> tuple[list[Scenario], np.ndarray]:
    """The distinct futures from the subjects' last rows, and each subject's."""
    model, covariates, last = subjects.model, subjects.cohort.covariates, subjects.last_rows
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
    note_late_figures(scenarios[0], subjects.point, horizon)
    return scenarios, which


def _remaining_life(
    scenario: Scenario, points: np.ndarray, cuts: np.ndarray, horizon: int | None
) -> np.ndarray:
    """(points, states of the chain) the cycles until absorption, from each."""
    model, size = scenario.model, len(scenario.model.state_of)
    living, lives = ~model.absorbing[model.state_of], np.zeros((len(points), size))
    width = max(_NUMBERS // (size**2 * len(scenario.design) * (len(model.cuts) + 1)), 1)
    for block in (slice(first, first + width) for first in range(0, len(points), width)):
        matrices = scenario.matrices(points[block])
        for state in np.flatnonzero(living):
            start = np.tile(np.eye(size)[state], (len(matrices), 1))
            time = Course(scenario, matrices, start, cuts[block]).totals(horizon).time
            lives[block, state] = time[:, living].sum(1)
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
    scenarios, which = _scenarios(subjects, horizon) if is_mortal else ([], last)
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
        left = np.stack([_remaining_life(own, shifted, cuts, horizon) for own in scenarios], axis=1)
        return np.asarray(
            np.where(now > 0, now * left[:, which], 0)
            .reshape(len(points), -1, *now.shape[1:])
            .sum((1, 3))
        )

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
