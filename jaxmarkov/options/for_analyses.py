"""The options of what is done with a finished fit: decoding, checks, simulation and decisions."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from jaxmarkov.model.links import DEFAULT_LINK, LINKS
from jaxmarkov.options.declaration import Option, Options
from jaxmarkov.options.for_questions import Method, ProfileOption
from jaxmarkov.options.for_records import FoldsOption, GroupOption
from jaxmarkov.options.shared import EncodingOption, ProgressOption, SeedOption
from jaxmarkov.options.value_types import (
    LABEL,
    Array,
    Count,
    Labels,
    Length,
    Matrix,
    Moves,
    StateValues,
    Texts,
    WholeNumbers,
)

Effects = Mapping[str, Mapping[str, float]]


class ForecastOption(Options):
    SECTION = "Single subjects"

    forecast: WholeNumbers | None = None
    """Add rows for these cycles after each subject's last: `6,12`. They keep its covariates."""


class OwnColumnsOption(Options):
    SECTION = ForecastOption.SECTION

    own_columns: bool = False
    """Add the records' own rows, ids, times and readings to the decoded visits, to join on."""


class SubjectHorizonOption(Options):
    SECTION = ForecastOption.SECTION

    horizon: int | None = None
    """How many cycles to look ahead from a subject's visit."""


class LevelOption(Options):
    SECTION = "Intervals"

    level: float = 0.95
    """The confidence level."""


class CheckOptions(GroupOption, FoldsOption):
    SECTION = GroupOption.SECTION

    replicates: Annotated[int, Option(least=0, flag="--check-replicates")] = 0
    """Simulated cohorts to refit, for p-values that allow for the fitting."""
    phases: int = 0
    """Fit Coxian models with up to this many phases to the times of absorption."""


class RepeatOptions(ProgressOption):
    """For random work on a fit, which has a seed of its own."""

    SECTION = SeedOption.SECTION

    seed: Annotated[int | None, Option(least=0)] = None
    """Sets all that is drawn at random. By default, the fit's seed."""


class SimulationOptions(ProfileOption, SeedOption, EncodingOption):
    SECTION = "Simulated subjects"

    subjects: Count = None
    """How many share one list of times. By default, 1,000."""
    from_state: Annotated[StateValues | None, LABEL] = None
    """The state to start in, or shares: `well=0.8,ill=0.2`. By default the fit's first states among
    subjects with the same covariates, or else the first state."""
    observed: Literal["visits", "changes"] | None = None
    """`changes` adds a row for each change of state. By default, as in the fit."""
    exact: Annotated[Labels | None, LABEL] = None
    """States whose entry is a row of its own. By default, as in the fit."""


class GivenModelOptions(Options):
    SECTION = "With given matrices, in place of a fit"

    states: Labels | None = None
    """Their labels. By default, 1, 2 and so on."""
    cuts: Sequence[int] | Array | int = ()
    """Where the intervals meet."""
    coefficients: Effects | Sequence[Effects] | None = None
    """Such as `{"well:ill": {"age": 0.02}}`, or a list with one such mapping for each interval. The
    matrices then hold at all covariates zero."""
    link: Annotated[str, Option(choices=LINKS)] = DEFAULT_LINK
    """How those coefficients act."""
    clock: Texts | Mapping[str, Length] | None = None
    """The covariates that advance: `age=1/12`."""
    random: Moves | None = None
    """The moves that have a normal intercept for each subject."""
    random_sd: float | None = None
    """Its standard deviation."""
    random_by: str | None = None
    """A column of groups whose subjects share it."""
    visit_probabilities: StateValues | None = None
    """Each state's chance of a visit in a cycle. Of the given visits, the first is then the entry,
    the last ends follow-up with a blank row, and any others are `planned`. A fit with a visit
    process does the same."""
    emission_matrix: Matrix | None = None
    """The chances of reading each state as each other."""
    emissions: Mapping[str, tuple[str, Mapping[str, Labels]]] | None = None
    """Each column's distribution and its parameters by state, as a fit names them:
    `{"egfr": ("gaussian", {"mean": [90, 40], "sd": [10, 8]})}`."""


class LawOptions(Options):
    SECTION = "Laws to compare"

    move: Annotated[str, LABEL]
    """The move whose law is in question: `ill:dead`."""
    laws: Labels | None = None
    """Some of the laws of --hazard. By default, all six."""
    horizon: int | None = None
    """The cycles that the curves run for. By default, twice the longest stay."""


class DecisionOptions(LevelOption, SeedOption, EncodingOption, ProgressOption):
    """The keywords of :func:`jaxmarkov.decide`."""

    SECTION = "Draws"

    draws: int | None = None
    """How many draws. By default as many as the fit holds, or else 1,000."""
    method: Method | None = None
    """Draw the fit's parameters from the `posterior`, the `bootstrap`, or the normal approximation
    to the `likelihood`. By default, the first of these that the fit has."""
