"""CSV, Excel, Parquet, pandas and polars, as one table of columns."""

import io
import os
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, count, islice
from operator import itemgetter
from typing import Any

import numpy as np

from jaxmarkov.data.cells import WORKBOOK_MARKS, read_workbook, refuse_sheet
from jaxmarkov.data.columns import Column, RecordTable, fold
from jaxmarkov.data.labels import as_label, tidy
from jaxmarkov.data.numbers import StoredNumber
from jaxmarkov.data.sources import is_frame
from jaxmarkov.data.text import decode, read_bytes, sniff_delimiter, split_rows
from jaxmarkov.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_ROWS = 50_000_000
_SEARCHED_FOR_HEADING = 50
# Rows at a time. Many more would outlive a round of the garbage collector, which triples the time.
_CHUNK = 128

Rows = Iterator[tuple[int, Sequence[str]]]


def read_table(
    source: Any, wanted: Sequence[str], *, sheet: str | int | None, decimal: str | None
) -> RecordTable:
    """Read the columns named in ``wanted``, as far as the source has them."""
    names = {fold(name) for name in wanted}
    if isinstance(source, str | os.PathLike):
        table = _from_file(os.fspath(source), names, sheet)
    elif is_frame(source) or isinstance(source, Mapping):
        table = _from_frame(source, "the frame", names, own_order=not hasattr(source, "to_pandas"))
    else:
        raise InputError(
            f"The records are a {type(source).__name__}. Give a path, a pandas or polars frame, "
            "or a mapping from names to columns."
        )
    if not len(table.numbers):
        raise InputError(f"{table.source} has a heading but no rows. Check that they were saved.")
    return replace(table, decimal=decimal)


def _from_file(source: str, names: set[str], sheet: str | int | None) -> RecordTable:
    content = read_bytes(source, MAX_BYTES)
    if content.startswith(WORKBOOK_MARKS):
        cells = read_workbook(content, source, sheet)
        table = _from_rows(((row.number, row.cells) for row in cells.rows), cells.source, names)
        table.notices.extend(cells.notices)
        return table
    refuse_sheet(sheet, source)
    if content.startswith(b"PAR1"):
        return _from_frame(_read_parquet(content, source), source, names, own_order=False)
    text, notices = decode(content, source)
    del content
    sample = text[:65_536]

    def named(delimiter: str) -> int:
        rows = islice(split_rows(sample, delimiter, source), _SEARCHED_FOR_HEADING)
        return max((_named(cells, names) for _, cells in rows), default=0)

    delimiter = max(sniff_delimiter(sample) + ",;\t|", key=named)
    table = _from_rows(split_rows(text, delimiter, source), source, names)
    table.notices.extend(notices)
    return replace(table, delimiter=delimiter)


def _read_parquet(content: bytes, source: str) -> Any:
    import pandas as pd

    try:
        return pd.read_parquet(io.BytesIO(content))
    except (OSError, ValueError):
        raise InputError(f"{source} is a damaged Parquet file. Save it again.") from None


def _named(cells: Sequence[str], names: set[str]) -> int:
    return len(names & set(map(fold, cells)))


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _check_size(rows: int, source: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source} is over the limit of {MAX_ROWS:,} rows. Fit a part of it.")


