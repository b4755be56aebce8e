"""Matrices as CSV files for spreadsheets and other programs."""

import csv
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxmarkov.errors import InputError

# Bare signs and signed numbers are ordinary state names, and a spreadsheet runs nothing for them.
_HARMLESS = re.compile(r"[+-]+|[+-]\d*\.?\d+")


def spreadsheet_text(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would evaluate as a formula."""
    is_formula = label.lstrip().startswith(("=", "+", "-", "@")) and not _HARMLESS.fullmatch(label)
    return f"'{label}" if is_formula else label


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a destination that is an input or cannot be written, before any long work starts."""
    try:
        fault = _destination_fault(path, inputs)
    except OSError as error:
        fault = f"it cannot be used ({error.strerror})"
    if fault:
        raise InputError(f"{path}: {fault}. Give --output another path.")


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


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """Write a file whole or not at all, so that a failure leaves any earlier version intact."""
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        try:
            draft.write_text(text, encoding=encoding, newline="")
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: it could not be written ({error.strerror}). Give --output another path."
        ) from error


def write_matrix(path: Path, matrix: Iterable[Iterable[float]], states: Sequence[str]) -> None:
    """Write a labelled matrix as CSV, with digits enough to read back the same numbers."""
    labels = [spreadsheet_text(state) for state in states]
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(["", *labels])
    for label, row in zip(labels, matrix, strict=True):
        writer.writerow([label, *(repr(float(value)) for value in row)])
    text = buffer.getvalue()
    # Excel garbles accented labels unless the file starts with a byte-order mark.
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")
