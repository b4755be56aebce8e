"""What a result says, apart from how it is shown: sections of paragraphs, facts and tables."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from rich.cells import cell_len

if TYPE_CHECKING:
    import pandas as pd


WIDTH = 96
UNDEFINED = "-"
_STATISTICS = ("estimate", "lower", "upper")


def format_number(value: float | None, decimals: int = 4) -> str:
    """Write a number with fixed decimals, keeping three significant digits of a small one.

    Only an exact zero is written ``0``, and a value just short of one is never rounded up to it:
    the first marks a move that cannot happen and the second a state that is never left.
    """
    if value is None or math.isnan(value):
        return UNDEFINED
    if value == 0:
        return "0"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if abs(value) < 1e-4 or abs(value) >= 1e12:
        return f"{value:.2e}"
    if abs(value) < 1:
        decimals = max(decimals, 2 - math.floor(math.log10(abs(value))))
    if 1e-12 < 1 - value < 10**-decimals:
        decimals = 1 - math.floor(math.log10(1 - value))
    return f"{value:.{decimals}f}"


def format_p(value: float) -> str:
    """A p-value in a sentence."""
    return "p < 1e-15" if value < 1e-15 else f"p = {value:.3g}"


def printable(text: str) -> str:
    """Spell out control characters, which could break a row or drive a terminal."""
    return "".join(c if c.isprintable() or c == "\xa0" else ascii(c)[1:-1] for c in text)


def _wrap(text: str, first: str = "") -> list[str]:
    lines = textwrap.wrap(
        printable(text),
        max(WIDTH - cell_len(first), 30),
        break_long_words=False,
        break_on_hyphens=False,
    ) or [""]
    return [first + lines[0], *(" " * cell_len(first) + line for line in lines[1:])]


def _padding(text: str, width: int) -> str:
    return " " * (width - cell_len(text))


class Verbatim(str):
    """Text in which nothing is a name, so that the user's labels leave it as it is."""

    __slots__ = ()


@dataclass(frozen=True)
class Paragraph:
    """Plain sentences."""

    text: str

    def lines(self) -> list[str]:
        return _wrap(self.text)

    def to_html(self) -> str:
        return f"<p>{escape(self.text)}</p>"


@dataclass(frozen=True)
class Facts:
    """Pairs of a name and its value."""

    items: Sequence[tuple[str, str]]

    def lines(self) -> list[str]:
        items = [(printable(name), value) for name, value in self.items]
        width = max((cell_len(name) for name, _ in items), default=0) + 2
        return [
            line for name, value in items for line in _wrap(value, name + _padding(name, width))
        ]

    def to_html(self) -> str:
        return f'<table class="facts">{"".join(_html_row(item) for item in self.items)}</table>'


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. The first cell of each row is its label."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str | None = None

    def lines(self) -> list[str]:
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        lines = _wrap(self.caption) if self.caption else []
        for label, *cells in rows:
            right = (_padding(c, width) + c for c, width in zip(cells, widths[1:], strict=True))
            lines.append("  ".join([label + _padding(label, widths[0]), *right]))
        return lines

    def to_html(self) -> str:
        caption = f"<p>{escape(self.caption)}</p>" if self.caption else ""
        head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in self.header)
        body = "".join(map(_html_row, self.rows))
        return f"{caption}<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _html_row(cells: Sequence[str]) -> str:
    rest = "".join(f"<td>{escape(cell)}</td>" for cell in cells[1:])
    return f'<tr><th scope="row">{escape(cells[0])}</th>{rest}</tr>'


Passage = Paragraph | Facts | Table


def matrix_table(
    matrix: Iterable[Iterable[float]],
    states: Sequence[str],
    caption: str | None = None,
    *,
    columns: Sequence[str] | None = None,
    corner: str = "from \\ to",
) -> Table:
    """Label a matrix by state. ``columns`` names the columns where they are not the states."""
    rows = [(state, *map(format_number, row)) for state, row in zip(states, matrix, strict=True)]
    return Table((corner, *(states if columns is None else columns)), rows, caption)


def frame_table(frame: "pd.DataFrame", caption: str | None = None) -> Table:
    """A pandas frame's columns, with its numbers formatted."""

    def cell(value: object) -> str:
        if value is None or type(value).__name__ == "NAType":
            return ""
        return format_number(value) if isinstance(value, float) else str(value)

    rows = [tuple(map(cell, row)) for row in frame.astype(object).itertuples(index=False)]
    header = [str(name).replace("_", " ") for name in frame.columns]
    return Table([Verbatim(h) if h in _STATISTICS else h for h in header], rows, caption)


def left_out(count: int, key: str) -> list[Passage]:
    """Where to find the items that a list does not show."""
    text = f'{count:,} more not shown: all are under "{key}" in the result and its JSON.'
    return [Paragraph(text)] if count > 0 else []


@dataclass(frozen=True)
class Section:
    """Blocks under a title."""

    title: str
    blocks: Sequence[Passage]

    def to_text(self) -> str:
        body = ("\n".join(f"  {line}".rstrip() for line in block.lines()) for block in self.blocks)
        return printable(self.title) + "\n" + "\n\n".join(body)

    def to_html(self) -> str:
        body = "".join(block.to_html() for block in self.blocks)
        return f"<section><h3>{escape(self.title)}</h3>{body}</section>" if body else ""


@dataclass(frozen=True)
class Summary:
    """A result laid out for reading. All its text is literal: a renderer does the escaping."""

    title: str
    sections: Sequence[Section]

    def to_text(self) -> str:
        """Render as aligned plain text, leaving out empty sections."""
        title = printable(self.title)
        sections = (section.to_text() for section in self.sections if section.blocks)
        return "\n\n".join([f"{title}\n{'=' * cell_len(title)}", *sections])

    def to_html(self) -> str:
        """Render as an HTML fragment, with all text escaped."""
        return f"<h2>{escape(self.title)}</h2>" + "".join(s.to_html() for s in self.sections)

    def __str__(self) -> str:
        return self.to_text()


class Summarised:
    """A result that prints as its summary, at the console and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()