def _from_rows(rows: Rows, source: str, names: set[str]) -> RecordTable:
    top = list(islice((row for row in rows if _filled(row[1])), _SEARCHED_FOR_HEADING))
    if not top:
        raise InputError(f"{source} is empty. Check that the data were saved.")
    widest = max(_filled(cells) for _, cells in top)
    at = max(range(len(top)), key=lambda i: (_named(top[i][1], names), _filled(top[i][1]) > 1))
    heading, body = [tidy(cell) for cell in top[at][1]], top[at + 1 :]
    # R's write.table gives the row names no heading.
    if body and all(len(c) == len(heading) + 1 == widest and c[-1].strip() for _, c in body):
        firsts = [cells[0] for _, cells in body]
        heading = ["", *heading] if len(set(firsts)) == len(firsts) else heading
    notices = [f"{source}: {at} line(s) above the heading were skipped."] if at else []
    used = [j for j, name in enumerate(heading) if name and fold(name) in names]
    coders: list[dict[str, int]] = [defaultdict(count().__next__) for _ in used]
    codes, numbers, rest = [array("i") for _ in used], array("q"), chain(body, rows)
    while chunk := list(islice(rest, _CHUNK)):
        lines, cells = _rectangular(chunk, len(heading), source)
        numbers.extend(lines)
        _check_size(len(numbers), source)
        for j, coder, own in zip(used, coders, codes, strict=True):
            own.extend(map(coder.__getitem__, map(itemgetter(j), cells)))
    columns = {
        heading[j]: Column(heading[j], np.array(own), np.fromiter(coder, object))
        for j, coder, own in zip(used, coders, codes, strict=True)
    }
    return RecordTable(source, tuple(heading), columns, np.array(numbers), notices=notices)


def _rectangular(
    chunk: list[tuple[int, Sequence[str]]], width: int, source: str
) -> tuple[list[int], list[Sequence[str]]]:
    """The rows that are not blank, each as wide as the heading."""
    lines, rows = [], []
    for line, cells in chunk:
        if not "".join(cells).strip():
            continue
        if len(cells) > width and _filled(cells[width:]):
            raise InputError(
                f"{source} row {line} has {len(cells)} cells, and the heading has {width}. Put "
                "quotation marks around a cell that holds the delimiter, or name every column."
            )
        lines.append(line)
        rows.append(cells if len(cells) >= width else [*cells, *[""] * (width - len(cells))])
    return lines, rows


def as_pandas(frame: Any) -> Any:
    """A pandas or polars frame, or a mapping of columns, as a frame with no named index."""
    import pandas as pd

    if isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame(dict(frame))
        except ValueError as error:
            raise InputError(f"The columns do not form a table ({error}).") from None
    elif not isinstance(frame, pd.DataFrame):
        frame = frame.to_pandas()
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return frame


def _from_frame(frame: Any, source: str, names: set[str], *, own_order: bool) -> RecordTable:
    """Only in pandas is the order of unordered categories the user's own, and not chance."""
    frame = as_pandas(frame)
    _check_size(len(frame), source)
    heading = tuple(map(as_label, frame.columns))
    columns = {
        name: _series_column(name, frame.iloc[:, j], own_order)
        for j, name in enumerate(heading)
        if fold(name) in names
    }
    return RecordTable(source, heading, columns, np.arange(1, len(frame) + 1))


def _series_column(name: str, series: Any, own_order: bool) -> Column:
    import pandas as pd

    ordered = False
    if categorical := isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.remove_unused_categories()
        codes, distinct = series.cat.codes.to_numpy().astype(np.int64), series.cat.categories
        # Categories that are merely sorted were not put in order by anyone.
        ordered = series.cat.ordered or (own_order and not distinct.is_monotonic_increasing)
    else:
        codes, distinct = pd.factorize(series)
    if isinstance(distinct, pd.DatetimeIndex):
        distinct = distinct.tz_localize(None)
    values, missing = np.asarray(distinct), codes < 0
    if values.dtype.kind == "b":
        values = values.astype(int)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    blank: Any = np.datetime64("NaT", "s") if values.dtype.kind == "M" else np.nan
    # A float cannot hold every digit of a long identifier.
    if values.dtype.kind not in "iufM" or (values.dtype.kind in "iu" and missing.any()):
        values, blank = np.fromiter(map(_as_text, values), object), ""
    if missing.any():
        values, codes = np.append(values, blank), np.where(missing, len(values), codes)
    return Column(name, codes, values, bool(ordered), categorical)


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    return StoredNumber(int(value) if isinstance(value, bool) else as_label(value))
