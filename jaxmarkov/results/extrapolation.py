"""Notices for a prediction that goes beyond the data."""

from collections.abc import Sequence

import numpy as np

from jaxmarkov.data.background import beyond_the_table
from jaxmarkov.errors import notice
from jaxmarkov.results.course import Course, expected
from jaxmarkov.results.scenario import Scenario

# Less than this part of the time lived, or of the survivors, is not worth a notice.
_NEGLIGIBLE = 0.01


def covered_cycles(scenario: Scenario) -> int | None:
    """How many cycles from the start the data speak for, or None if that is not known."""
    model, covered = scenario.model, scenario.model.coverage
    if covered is None:
        return None
    if clocks := model.design.ticking:
        ends = (
            (covered.ranges[name][1] - scenario.profile[name]) / rate
            for name, rate in clocks.items()
        )
        return max(round(min(ends)), 0)
    if model.cuts:
        return max(covered.last_time - scenario.start, 0)
    return covered.follow_up


def note_other_covariates(scenario: Scenario) -> None:
    """Name the values that lie outside the range of the data."""
    model, covered = scenario.model, scenario.model.coverage
    for profile in (scenario.profile, *scenario.path.values()):
        for name, (least, most) in covered.ranges.items() if covered else ():
            slack = 1e-9 * (most - least) + model.design.clocks.get(name, 0)
            if name in profile and not least - slack <= profile[name] <= most + slack:
                notice(
                    f"{name}={profile[name]:.6g} is outside the data, which run from {least:.6g} "
                    f"to {most:.6g}, so these figures are an extrapolation."
                )


def note_extreme_subjects(scenarios: Sequence[Scenario]) -> None:
    """The same for those of a population who have the least and the most of each covariate."""
    covered = scenarios[0].model.coverage
    for name in covered.ranges if covered and len(scenarios) > 1 else ():
        values = [scenario.profile[name] for scenario in scenarios]
        for place in (np.argmin(values), np.argmax(values)):
            note_other_covariates(scenarios[int(place)])


def _time_lived(scenario: Scenario, point: np.ndarray, horizon: int | None) -> np.ndarray:
    """The cycles lived within the data, and in all."""
    model, cycles = scenario.model, covered_cycles(scenario)
    living = ~model.absorbing[model.state_of]
    ends = min((n for n in (cycles, horizon) if n is not None), default=None), horizon

    def lived(course: Course, _: np.ndarray) -> np.ndarray:
        return np.column_stack([course.totals(n).time[:, living].sum(1) for n in ends])

    return np.asarray(expected(lived, scenario, point[None], np.array([model.cuts], int))[0])


def note_late_figures(scenario: Scenario, point: np.ndarray, horizon: int | None) -> None:
    """Say how much of a course, at the estimate, lies after the end of the data."""
    note_late_cohort([(scenario, 1.0)], point, horizon)


def note_late_cohort(
    members: Sequence[tuple[Scenario, float]], point: np.ndarray, horizon: int | None
) -> None:
    """The same for several subjects, each with a share."""
    model = members[0][0].model
    if model.coverage is None:
        return
    latest = min((one for one, _ in members), key=lambda one: covered_cycles(one) or 0)
    cycles = covered_cycles(latest) or 0
    if horizon is not None and horizon <= cycles:
        return
    within, whole = np.sum([share * _time_lived(one, point, horizon) for one, share in members], 0)
    if not within < (1 - _NEGLIGIBLE) * whole:
        return
    ends = [f"{name} {model.coverage.ranges[name][1]:.6g}" for name in model.design.ticking]
    if not ends and model.cuts and model.timescale.clock is not None:
        ends = [model.timescale.describe(model.coverage.last_time)]
    end = " and ".join(ends) or f"{cycles:,} {model.timescale.unit}"
    share = f"{1 - within / whole:.0%} of the time lived" if np.isfinite(whole) else "Time"
    notice(
        f"These figures run beyond the data, which end {'at' if ends else 'after'} {end}. {share} "
        "lies past that, where it rests on the model alone."
    )
    if (table := model.design.background) is not None:
        course = Course.of(latest, point[None], np.array([model.cuts], int))
        alive = course.occupancy(len(latest.changes))[0] @ ~model.absorbing[model.state_of]
        last = model.design.later(latest.profile, int((alive > _NEGLIGIBLE / 10).sum()))
        for text in beyond_the_table(
            table, {name: (latest.profile[name], last[name]) for name in model.design.clocks}
        ):
            notice(text)
