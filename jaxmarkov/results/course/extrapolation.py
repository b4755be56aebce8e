"""Notices for a prediction that goes beyond the data."""

from dataclasses import replace

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.background_risk import beyond_the_table
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.starting import StartingCohort

# Less than this part of the time lived, or of the survivors, is not worth a notice.
_NEGLIGIBLE = 0.01
# While fewer leave a state in a cycle, whole cycles count the time in it well.
_FEW_LEAVE = 0.1


def covered_cycles(cohort: StartingCohort, horizon: int | None = None) -> np.ndarray | None:
    """For each member, how many cycles the data speak for; None if that is not known."""
    model, covered = cohort.model, cohort.model.coverage
    if covered is None:
        return None
    cycles = np.full(len(cohort.members), covered.follow_up)
    if clocks := model.design.ticking:
        values = cohort.values()
        ends = [(covered.ranges[name][1] - values[name]) / rate for name, rate in clocks.items()]
        # A clock says nothing of stays that are longer than any in the data.
        cycles = np.min([*ends, *([cycles] if model.is_timed else [])], axis=0).round().astype(int)
    elif model.cuts:
        cycles = covered.last_time - cohort.members.start
    return np.asarray(np.clip(cycles, 0, horizon))


def note_other_covariates(cohort: StartingCohort) -> None:
    """Name the least and the greatest values that lie outside the range of the data."""
    model, covered, values = cohort.model, cohort.model.coverage, cohort.values()
    for name, (least, most) in covered.ranges.items() if covered else ():
        slack = 1e-9 * (most - least) + model.design.clocks.get(name, 0)
        later = (change[name] for change in cohort.path.values() if name in change)
        for value in dict.fromkeys([values[name].min(), values[name].max(), *later]):
            if not least - slack <= value <= most + slack:
                notice(
                    f"{name}={value:.6g} is outside the data, which run from {least:.6g} "
                    f"to {most:.6g}, so these figures are an extrapolation."
                )


def note_late_entry(cohort: StartingCohort) -> None:
    """Say if members enter later in life than anyone did, where that sets their first states."""
    model, values = cohort.model, cohort.values(-cohort.lag)
    if model.coverage is None or (~model.absorbing[model.state_of]).sum() < 2:
        return
    for name, (first, _, last) in model.coverage.at_entry.items():
        slack = 0.05 * (last - first) + model.design.clocks[name]
        if last + slack < values[name].max() <= model.coverage.ranges[name][1]:
            notice(
                f"These figures are for subjects who enter at {name}={values[name].max():.6g}, but "
                f"nobody entered the data after {last:.6g}, so their first states are "
                "extrapolated. Give --from-state, or ask for a life table."
            )


def note_late_figures(course: Course, horizon: int | None) -> None:
    """Say how much of a course, at the estimate, lies after the end of the data."""
    cohort, model = course.cohort, course.cohort.model
    if model.coverage is None or (cycles := covered_cycles(cohort, horizon)) is None:
        return
    if horizon is not None and horizon <= cycles.min():
        return
    early, whole = course.totals(int(cycles.max()), ends=cycles), course.totals(horizon)
    within, lived = (part.time[0, 0, ~model.absorbing].sum() for part in (early, whole))
    if not within < (1 - _NEGLIGIBLE) * lived:
        return
    ends = [f"{name} {model.coverage.ranges[name][1]:.6g}" for name in model.design.ticking]
    if model.is_timed and cycles.min() >= model.coverage.follow_up:
        ends = []
    elif not ends and model.cuts and (model.timescale.clock is not None or cohort.start is None):
        ends = [model.timescale.describe(model.coverage.last_time)]
    end = " and ".join(ends) or f"{cycles.min():,} {model.timescale.unit}"
    share = f"{1 - within / lived:.0%} of the time lived" if np.isfinite(lived) else "Time"
    notice(
        f"These figures run beyond the data, which end {'at' if ends else 'after'} {end}. {share} "
        "lies past that, where it rests on the model alone."
    )
    if (table := model.design.background) is not None:
        latest = int(cycles.argmin())
        alone = replace(course, cohort=cohort.take(slice(latest, latest + 1)), is_by_member=True)
        steps = alone.cycles_until_nobody_is_left() if horizon is None else horizon
        alive = alone.occupancy(steps)[0, 0, 0] @ ~model.absorbing
        first, last = (
            cohort.members.profile(latest, cycle) for cycle in (0, (alive > _NEGLIGIBLE / 10).sum())
        )
        ranges = {name: (first[name], last[name]) for name in model.design.clocks}
        for text in beyond_the_table(table, ranges):
            notice(text)


def note_idle_changes(cohort: StartingCohort, point: np.ndarray) -> None:
    """Name each change in a path that alters nothing."""
    model, members = cohort.model, cohort.members.take(slice(1))
    for time in () if model.design.ticking else cohort.path:
        cycles = time - members.start[0] - np.array([[1], [0]])
        design = members.design_at(cycles)[:, 0]
        # An interaction with the time in a state may be zero in its first cycle.
        chain = model.chain(point, model.design.at_durations(design, np.array([2])))
        if cycles[1, 0] > 0 and (chain[:, 0] == chain[:, -1]).all():
            notice(f"The change at time {time} in --path alters no transition probability.")


def _note_long_cycles(course: Course) -> None:
    model = course.cohort.model
    stays = model.matrices(course.points[0], model.centre[None]).diagonal(0, -2, -1).min((0, 1))
    if stays.min() < 1 - _FEW_LEAVE:
        notice(
            f"The cohort is counted once in a cycle, in which {1 - stays.min():.0%} leave "
            f'"{model.row_names[stays.argmin()]}". Probabilities are exact, but times in states '
            "and counts of moves are as coarse as the cycle. For finer ones, fit with "
            + ("a shorter --cycle." if model.coverage else "the gaps in a shorter unit of time.")
        )


def check_course(course: Course, horizon: int | None) -> None:
    """Refuse a course at the estimate that cannot be followed, and note its covariates."""
    cohort = course.cohort
    if not np.isfinite(course.initial()).all():
        raise InputError(
            f"By this fit nobody is alive at time {cohort.members.start.max()}. Give an earlier "
            "--start, or a --from-state."
        )
    course.require_valid(horizon)
    note_idle_changes(cohort, course.points[0])
    note_other_covariates(cohort)
    if cohort.model.has_rates:
        _note_long_cycles(course)
