"""Output files: where they may go, and tables in the format that a name's ending asks for."""

import csv
import gzip
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmarkov.errors import InputError
from jaxmarkov.runtime.archive import write_file
from jaxmarkov.runtime.stopping import tidy_stop

if TYPE_CHECKING:
    import pandas as pd


Rows = Iterable[Iterable[object]]

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".parquet", ".csv.gz", ".txt", ".dat")
PICTURE_ENDINGS = (".png", ".svg", ".pdf")
WORD_ENDING = ".docx"
PAGE_ENDINGS = (".html", ".htm", WORD_ENDING)
FIT_ENDINGS = (".fit", ".npz", ".zip", ".dat")

# Endings that promise a format. A name with any other ending gets the output's usual format.
_FORMAT_ENDINGS = re.compile(
    r"\.(csv|tsv|tab|txt|xls[xmb]?|od[st]|parquet|pq|feather|arrow|orc|avro|jsonl?|ya?ml|toml|xml"
    r"|x?html?|md|[rq]md|tex|rtf|docx?|pptx?|pdf|png|svg|jpe?g|gif|tiff?|e?ps|webp|ipynb|r|py"
    r"|rds|rda|rdata|dta|z?sav|por|sas7bdat|xpt|mat|np[yz]|pkl|pickle|joblib|h5|hdf5?|nc|dbf?"
    r"|sql|sqlite3?|zip|t?gz|bz2|xz|zst|7z|tar|fit)$"
)
SHEET_ROWS = 1_048_576

# Bare signs and signed numbers are ordinary state names, and a spreadsheet runs nothing for them.
_HARMLESS = re.compile(r"[+-]+|[+-]\d*\.?\d+")


def spreadsheet_text(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would evaluate as a formula."""
    is_formula = label.lstrip().startswith(("=", "+", "-", "@")) and not _HARMLESS.fullmatch(label)
    return f"'{label}" if is_formula else label


def check_output(path: Path, inputs: Iterable[Path] = (), flag: str = "--output") -> None:
    """Refuse a destination that is an input or cannot be written, before any long work starts."""
    try:
        fault = _destination_fault(path, inputs)
    except OSError as error:
        fault = f"it cannot be used ({error.strerror})"
    if fault:
        raise InputError(f"{path}: {fault}. Give {flag} another path.")


def check_format(path: Path, endings: Sequence[str], flag: str) -> None:
    """Refuse a name whose ending promises a format other than those that can be written."""
    name = path.name.lower()
    if not name.endswith(tuple(endings)) and _FORMAT_ENDINGS.search(name):
        raise InputError(
            f"{flag} {path}: it cannot be written as {path.suffix}. End the name in "
            f"{' or '.join(endings)}."
        )


def check_room(path: Path, rows: int) -> None:
    """Refuse a workbook for a table, heading included, that is longer than a sheet."""
    if is_workbook(path) and rows > SHEET_ROWS:
        raise InputError(
            f"{path}: the table has {rows:,} rows, and a sheet holds {SHEET_ROWS:,}. End the name "
            "in .csv or .parquet."
        )


def _destination_fault(path: Path, inputs: Iterable[Path]) -> str | None:
    folder = path.resolve().parent
    if path.exists():
        if not path.is_file():
            return "this is not a regular file"
        if any(source.exists() and path.samefile(source) for source in inputs):
            return "this is an input, and writing the result would overwrite it"
        if not os.access(path, os.W_OK):
            return "this file is read-only"
    if not folder.is_dir():
        return f"the folder {path.parent} does not exist"
    if not os.access(folder, os.W_OK | os.X_OK):
        return "its folder is read-only"
    return None


def as_csv(rows: Rows, ending: str = "\r\n", delimiter: str = ",") -> str:
    """CSV in which text stays text and numbers read back the same."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator=ending, delimiter=delimiter).writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return buffer.getvalue()


def _as_workbook(sheets: Mapping[str, Rows]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book, buffer = Workbook(write_only=True), io.BytesIO()

    def as_cell(sheet: object, value: object) -> object:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)
        if not isinstance(value, str):
            return value
        # Text is marked as text, so that "=1+1" is not a formula and "#N/A" is not an error.
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(lambda m: repr(m[0])[1:-1], value))
        cell.data_type = "s"
        return cell

    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([as_cell(sheet, value) for value in row])
    book.save(buffer)
    return buffer.getvalue()


def _as_parquet(rows: Rows) -> bytes:
    import pyarrow as pa
    from pyarrow import parquet

    heading, *body = map(tuple, rows)
    columns = [pa.array([row[k] for row in body]) for k in range(len(heading))]
    buffer = io.BytesIO()
    parquet.write_table(pa.table(columns, names=[str(name) for name in heading]), buffer)
    return buffer.getvalue()


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def write_sheets(path: Path, sheets: Mapping[str, Rows]) -> None:
    """Write a workbook. The titles are ours, so they are valid and short."""
    tables = {title: list(rows) for title, rows in sheets.items()}
    check_room(path, max(map(len, tables.values())))
    content = _as_workbook(tables)
    with tidy_stop():
        write_file(path, content)


def write_rows(path: Path, rows: Rows) -> None:
    """Write a heading and rows in one of the formats of ``TABLE_ENDINGS``; by default, as CSV."""
    ending = path.suffix.lower()
    if ending == ".xlsx":
        write_sheets(path, {"Sheet": rows})
        return
    if ending == ".parquet":
        content = _as_parquet(rows)
    else:
        text = as_csv(rows, delimiter="\t" if ending == ".tsv" else ",")
        # Excel garbles accented labels unless the file starts with a byte-order mark.
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
        content = gzip.compress(content, 6, mtime=0) if ending == ".gz" else content
    with tidy_stop():
        write_file(path, content)


def matrix_rows(matrix: Iterable[Iterable[float]], states: Sequence[str]) -> Rows:
    """A labelled matrix."""
    rows = ([state, *map(float, row)] for state, row in zip(states, matrix, strict=True))
    return [["", *states], *rows]


def frame_rows(frame: "pd.DataFrame") -> Rows:
    """A pandas frame with its heading, and blanks where values are missing."""
    yield list(frame.columns)
    yield from frame.astype(object).where(frame.notna(), None).itertuples(index=False)
