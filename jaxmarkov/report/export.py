"""Matrices as CSV files for spreadsheets and other programs."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxmarkov.errors import InputError
from jaxmarkov.runtime.archive import write_file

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


def as_csv(rows: Iterable[Iterable[object]], ending: str = "\r\n") -> str:
    """CSV in which text stays text and numbers read back the same."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator=ending).writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return buffer.getvalue()


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file."""
    text = as_csv(rows)
    # Excel garbles accented labels unless the file starts with a byte-order mark.
    write_file(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def write_matrix(path: Path, matrix: Iterable[Iterable[float]], states: Sequence[str]) -> None:
    """Write a labelled matrix as CSV."""
    rows = ([state, *map(float, row)] for state, row in zip(states, matrix, strict=True))
    write_rows(path, [["", *states], *rows])


def frame_rows(frame: Any) -> Iterable[Iterable[object]]:
    """A pandas frame with its heading, and blanks where values are missing."""
    yield list(frame.columns)
    yield from frame.astype(object).where(frame.notna(), None).itertuples(index=False)
