"""The count tables that a command is given, as files or as a shipped example."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from jaxmarkov.cli.console import tell
from jaxmarkov.cli.options import LABELS, ModelOptions
from jaxmarkov.errors import InputError


@Parameter(name="*", group=Group("Tables", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What the tables hold.

    Parameters
    ----------
    cycles
        Cycles between the two observations: `6`, `5/2`, or one for each table: `6,12`.
    example
        Use a shipped table in place of a file: `hiv3`, `hiv4`, `hiv5` or `chancellor`.
    probabilities
        The tables hold probabilities, not counts.
    sample_sizes
        The subjects behind each row of probabilities: `740,265,81`.
    missing
        Columns that count subjects who were lost to follow-up, and are no states: `NR`.
    """

    cycles: tuple[str, ...] = ()
    example: str | None = None
    probabilities: bool = False
    sample_sizes: str | None = None
    missing: Annotated[str | None, LABELS] = None


def count_problem(
    tables: tuple[Path, ...], options: TableOptions, model: ModelOptions
) -> tuple[list[Path], dict[str, Any]]:
    """Return the files to read, and the keywords that describe them and the model."""
    if bool(tables) == (options.example is not None):
        raise InputError(
            "Give either a table or --example, as in: jaxmarkov counts table.csv --cycles 6, "
            "or jaxmarkov counts --example hiv3."
        )
    keywords = model.keywords() | {
        "cycles": ",".join(options.cycles) or None,
        "probabilities": options.probabilities,
        "sample_sizes": options.sample_sizes,
    }
    if options.missing is not None:
        keywords["missing"] = options.missing
    if options.example is None:
        return list(tables), keywords

    from jaxmarkov import datasets

    example = datasets.example(options.example)
    tell("Source", example.credit)
    defaults = {"cycles": example.cycles, "allow": example.allow}
    keywords |= {name: value for name, value in defaults.items() if keywords[name] is None}
    return [example.path], keywords
