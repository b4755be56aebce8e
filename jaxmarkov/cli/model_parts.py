"""The flags for cut-points, groups of subjects and hidden states."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

from jaxmarkov.cli.options import LABELS


@Parameter(name="*", group=Group("Age and time", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class TimeOptions:
    """How risks change as time passes.

    Parameters
    ----------
    clock
        A column that grows by so much in every cycle: `age=1/12`. Without an amount it counts
        years. `follow_up` and, with dates, `year` need no column. Repeatable.
    birth_date
        A column of dates, from which the clock `age` is made.
    cycle_length
        How long a cycle is, such as `1m` or `30d`, where the times do not say.
    background
        A life table by age and sex, as it was published, as a known part of the risk of death.
    background_columns
        The records' names for the life table's keys: `age=Age,sex=Gender`.
    background_sheet
        The life table's sheet, or one for each sex: `Males,Females`. Default: the latest period.
    background_sexes
        The life table's sex for each value in the records: `1=male,2=female`.
    background_state
        The state that background mortality leads to, if several are absorbing.
    substates
        Let a state's risks depend on the time spent in it, through so many unseen substates:
        `ill=2`. Repeatable.
    """

    clock: tuple[str, ...] = ()
    birth_date: str | None = None
    cycle_length: str | None = None
    background: Path | None = None
    background_columns: str | None = None
    background_sheet: str | None = None
    background_sexes: str | None = None
    background_state: Annotated[str | None, LABELS] = None
    substates: tuple[str, ...] = ()


@Parameter(name="*", group=Group("Cut-points", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class CutOptions:
    """Where the matrix changes.

    Parameters
    ----------
    cuts
        How many cuts to find: `2`, or a range to compare: `0-4`. Default: `0-3` in `piecewise`,
        and otherwise none.
    at
        Known cuts: in cycles, as `19,93`; as values of `--cut-clock`; or as dates.
    cut_clock
        The clock that cuts are on, such as `age` or `year`. Default: the time.
    exhaustive
        Fit every set of cuts, however long that takes.
    min_length
        The shortest interval. Default: a twentieth of the time covered.
    criterion
        `bic` (default), `aic` or `held-out`, to choose among numbers of cuts or of hidden states.
    share_intervals
        Terms with one coefficient in all intervals: a formula, or `all`.
    reference
        The covariates that baselines and conversion factors refer to: `age=50,sex=0`.
    test_cut
        Test for one more cut with this many simulated cohorts.
    """

    cuts: str | None = None
    at: str | None = None
    cut_clock: str | None = None
    exhaustive: bool = False
    min_length: int | None = None
    criterion: str | None = None
    share_intervals: str | None = None
    reference: str | None = None
    test_cut: int | None = None


@Parameter(name="*", group=Group("Groups of subjects", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class GroupOptions:
    """Subjects who differ.

    Parameters
    ----------
    classes
        How many latent classes, each with its own transition matrices.
    class_covariates
        A formula for their probabilities.
    random
        The moves whose log odds get one normal intercept for each subject: `a:b,b:c`, or `all`.
    random_by
        A column of groups, such as clinics, whose subjects share that intercept.
    quadrature
        The nodes that integrate it out. Default: until doubling them changes nothing.
    cluster
        A column of groups within which subjects may be alike. Standard errors and the bootstrap
        allow for them.
    robust
        The same sandwich standard errors, with each subject as a cluster.
    by
        A column of groups to fit separately. Each output file's name gains the group's.
    """

    classes: int | None = None
    class_covariates: str | None = None
    random: Annotated[str | None, LABELS] = None
    random_by: str | None = None
    quadrature: int | None = None
    cluster: str | None = None
    robust: bool = False
    by: str | None = None


@Parameter(name="*", group=Group("Visits that depend on the state", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class VisitOptions:
    """When the sick are seen more.

    Parameters
    ----------
    visit_process
        Estimate each state's chance of a visit in a cycle. A last row with a blank state marks
        the end of follow-up.
    visit_covariates
        A formula for those chances.
    planned
        A column that is 1 where a visit was planned in advance.
    follow_up_end
        A column with each subject's end of follow-up, or one time or date for all.
    """

    visit_process: bool = False
    visit_covariates: str | None = None
    planned: str | None = None
    follow_up_end: str | None = None


@Parameter(name="*", group=Group("Hidden states", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class HiddenOptions:
    """What is hidden, and how it shows.

    Parameters
    ----------
    misclassify
        The possible `true:seen` errors, written as for `--allow`. Where hidden and observed labels
        differ, every permitted pair. Default: all among the living.
    emission
        `categorical` (default), `gaussian`, `student-t`, `lognormal`, `correlated-gaussian`,
        `poisson`, `negative-binomial` or `ordinal`; a list for several outcomes.
    value
        The outcomes' columns. Those of a correlated one are joined: `egfr+albumin`.
    value_order
        The order of an outcome's labels: `pain=none,mild,severe`. Repeatable.
    value_codes
        Numbers in them that mean a state or a blank: `999=dead,-9=missing`.
    n_states
        How many hidden states, absorbing ones included: `4`, or a range to compare: `3-6`.
    initial
        Everyone's first state, or fixed shares: `a=0.8,b=0.2`. Default: estimated.
    known
        A column that is 1 where the state is read without error.
    true_state
        A column with the hidden state, where it is known.
    initial_covariates
        A formula for the initial distribution.
    emission_covariates
        A formula for the emissions.
    window
        Pool visits into windows of this many cycles. It biases the estimates.
    solver
        `accelerated-em` (default) or `optax`.
    """

    misclassify: Annotated[str | None, LABELS] = None
    emission: str | None = None
    value: str | None = None
    value_order: tuple[str, ...] = ()
    value_codes: Annotated[str | None, LABELS] = None
    n_states: str | None = None
    initial: Annotated[str | None, LABELS] = None
    known: str | None = None
    true_state: str | None = None
    initial_covariates: str | None = None
    emission_covariates: str | None = None
    window: int | None = None
    solver: str | None = None
