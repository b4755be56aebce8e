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


def note_late_figures(scenario: Scenario, point: np.ndarray, horizon: int | None) -> None:
    """Say how much of a course, at the estimate, lies after the end of the data."""
    model, cuts = scenario.model, np.array([scenario.model.cuts], int)
    cycles = covered_cycles(scenario)
    if cycles is None or model.coverage is None or (horizon is not None and horizon <= cycles):
        return
    living = ~model.absorbing[model.state_of]

    def lived(course: Course, _: np.ndarray) -> np.ndarray:
        return np.column_stack([course.totals(n).time[:, living].sum(1) for n in (cycles, horizon)])

    within, whole = expected(lived, scenario, point[None], cuts)[0]
    if not within < (1 - _NEGLIGIBLE) * whole:
        return
    ends = [f"{name} {model.coverage.ranges[name][1]:.6g}" for name in model.design.ticking]
    end = " and ".join(ends) or f"{cycles:,} {model.timescale.unit}"
    share = f"{1 - within / whole:.0%} of the time lived" if np.isfinite(whole) else "Time"
    notice(
        f"These figures run beyond the data, which end {'at' if ends else 'after'} {end}. {share} "
        "lies past that, where it rests on the model alone."
    )
    if (table := model.design.background) is not None:
        alive = (
            Course.of(scenario, point[None], cuts).occupancy(len(scenario.changes))[0] @ living
            > _NEGLIGIBLE / 10
        )
        last = model.design.later(scenario.profile, int(alive.sum()))
        for text in beyond_the_table(
            table, {name: (scenario.profile[name], last[name]) for name in model.design.clocks}
        ):
            notice(text)
