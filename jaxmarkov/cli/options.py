"""Groups of options that commands share. Each field is a flag and the keyword of the same name."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

# A state may be called "-1" or "-".
LABELS = Parameter(allow_leading_hyphen=True)


def given(*groups: Any) -> dict[str, Any]:
    """The options that differ from their defaults, as keywords."""
    pairs = ((field, getattr(group, field.name)) for group in groups for field in fields(group))
    return {field.name: value for field, value in pairs if value != field.default}


def as_flag(keyword: str) -> str:
    """The flag of a keyword."""
    return "--" + keyword.replace("_", "-")


def _joined(values: tuple[str, ...]) -> str | None:
    """Read a repeated flag as one comma-separated list."""
    return ",".join(values) if values else None


@Parameter(name="*", group=Group("Model", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """Which moves can happen.

    Parameters
    ----------
    states
        The order of the states: `a,b,c`.
    allow
        One-cycle moves besides staying: `a:b,b:c`, `forward`, `adjacent`, or a file with a 0/1
        table. Default: all.
    absorbing
        States never left: `a,b`.
    fix
        Known entries: `a:b=0.01,b:c=0.2`.
    min_stay
        A floor on the chance of staying put. 0.5 rules out oscillating answers.
    """

    states: Annotated[str | None, LABELS] = None
    allow: Annotated[tuple[str, ...], LABELS] = ()
    absorbing: Annotated[tuple[str, ...], LABELS] = ()
    fix: Annotated[tuple[str, ...], LABELS] = ()
    min_stay: float = 0.0

    def keywords(self) -> dict[str, Any]:
        return {
            "states": self.states,
            "allow": _joined(self.allow),
            "absorbing": _joined(self.absorbing),
            "fix": _joined(self.fix),
            "min_stay": self.min_stay,
        }

    def files(self) -> list[Path]:
        """The paths that may be read, and so must not be overwritten."""
        return [Path(value) for value in self.allow]


@Parameter(name="*", group=Group("Reading files", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How a file is read.

    Parameters
    ----------
    sheet
        The sheet of a workbook.
    decimal
        The decimal mark, `.` or `,`, where the file leaves it in doubt.
    encoding
        The encoding of text files, such as `windows-1251`. Default: detected.
    """

    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None


SEARCH = Group("Search", sort_key=4)


@Parameter(name="*", group=SEARCH)
@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """Effort and randomness.

    Parameters
    ----------
    starts
        How many starting points to try. The default grows with the problem.
    seed
        The same seed gives the same answer. Default: 0.
    """

    starts: int | None = None
    seed: int = 0


@Parameter(name="*", group=Group("Resampling", sort_key=5))
@dataclass(frozen=True, kw_only=True)
class UncertaintyOptions:
    """Replicates and draws.

    Parameters
    ----------
    bootstrap
        Resample the subjects, or a table's rows, and refit this many times.
    draws
        Draw this many matrices for probabilistic sensitivity analysis.
    draws_from
        `posterior` (default) or `bootstrap`.
    prior
        The concentration of the posterior's Dirichlet priors on one-cycle rows; 1 is uniform.
        Default: a prior worth about one observation in each row.
    """

    bootstrap: int | None = None
    draws: int | None = None
    draws_from: str = "posterior"
    prior: float | None = None


@Parameter(name="*", group=Group("Output", sort_key=7.5))
@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Where the result goes.

    Parameters
    ----------
    json
        Print one JSON object at full precision, in place of the summary.
    output
        Write the transition matrix, at `--profile` and `--rescale`, to this `.csv`, `.tsv`,
        `.xlsx` or `.parquet` file. A workbook also gets a sheet for each measure.
    draws_output
        Write the draws likewise, with a row for each probability.
    report
        Write a self-contained report to this HTML file.
    save
        Write the fit, without any subject's rows, to this file.
    plot
        Draw the plots in this `.png`, `.svg` or `.pdf` file.
    debug
        Show the traceback of an error.
    """

    json: bool = False
    output: Path | None = None
    draws_output: Path | None = None
    report: Path | None = None
    save: Path | None = None
    plot: Path | None = None
    debug: bool = False
