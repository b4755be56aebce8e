"""The cohort that each strategy of a plan follows."""

from dataclasses import replace

import numpy as np

from jaxmarkov.analysis.decisions.plan import Plan
from jaxmarkov.analysis.decisions.runs import counts_stays
from jaxmarkov.errors import InputError, notice, without_notices
from jaxmarkov.formulas.functions import Categories
from jaxmarkov.options.for_questions import StartOptions
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.extrapolation import check_course, note_late_entry, note_late_figures
from jaxmarkov.results.course.members import Profile, coded
from jaxmarkov.results.course.populations import Population, population_of
from jaxmarkov.results.course.starting import starting_cohort
from jaxmarkov.results.fit import Fit


def _course(fit: Fit, plan: Plan, profile: Profile, population: Population) -> Course:
    in_model = {
        name: value for name, value in profile.items() if name in fit._model.design.variables
    }
    options = StartOptions(profile=in_model, from_state=plan.from_state, start=plan.start)
    return Course.at(starting_cohort(fit._model, options, population), fit._estimate.point)


def _population(plan: Plan, fixed: set[str]) -> Population:
    design, where = plan.fit._model.design, plan.where
    designs = [design, *(fit._model.design for fit in plan.fits)]
    population = population_of(
        plan.population, designs, plan.fit._options, fixed, plan.population_weights
    )
    if where is None:
        return population
    for name in set(where.names) - population.values.keys():
        raise InputError(
            f"{where.place}: {name} is the same for all, since a profile sets it. Leave it out of "
            "the profiles, or out of this condition."
        )
    values = {
        name: column if (levels := design.levels[name]) is None else Categories(column, levels)
        for name in where.names
        for column in [coded(design, name, population.values[name])]
    }
    chosen = np.broadcast_to(where.of(values), population.shares.shape)
    if not (chosen.any() and np.isin(chosen, (0, 1)).all()):
        raise InputError(
            f'{where.place}: give a condition that some subjects meet, such as "age >= 65".'
        )
    return population.take(chosen > 0)


def courses_of(plan: Plan) -> dict[str, Course]:
    """Each strategy's at the estimates. All start in the same recorded states.

    Those suit the first strategy's covariates. If the plan fixes only what the strategies differ
    in, they are the states of all first rows, unless the cohort is of survivors.
    """
    fit, strategies = plan.fit, plan.strategies.values()
    varied = set.intersection(*(set(strategy.profile) for strategy in strategies))
    usual, population = next(iter(strategies)).profile, _population(plan, {*plan.profile, *varied})
    has_shared = any(all(s.profile[name] == usual[name] for s in strategies) for name in varied)
    is_given = plan.profile or population.subjects or has_shared
    with without_notices():
        common = _course(fit, plan, plan.profile | usual if is_given else {}, population)
        if common.cohort.lag.any():
            common = _course(fit, plan, plan.profile | usual, population)
        check_course(common, 1)
    states, courses = replace(common, is_by_member=True).initial()[0, :, 0], {}
    for name, strategy in plan.strategies.items():
        course = _course(strategy.fit, plan, plan.profile | strategy.profile, population)
        if plan.from_state is None:
            order = [fit.states.index(state) for state in strategy.fit.states]
            like = common.cohort if strategy.fit is fit else states[:, order]
            course = replace(course, cohort=replace(course.cohort, like=like))
        check_course(course, plan.horizon)
        if course.cohort.lag.any() and any(
            counts_stays(plan, strategy, payment.amount) for payment in strategy.payments
        ):
            notice(
                "These subjects entered before the start. Where their risks do not depend on the "
                "time in a state, the amounts count that time from the start."
            )
        courses[name] = course
    if plan.from_state is None:
        note_late_entry(common.cohort)
    note_late_figures(next(iter(courses.values())), plan.horizon)
    return courses
