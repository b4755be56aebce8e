"""The options of a fit to subject records."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Literal

from jaxmarkov.model.custom_emission import CustomEmission
from jaxmarkov.model.emissions import DENSITIES
from jaxmarkov.model.links import DEFAULT_LINK, LINKS
from jaxmarkov.options.declaration import Option, Options
from jaxmarkov.options.shared import (
    CycleLengthOption,
    FileOptions,
    MoveOptions,
    ProgressOption,
    RateOptions,
    ResamplingOptions,
    SearchOptions,
)
from jaxmarkov.options.value_types import (
    LABEL,
    PYTHON_ONLY,
    REPEATS,
    Count,
    Covariates,
    Formula,
    InputFile,
    Label,
    Labels,
    Length,
    Moment,
    Moves,
    StateValues,
    Texts,
    WholeNumbers,
)


class ColumnOptions(Options):
    SECTION = "Records"

    subject: str = "subject"
    """The column that identifies subjects."""
    time: str = "time"
    """The column of numbers or dates."""
    state: str = "state"
    """The column of states."""
    date_order: str | None = None
    """`dmy`, `mdy` or `ymd`, where dates leave it in doubt."""
    gaps: Literal["previous", "next", "none"] | None = None
    """If the time column holds gaps: since the `previous` row, or until the `next`. Give `none` if
    it only looks so."""
    wide: Texts | Mapping[str, float | str] | None = None
    """For a row per subject, each wave's column and time: `w0=0,w1=12`."""
    events: Texts | None = None
    """For a row per subject, the first state, and then each other's columns of time and flag:
    `well,ill=rtime:recur,dead=dtime:death`."""
    event_type: str | None = None
    """For a row per subject and type of event, the columns of the type and the flag:
    `etype:status`. Then --events gives each state's type: `well,ill=1,dead=2`."""


class RowOptions(Options):
    SECTION = ColumnOptions.SECTION

    cycle: Length | None = None
    """A cycle's length: `1/12` in the time column's unit or, for dates and days, `30d` or `1m`. By
    default, 1."""
    observed: Literal["visits", "changes"] | None = None
    """`visits` if rows are snapshots. `changes` if every change of state is a row, which is the
    default in a piecewise model and with --events."""
    exact: Annotated[Labels | None, LABEL] = None
    """States whose cycle of entry is known, such as death."""
    missing: Annotated[Labels | None, LABEL] = None
    """Labels that mean the state is unknown, besides a blank."""
    state_set: Annotated[
        Texts | Mapping[str, Labels] | None, Option(is_label=True, repeats="list")
    ] = None
    """A label that stands for several states: `alive=well,ill`."""
    weights: str | None = None
    """A column that says how many subjects each history stands for."""
    survey_weights: str | None = None
    """In its place, a column of sampling weights. Standard errors are then robust."""
    same_cycle: Literal["later", "refuse"] = "later"
    """Of two rows in one cycle, keep the `later`, or `refuse` them."""
    keep_events: bool = False
    """Count a change of state that shares a cycle with another in the next cycle, so that none is
    lost."""


class CovariateOptions(Options):
    SECTION = "Covariates"

    covariates: Formula | None = None
    """A formula for every move, as in R: `age + sex`."""
    link: Annotated[str, Option(choices=LINKS)] = DEFAULT_LINK
    """How covariates act: `logit` gives odds ratios, `hazard` gives hazard ratios, and `scaled`
    gives probability ratios."""
    move_covariates: Annotated[Texts | Mapping[str, Formula] | None, REPEATS] = None
    """More terms for some moves: `well:ill=nodes`."""
    drop_term: Annotated[Texts | None, REPEATS] = None
    """Leave a term out of a move, `age@well:dead`, or out of one interval, `age@well:dead@2`."""
    share: Annotated[Texts | None, REPEATS] = None
    """Give some moves one coefficient: `age@well:dead,ill:dead`."""
    drop_incomplete: bool = False
    """Leave out subjects who lack a covariate, in place of an error."""


class PenaltyOption(Options):
    SECTION = CovariateOptions.SECTION

    coefficient_prior: float | None = None
    """The standard deviation of a normal prior on the effect of one standard deviation of each
    term, such as `2.5`. It keeps coefficients finite under separation."""


