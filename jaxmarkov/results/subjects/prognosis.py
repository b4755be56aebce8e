"""One patient's outlook as of each visit, from the past alone, with intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.errors import notice
from jaxmarkov.fitting.estimate import Interval
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.extrapolation import note_late_figures, note_other_covariates
from jaxmarkov.results.course.starting import StartingCohort
from jaxmarkov.results.subjects.decoding import Subjects
from jaxmarkov.results.subjects.subject_tables import visit_table
from jaxmarkov.results.uncertain import Quantity

if TYPE_CHECKING:
    import pandas as pd


def _note_extrapolation(subjects: Subjects, horizon: int | None) -> None:
    """For the living, from their last rows."""
    model, last = subjects.model, subjects.last_rows
    states = subjects.by_state(subjects.decoded.filtered[last]) * ~model.absorbing
    if not (is_alive := states.any(1)).any():
        return
    members, member = subjects.members_at(last[is_alive])
    totals = np.stack(
        [np.bincount(member, state_shares) for state_shares in states[is_alive].T], axis=1
    )
    start = np.rint(members.start).astype(int)
    members = replace(members, start=start, weights=totals.sum(1) / totals.sum())
    shares = totals / totals.sum(1, keepdims=True)
    cohort = StartingCohort(model, members, np.zeros(len(members), int), shares)
    note_other_covariates(cohort)
    note_late_figures(Course.at(cohort, subjects.point), horizon)


def prognosis_table(
    subjects: Subjects,
    ahead: list[int],
    horizon: int | None,
    spread: Callable[[Quantity, str], Interval],
    options: RecordOptions,
) -> pd.DataFrame:
    """See :meth:`jaxmarkov.PanelFit.prognosis`. ``spread`` gives a quantity its intervals."""
    model, last, known = subjects.model, subjects.last_rows, dict[bytes, tuple[np.ndarray, ...]]()
    is_mortal = bool(model.absorbing.any())
    if is_mortal:
        _note_extrapolation(subjects, horizon)
    if horizon is not None and not is_mortal:
        notice("No state is absorbing, so there is no life expectancy for --horizon to end.")

    def at(point: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, ...]:
        if (key := point.tobytes() + cuts.tobytes()) not in known:
            with_cuts = subjects
            if tuple(cuts) != model.cuts:
                with_cuts = replace(subjects, model=replace(model, cuts=tuple(cuts.tolist())))
            decoded = with_cuts.at(point, last)
            later = [with_cuts.forecast(point, last, decoded.origins, cycles) for cycles in ahead]
            known[key] = (
                with_cuts.by_state(np.concatenate([decoded.filtered, *later])),
                decoded.origins,
            )
        return known[key]

    def shares(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        return np.stack([at(*pair)[0] for pair in zip(points, cuts, strict=True)])

    def lives(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        now = np.concatenate([at(*pair)[1] for pair in zip(points, cuts, strict=True)])
        life_left = subjects.outlook(points, cuts, last, now).life(horizon)
        return np.asarray(life_left.reshape(len(points), -1, len(last)).sum(1))

    with np.errstate(invalid="ignore"):
        state_intervals, life = (
            spread(shares, "probability"),
            spread(lives, "positive") if is_mortal else None,
        )
    columns = {
        f"{prefix}_{state}": part[:, k]
        for k, state in enumerate(model.states)
        for prefix, part in (
            ("p", state_intervals.estimate),
            ("lower", state_intervals.lower),
            ("upper", state_intervals.upper),
        )
    }
    for ending, part in (
        zip(("", "_lower", "_upper"), (life.estimate, life.lower, life.upper), strict=True)
        if life
        else ()
    ):
        columns[f"life_expectancy{ending}"] = np.full(len(state_intervals.estimate), np.nan)
        columns[f"life_expectancy{ending}"][last] = part
    if life:
        columns["unit"] = np.full(len(state_intervals.estimate), None)
        columns["unit"][last] = model.timescale.unit
    frame = visit_table(subjects, ahead, columns, options)
    # Nothing is forecast for a subject who has been seen to end.
    ended = subjects.labels[has_ended(subjects.cohort.histories, subjects.cohort.terminal)[last]]
    is_idle = (frame["kind"] == "forecast") & frame["subject"].isin(ended)
    frame = frame[~is_idle].reset_index(drop=True)
    frame.attrs = {"unit": model.timescale.unit, "horizon": horizon}
    return frame
