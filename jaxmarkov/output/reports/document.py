"""What a report holds, apart from how it is laid out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxmarkov.results.wording import Wording
from jaxmarkov.summary import Paragraph, Section, Summary, Table

LONGEST_TABLE = 25
"""A table with more rows is folded on a page, and cut short in a Word file."""


class Plot(NamedTuple):
    """A figure that is yet to be drawn. ``draw`` takes axes."""

    title: str
    draw: Any


class Picture(NamedTuple):
    """The same as a PNG file's content."""

    title: str
    content: bytes


@dataclass(frozen=True)
class Caution(Paragraph):
    """Something that a reader should know about the table or figure before it."""


@dataclass(frozen=True)
class Report:
    """Sections may hold plots and cautions, besides the blocks of a summary.

    Attributes:
        answer: The opening sentences, which have the user's words already.
        lead: The main table and figure, which follow them.
        appendix: Tables that few readers need.
        notices: Each is put beside what it affects, and as it was given into the appendix.
        group: Such as ``"Sex: women"``, for a fit to one group of the records.
    """

    title: str
    answer: Sequence[str]
    lead: Section
    chapters: Sequence[Summary]
    methods: Sequence[str]
    notices: Sequence[str]
    converged: bool
    appendix: Sequence[Section] = ()
    wording: Wording = field(default_factory=Wording)
    group: str = ""


def section(title: str, *blocks: Any) -> Section:
    """With blocks of any of these kinds."""
    return Section(title, blocks)


def is_long(block: object) -> bool:
    return isinstance(block, Table) and len(block.rows) > LONGEST_TABLE


def is_wordy(table: Table, column: int) -> bool:
    """Whether a column holds words, which are set to the left, and not numbers."""
    cells = [row[column] for row in table.rows if row[column] not in ("", "-")]
    return column == 0 or sum(cell[0].isalpha() for cell in cells) > len(cells) / 2