class TimeOptions(CycleLengthOption):
    SECTION = CycleLengthOption.SECTION

    clock: Annotated[Texts | Mapping[str, Length | None] | None, REPEATS] = None
    """A column that grows by so much in every cycle: `age=1/12`. Without an amount it counts years.
    `follow_up` and, with dates, `year` need no column. Nor does `state_time`, which counts the
    cycles since entry to the present state."""
    hazard: Annotated[Texts | Mapping[str, str] | None, REPEATS] = None
    """A move's hazard as a named law of the time in the state: `ill:dead=weibull`. The laws are
    `exponential`, `weibull`, `gompertz`, `loglogistic`, `lognormal` and `gengamma`."""
    time_so_far: str | None = None
    """A column with the time that each subject had spent in the state of its first row, in the unit
    of the times or in days. By default, it has just entered."""
    birth_date: str | None = None
    """A column of dates, from which the clock `age` is made."""
    cut_clock: str | None = None
    """The clock that cut-points are on, such as `age` or `year`. By default, the time."""
    background: InputFile = None
    """A life table by age and sex, as it was published, as a known part of the risk of death."""
    background_columns: Texts | Mapping[str, str] | None = None
    """The records' names for the life table's keys: `age=Age,sex=Gender`."""
    background_sheet: Labels | None = None
    """The life table's sheet, or one for each sex: `Males,Females`. By default, the latest."""
    background_year: int | None = None
    """Of a life table by year, the one to use for all the records."""
    background_sexes: Texts | Mapping[str, str] | None = None
    """The life table's sex for each value in the records: `1=male,2=female`."""
    background_state: Annotated[Label | None, LABEL] = None
    """The state that background mortality leads to, if several are absorbing."""
    substates: Annotated[Texts | Mapping[str, int] | None, REPEATS] = None
    """Let a state's risks depend on the time spent in it, through unseen substates: `ill=2`."""


class CutOptions(Options):
    SECTION = "Cut-points"

    cuts: WholeNumbers | None = None
    """How many cuts to find, `2`, or a range to compare, `0-4`. The default is `0-3` in a piecewise
    model, and otherwise none."""
    at: Moment | Sequence[Moment] | WholeNumbers | None = None
    """Known cuts: in cycles, as `19,93`; as values of --cut-clock; or as dates."""
    exhaustive: bool = False
    """Fit every set of cuts, however long that takes."""
    min_length: Count = None
    """The shortest interval. By default, a twentieth of the time covered."""
    criterion: Literal["bic", "aic", "held-out"] = "bic"
    """`bic`, `aic` or `held-out`, to choose among numbers of cuts or of hidden states."""
    share_intervals: Formula | None = None
    """Terms with one coefficient in all intervals: a formula, or `all`."""
    reference: Covariates | None = None
    """The covariates that the summary's matrices and conversion factors refer to: `age=50`."""
    test_cut: Count = None
    """Test for one more cut, with this many simulated cohorts."""


class ClusterOption(Options):
    SECTION = "Subjects who differ"

    cluster: str | None = None
    """A column of groups within which subjects may be alike. Standard errors and the bootstrap
    allow for them."""


class SurveyOptions(Options):
    SECTION = "Survey designs"

    survey_strata: str | None = None
    """A column of the strata within which subjects, or the groups of --cluster, were sampled."""
    survey_population: str | None = None
    """A column with the number of those units in each stratum's population, or the fraction that
    was sampled, for the finite population correction."""
    replicate_weights: str | None = None
    """What the names of the replicate weights' columns begin with: `repwt` for `repwt1`, `repwt2`
    and so on. Standard errors then come from a refit with each."""
    replicate_factor: Length | None = None
    """What the survey's guide multiplies the replicates' sum of squares by: `1/49` or `4/80`."""
    replicate_file: InputFile = None
    """The table with those columns and a row for each subject. By default, the records."""


class HeterogeneityOptions(ClusterOption):
    SECTION = ClusterOption.SECTION

    robust: bool = False
    """The same sandwich standard errors, with each subject as a cluster."""
    classes: Annotated[int, Option(least=1)] = 1
    """How many latent classes, each with its own transition matrices."""
    class_covariates: Formula | None = None
    """A formula for their probabilities."""
    random: Annotated[Moves | None, LABEL] = None
    """The moves whose log odds get one normal intercept for each subject: `a:b,b:c`, or `all`."""
    random_by: str | None = None
    """A column of groups, such as clinics, whose subjects share that intercept."""
    quadrature: Annotated[int | None, Option(least=3)] = None
    """The nodes that integrate it out. By default, until doubling them changes nothing."""


class ByOption(Options):
    SECTION = ClusterOption.SECTION

    by: str | None = None
    """A column of groups to fit separately. In Python the result is then a mapping from each group
    to its fit. In a command, each output file's name gains the group's."""


class FollowUpOptions(Options):
    SECTION = "Visits that depend on the state"

    planned: str | None = None
    """A column that is 1 where a visit was planned in advance."""
    follow_up_end: Moment | None = None
    """A column with each subject's end of follow-up, or one time or date for all."""


