"""The options that fits to tables and fits to records share."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from jaxmarkov.options.declaration import Option, Options
from jaxmarkov.options.value_types import (
    LABEL,
    LABELS_JOINED,
    PYTHON_ONLY,
    Array,
    Count,
    File,
    Label,
    Labels,
    Moves,
    Texts,
)
from jaxmarkov.runtime.workers import Progress

KnownEntries = (
    str | Mapping[str, float] | Mapping[tuple[Label, Label], float] | Sequence[Labels] | Array
)


class MoveOptions(Options):
    SECTION = "States and moves"

    states: Annotated[Labels | None, LABEL] = None
    """The order of the states: `a,b,c`."""
    allow: Annotated[Moves | None, LABELS_JOINED] = None
    """The one-cycle moves besides staying: `a:b,b:c`, `forward`, `adjacent`, or a table of 0 and 1.
    By default, all."""
    absorbing: Annotated[Labels | None, LABELS_JOINED] = None
    """States that are never left: `a,b`."""
    fix: Annotated[KnownEntries | None, LABELS_JOINED] = None
    """Known entries of the matrix: `a:b=0.01,b:c=0.2`."""
    min_stay: float = 0.0
    """A floor on the chance of staying put. 0.5 rules out oscillating answers."""


class RateOptions(Options):
    SECTION = "Continuous time"

    rates: bool = False
    """Fit rates in continuous time, with unrounded times. Covariates then give hazard ratios. The
    cycle is only the step of the matrix, the measures and the clocks."""
    equal_rates: Annotated[Texts | None, Option(is_label=True, repeats="list")] = None
    """Moves that have one rate: `a:b,b:c`."""


class EncodingOption(Options):
    SECTION = "Reading files"

    encoding: str | None = None
    """The encoding of text files, such as `windows-1251`. By default it is detected."""


class FileOptions(EncodingOption):
    SECTION = EncodingOption.SECTION

    sheet: str | int | None = None
    """The sheet of a workbook, the file in a zip archive, or the object in an R file."""
    decimal: str | None = None
    """The decimal mark, `.` or `,`, where the file leaves it in doubt."""


class CycleLengthOption(Options):
    SECTION = "Age and time"

    cycle_length: str | None = None
    """How long a cycle is, such as `1m` or `30d`, where the data do not say. Tables and plots then
    speak of months or years."""


class SeedOption(Options):
    SECTION = "Search"

    seed: Annotated[int, Option(least=0)] = 0
    """Sets all that is drawn at random. The same seed gives the same answer."""


class SearchOptions(SeedOption):
    SECTION = SeedOption.SECTION

    starts: Count = None
    """How many local searches to run. By default the effort grows with the problem."""


class ProgressOption(Options):
    SECTION = "Progress"

    progress: Annotated[Progress | None, PYTHON_ONLY] = None
    """Is called with a label, the work done and its total."""


class ResamplingOptions(Options):
    SECTION = "Resampling"

    bootstrap: Count = None
    """Resample the subjects, or a table's rows, and refit this many times."""
    draws: Count = None
    """Draw this many sets of parameters, for probabilistic sensitivity analysis."""
    draws_from: Literal["bootstrap", "posterior"] = "posterior"
    """Whether they come from the `posterior` or the `bootstrap`."""
    prior: float | None = None
    """The concentration of the posterior's Dirichlet priors on one-cycle rows; 1 is uniform. By
    default, each row's prior is worth about one observation."""


class LabelOption(Options):
    SECTION = "Output"

    labels: Annotated[File | Mapping[str, object] | None, Option(is_file=True)] = None
    """A TOML file with a title, and words for the states, covariates and levels in tables, plots
    and reports. A plan that has them will do."""
