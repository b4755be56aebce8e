"""Reading records, and checking those whose states are seen without error against a structure."""

from collections.abc import Sequence

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import LifeTable
from jaxmarkov.formulas.design import STATE_TIME, Design, formula_variables
from jaxmarkov.model.links import link_named
from jaxmarkov.model.spec import Model
from jaxmarkov.model.structure import Structure
from jaxmarkov.notation.labels import parse_states, quote, split_list, state_index
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.event_order import without_moves_back
from jaxmarkov.reading.cohorts.feasibility import check_histories
from jaxmarkov.reading.cohorts.follow_up import end_column, with_visits
from jaxmarkov.reading.records import cleaning
from jaxmarkov.reading.records.clocks import clock_rates, with_clocks
from jaxmarkov.reading.records.covariates import filled_in, read_covariates
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.read_histories import read_histories
from jaxmarkov.reading.records.state_time import HAZARD_LINK, with_state_time
from jaxmarkov.reading.records.terms import model_formula, whole_formula
from jaxmarkov.reading.tables.allowed_moves import settle_unseen, structure_from
from jaxmarkov.reading.tables.move_sets import is_explicit, move_rule

MAX_RECORD_STATES = 50


def state_mask(value: object, states: tuple[str, ...], flag: str) -> np.ndarray:
    """Which states a list names."""
    items = [] if value is None else [value] if str(value) in states else split_list(value)
    return np.isin(np.arange(len(states)), [state_index(item, states, flag) for item in items])


def structure_for(states: tuple[str, ...], options: RecordOptions, *, ordered: bool) -> Structure:
    """The structure that the options describe."""
    if (rule := move_rule(options.allow)) in ("forward", "adjacent") and not ordered:
        raise InputError(
            f"--allow {rule} needs the order of the states, and they are text: {quote(states)}. "
            "Give it with --states."
        )
    if len(states) > MAX_RECORD_STATES:
        raise InputError(
            f"There are {len(states)} states, and the limit for records is {MAX_RECORD_STATES}. "
            "Check that --state names states and not measurements, or merge some."
        )
    return structure_from(parse_states(states, "the state column (see --state)"), options)


def settled(histories: Histories, options: RecordOptions) -> Structure:
    """The structure, with the rows of states that nobody is seen to leave decided."""
    structure = structure_for(histories.labels, options, ordered=histories.ordered)
    # The order of rows at one time is arbitrary, so it cannot show that a state is left: a row
    # that shares its time with the next counts only if its state is elsewhere followed by others.
    tied = ~histories.last & (histories.moment == np.roll(histories.moment, -1))
    tied &= histories.state != np.roll(histories.state, -1)
    seen = histories.moves
    if tied.any():
        followed = histories.known & ~histories.last & ~tied & ~np.roll(tied, 1)
        followed &= histories.state != np.roll(histories.state, -1)
        leaves = np.bincount(histories.state[followed], minlength=len(seen)) > 0
        seen = np.where(leaves[:, None], seen, np.diag(seen.sum(1)))
    structure, notices = settle_unseen(structure, seen, is_explicit(options.allow))
    histories.notices.extend(notices)
    return without_moves_back(structure, histories, options)


def link_of(options: RecordOptions, structure: Structure, histories: Histories) -> str:
    """The link, if the structure leaves it a meaning."""
    link = HAZARD_LINK if options.hazard else options.link
    is_constrained = link_named(link).CONSTRAINED
    if options.random is not None and is_constrained:
        raise InputError(
            f"A normal effect has no bounds, so --random needs the logit link. Drop --link {link}."
        )
    if whole_formula(options) or options.random is not None or options.hazard:
        for i in np.flatnonzero(~np.diag(structure.free) & (structure.free.sum(1) > 1))[:1]:
            raise InputError(
                f"--fix: {structure.states[i]}:{structure.states[i]} is fixed, but effects act "
                "on moves against staying. Fix the moves instead."
            )
        if structure.min_stay and not is_constrained:
            histories.notices.append("With --min-stay, odds are against staying above the floor.")
    return link