class VisitOptions(Options):
    SECTION = FollowUpOptions.SECTION

    visit_process: bool = False
    """Estimate each state's chance of a visit in a cycle. A last row with a blank state marks the
    end of follow-up."""
    visit_covariates: Formula | None = None
    """A formula for those chances."""


class GroupOption(Options):
    SECTION = "Checks of fit"

    group: str | None = None
    """A column of groups to check the fit within."""


class FoldsOption(Options):
    SECTION = GroupOption.SECTION

    folds: int | None = None
    """Cross-validate with so many folds of the subjects. Each model that is compared gets its
    held-out log-likelihood, and the checks get the calibration of the one that is chosen."""


class BackendOption(Options):
    SECTION = SearchOptions.SECTION

    backend: Literal["auto", "numpy", "jax"] = "auto"
    """Where the fit runs: `numpy`, `jax`, or `auto` to choose by its size."""


class KnownStateOptions(Options):
    SECTION = "Hidden states"

    known: str | None = None
    """A column that is 1 where the state is read without error."""
    true_state: str | None = None
    """A column with the hidden state, where it is known."""
    value_codes: Annotated[Texts | Mapping[float, str | None] | None, LABEL] = None
    """Numbers among the measurements that mean a state or a blank: `999=dead,-9=missing`."""


class HiddenStateOptions(Options):
    SECTION = KnownStateOptions.SECTION

    misclassify: Annotated[Moves | None, LABEL] = None
    """The possible `true:seen` errors, written as for --allow. Where hidden and observed labels
    differ, every permitted pair. By default, all among the living."""
    emission: Annotated[
        str | CustomEmission | Sequence[str | CustomEmission] | None,
        Option(examples=("categorical", *DENSITIES)),
    ] = None
    """The distribution of what is seen in each state, or a list for several outcomes. By default,
    `categorical`."""
    value: Texts | None = None
    """The outcomes' columns. Those of a correlated one are joined: `egfr+albumin`."""
    value_order: Annotated[Texts | Mapping[str, Labels] | None, REPEATS] = None
    """The order of an outcome's labels: `pain=none,mild,severe`."""
    n_states: WholeNumbers | None = None
    """How many hidden states, absorbing ones included: `4`, or a range to compare, `3-6`."""
    initial: Annotated[StateValues | None, LABEL] = None
    """Everyone's first state, or fixed shares: `a=0.8,b=0.2`. By default they are estimated."""
    initial_covariates: Formula | None = None
    """A formula for the initial distribution."""
    emission_covariates: Formula | None = None
    """A formula for the emissions. `offset(log(days))` gives a count its exposure."""
    share_emissions: Formula | None = None
    """Its terms with one coefficient in all states: a formula, or `all`."""
    trials: str | int | None = None
    """What a binomial outcome's successes are out of: a column, or one number."""
    random_level: str | None = None
    """An outcome whose level gets one normal intercept for each subject, in all states."""
    window: int | None = None
    """Pool visits into windows of this many cycles. It biases the estimates."""
    solver: Literal["accelerated-em", "optax"] = "accelerated-em"
    """The local search: `accelerated-em` or `optax`."""


class ReadingOptions(
    ColumnOptions, RowOptions, MoveOptions, CovariateOptions, TimeOptions, FileOptions, GroupOption
):
    """How records are read, and what their moves depend on."""


class FitOptions(
    ReadingOptions,
    RateOptions,
    PenaltyOption,
    CutOptions,
    HeterogeneityOptions,
    SurveyOptions,
    VisitOptions,
    FollowUpOptions,
    FoldsOption,
    SearchOptions,
    BackendOption,
    ResamplingOptions,
    ProgressOption,
):
    """The keywords of :func:`jaxmarkov.fit_panel` and :func:`jaxmarkov.fit_piecewise`."""

    SECTION = ProgressOption.SECTION

    announce: Annotated[Callable[[object], None] | None, PYTHON_ONLY] = None
    """Is called before the fit with a `DataSummary` of the records."""


class HiddenOptions(HiddenStateOptions, KnownStateOptions, FitOptions):
    """The keywords of :func:`jaxmarkov.fit_hmm`, whose ``states`` are the hidden ones."""


class RecordOptions(HiddenOptions, ByOption):
    """All the options of any fit to records, as the rest of the package reads them."""

    by_level: str | None = None
    """The group of --by that this fit is for."""

    @property
    def has_random(self) -> bool:
        """Whether the model has a random effect, on its moves or on an outcome."""
        return self.random is not None or self.random_level is not None


class NewRecordOptions(ReadingOptions, KnownStateOptions, FollowUpOptions):
    """How further records are read, where they differ from those that were fitted."""
