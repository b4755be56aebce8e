"""A text file, workbook or frame as a grid of text cells that remember their place."""

import io
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmarkov.data.labels import as_label, quote, tidy
from jaxmarkov.data.numbers import StoredNumber
from jaxmarkov.data.text import decode, read_bytes, sniff_delimiter, split_rows
from jaxmarkov.errors import InputError

MAX_BYTES = 20_000_000
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Row:
    """A row's number in its source, and its cells up to the last that is not blank."""

    number: int
    cells: tuple[str, ...]

    def cell(self, column: int) -> str:
        """The text in a column; blank beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        """How many cells are not blank."""
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Cells:
    """The rows of a source that are not blank, without the columns that are wholly blank."""

    source: str
    rows: tuple[Row, ...]
    delimiter: str | None = None
    notices: tuple[str, ...] = ()


def read_cells(
    path: str | os.PathLike[str], *, sheet: str | int | None = None, limit: int = MAX_BYTES
) -> Cells:
    """Read delimited text or a workbook, telling them apart by content and not by name."""
    source = os.fspath(path)
    content = read_bytes(path, limit)
    if content.startswith(WORKBOOK_MARKS):
        return read_workbook(content, source, sheet)
    refuse_sheet(sheet, source)
    text, notices = decode(content, source)
    delimiter = sniff_delimiter(text)
    rows = make_rows(split_rows(text, delimiter, source), source)
    return Cells(source, rows, delimiter, notices)


def refuse_sheet(sheet: str | int | None, source: str) -> None:
    """Refuse a sheet that was named for something other than a workbook."""
    if sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheets. Drop --sheet.")


def make_rows(numbered: Iterable[tuple[int, Sequence[Any]]], source: str) -> tuple[Row, ...]:
    """Tidy numbered rows of values into text, dropping blank rows and columns."""
    texts = [(number, [_as_text(value) for value in values]) for number, values in numbered]
    used = {j for _, cells in texts for j, cell in enumerate(cells) if cell}
    if not used:
        raise InputError(f"{source} is empty. Check that the data were saved.")
    rows = []
    for number, cells in texts:
        kept = [cell for j, cell in enumerate(cells) if j in used]
        while kept and not kept[-1]:
            kept.pop()
        if kept:
            rows.append(Row(number, tuple(kept)))
    return tuple(rows)


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bool | np.bool_):
        return StoredNumber(int(value))
    if value is None or type(value).__name__ == "NAType":
        return ""
    if isinstance(value, numbers.Number):
        text = as_label(value)
        return "" if text == "nan" else StoredNumber(text)
    return as_label(value)


def read_workbook(content: bytes, source: str, sheet: str | int | None) -> Cells:
    """Read one sheet: by default the first that has data."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is None:
            filled = [name for name in names if book.get_sheet_by_name(name).start is not None]
        else:
            filled = [_find_sheet(names, str(sheet), source)]
        name = (filled or names)[0]
        values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except CalamineError:
        raise InputError(
            f"{source} cannot be read as a workbook: it may be cut short, protected by a "
            "password or some other kind of archive. Save it again as .xlsx or CSV."
        ) from None
    notice = f'{source} has data in sheets {quote(filled)}; "{name}" was read. See --sheet.'
    source = f'{source} sheet "{name}"' if len(names) > 1 else source
    rows = make_rows(enumerate(values, 1), source)
    return Cells(source, rows, None, (notice,) if len(filled) > 1 else ())


def _find_sheet(names: list[str], sheet: str, source: str) -> str:
    for name in names:
        if tidy(name).casefold() == tidy(sheet).casefold():
            return name
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f'{source} has no sheet "{sheet}". Give --sheet one of {quote(names)}, '
        "or a position counted from 1."
    )