def read_records(
    source: object,
    options: RecordOptions,
    declared: tuple[str, ...],
    outcomes: Sequence[str | None] = (None,),
    fitted: Model | None = None,
    life_table: LifeTable | None = None,
) -> Histories:
    """The columns that a model reads. Among ``outcomes``, None is the state column.

    Without None among them, that column is optional.
    """
    formula = model_formula(options)
    named = [
        *outcomes,
        *(options.known, options.true_state, options.by, options.group, options.birth_date),
        *(options.random_by, options.cluster, options.planned),
        *(options.survey_strata, options.survey_population),
        end_column(options),
        *(options.time_so_far, STATE_TIME if options.hazard else None),
    ]
    table = fitted.design.background if fitted else life_table
    named += [*clock_rates(options), *(table["variables"].values() if table else ())]
    columns = [*(formula_variables(formula) if formula else ()), *filter(None, named)]
    histories = read_histories(
        source,
        options,
        declared=declared,
        columns=columns,
        with_states=None in outcomes or None,
        substeps=fitted.substeps if fitted else None,
    )
    histories = with_state_time(histories, options, fitted.design if fitted else None)
    return with_clocks(histories, options, fitted.timescale if fitted else None)


def background_of(
    histories: Histories,
    structure: Structure,
    options: RecordOptions,
    design: Design | None,
    table: LifeTable | None,
) -> LifeTable | None:
    """The life table with the state that it leads to, once it is known that age advances."""
    if design is not None or table is None:
        return design.background if design else None
    if (age := table["variables"]["age"]) not in histories.clocks:
        raise InputError(
            f"Background mortality needs the age in years to advance. Give --clock {age}=1/12, "
            "with its growth in one cycle, and --background-columns age=NAME for another column."
        )
    named = options.background_state
    ends = structure.absorbing & (
        named is None or state_mask(named, structure.states, "--background-state")
    )
    if ends.sum() != 1:
        raise InputError(
            "Background mortality leads to one absorbing state. Name it with --background-state, "
            "and with --absorbing if need be."
        )
    return {**table, "state": structure.states[ends.argmax()]}


def require_one_weight(histories: Histories, is_unknown: np.ndarray) -> None:
    """A move can have a weight of its own only between known states."""
    if histories.wave_factors is not None and is_unknown.any():
        raise InputError(
            f"{histories.place(int(is_unknown.argmax()))} has a state that is hidden or unknown, "
            "and survey weights that change by wave are only for moves between known states. Give "
            "each subject one weight, or leave such rows out."
        )


def has_every_change(histories: Histories, options: RecordOptions, usual: str) -> bool:
    """Whether the rows are all the changes of state. ``usual`` is the family's default."""
    has_events = options.events is not None or histories.listed_moves
    return (options.observed or ("changes" if has_events else usual)) == "changes"


def prepare_cohort(
    histories: Histories,
    structure: Structure,
    options: RecordOptions,
    observed: str,
    design: Design | None = None,
    life_table: LifeTable | None = None,
) -> Cohort:
    """Clean records without repeats, and refuse a history that the structure makes impossible.

    ``observed`` is the family's default. New subjects are read under a fitted model's ``design``,
    and one with a single row is kept, to be forecast.
    """
    formula = model_formula(options)
    changes, refuse = has_every_change(histories, options, observed), options.same_cycle == "refuse"

    histories = cleaning.ending_at(histories, structure.absorbing)
    table = background_of(histories, structure, options, design, life_table)
    histories, variables = filled_in(
        histories, formula, drop_incomplete=options.drop_incomplete, design=design, background=table
    )
    histories = cleaning.with_states_carried(histories) if changes else histories
    histories = cleaning.one_row_a_cycle(histories, structure.absorbing, refuse=refuse)
    histories = cleaning.from_first_known(histories)
    if design is None and options.follow_up_end is None:
        histories = cleaning.with_a_move(histories, keep_ends=options.visit_process)
    require_one_weight(histories, ~histories.known)
    exact = state_mask(options.exact, histories.labels, "--exact")
    covariates = read_covariates(histories, formula, variables, design, table)
    link = link_of(options, structure, histories)
    cohort = Cohort(histories, structure, covariates, exact, changes, link)
    check_histories(histories, cohort.possible_moves, cohort.entered, changes=changes)
    return with_visits(cohort, options, is_fitted=design is None)
