"""Published count tables that ship with the package, and simulators of published studies."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

from jaxmarkov.datasets.kidney import kidney_cohort, kidney_model, kidney_study
from jaxmarkov.errors import InputError

__all__ = ["EXAMPLES", "Example", "example", "kidney_cohort", "kidney_model", "kidney_study"]

_FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Example:
    """A table's file, the cycles between its observations, its moves and its source."""

    path: Path
    cycles: int
    allow: str | None
    credit: str


EXAMPLES: Mapping[str, Example] = MappingProxyType(
    {
        "hiv3": Example(
            _FOLDER / "hiv3.csv",
            6,
            None,
            "CD4 cell counts six months apart, from Table 1 of Craig and Sendi (2002).",
        ),
        "hiv4": Example(
            _FOLDER / "hiv4.csv",
            12,
            "forward",
            "Expected yearly counts based on Chancellor and others (1997). "
            "A is a CD4 count of 200 to 500 and B is one below 200.",
        ),
        "hiv5": Example(
            _FOLDER / "hiv5.csv",
            6,
            None,
            "Six-month counts for the HIV model of Sendi and others, as Charitos and others "
            "report them. The labels A to E are ours; E is absorbing.",
        ),
        "chancellor": Example(
            _FOLDER / "chancellor.csv",
            1,
            "forward",
            "Yearly counts from Chancellor and others (1997), as in Example 2.5 of Briggs, "
            "Claxton and Sculpher (2006). The plan for them is in the .toml file beside the table.",
        ),
    }
)


def example(name: str) -> Example:
    """The shipped table with this name: "hiv3", "hiv4", "hiv5" or "chancellor"."""
    if name.lower() not in EXAMPLES:
        raise InputError(f'There is no example "{name}". Choose from {", ".join(EXAMPLES)}.')
    return EXAMPLES[name.lower()]
