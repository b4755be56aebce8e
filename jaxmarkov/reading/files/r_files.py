"""A data frame, matrix or rate table in one of R's files, .rds or .RData."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.notation.labels import choose_part
from jaxmarkov.notation.periods import DAYS_IN, unit_named
from jaxmarkov.reading.files.columns import Column, RecordTable
from jaxmarkov.reading.files.frames import as_dates, labelled_column

if TYPE_CHECKING:
    from rdata.parser import RObject

R_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\nA", b"RDA3\nA", b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")
_VECTORS = ("LGL", "INT", "REAL", "STR")


def read_r(
    content: bytes, source: str, sheet: str | int | None, wanted: Callable[[str], bool]
) -> RecordTable:
    """Read the first table in the file, or the one that ``sheet`` names."""
    from jaxmarkov.reading.files.r_parsing import parse_r, recode_as_utf8

    try:
        parsed = parse_r(content)
        top = parsed.object
        objects = {"": top} if _is_table(top) else dict(_members(top))
        tables = [name for name, value in objects.items() if _is_table(value)]
        if not tables:
            raise InputError(f"{source} holds no data frame or matrix. Save one with saveRDS().")
        name, notices = choose_part(tables, tables, sheet, source, "object")
        source = f'{source} object "{name}"' if len(tables) > 1 else source
        notices += recode_as_utf8(objects[name], parsed.extra.encoding, source)
        return _table(objects[name], source, wanted, notices)
    except InputError:
        raise
    except Exception:
        # The parser has no exception of its own, and a damaged file can raise any.
        raise InputError(
            f"{source} cannot be read as an R file. It may be cut short, or hold an unusual kind "
            "of object. Save the data frame alone, with saveRDS() or write.csv()."
        ) from None


def _resolved(value: "RObject") -> "RObject":
    return value.referenced_object or value


def _text(value: "RObject") -> str:
    return str((_resolved(value).value or b"").decode(errors="replace"))


def _members(value: "RObject | None") -> Iterator[tuple[str, "RObject"]]:
    """The named items of a list, of an object's attributes, or of a saved workspace."""
    if value is not None and value.info.type.name == "VEC":
        names = _strings(value, "names") or [str(k + 1) for k in range(len(value.value))]
        yield from zip(names, map(_resolved, value.value), strict=True)
    while value is not None and value.info.type.name == "LIST" and value.tag is not None:
        yield _text(_resolved(value.tag).value), _resolved(value.value[0])
        value = value.value[1]


def _attribute(value: "RObject", name: str) -> "RObject | None":
    return dict(_members(value.attributes)).get(name)


def _values(vector: "RObject | None") -> np.ndarray:
    """A vector as text or as floats, with a blank or NaN for NA."""
    if vector is None or vector.info.type.name not in _VECTORS:
        return np.zeros(0)
    if vector.info.type.name == "STR":
        return np.fromiter(map(_text, vector.value), object)
    return np.asarray(np.ma.filled(np.ma.asarray(vector.value).astype(float), np.nan))


def _strings(value: "RObject", attribute: str) -> list[str]:
    return [text for text in _values(_attribute(value, attribute)) if isinstance(text, str)]


def _axes(value: "RObject") -> dict[str, np.ndarray]:
    """The named dimensions of one of the survival package's rate tables, with their labels."""
    if "ratetable" not in _strings(value, "class"):
        return {}
    return {name: _values(labels) for name, labels in _members(_attribute(value, "dimnames"))}


def _is_table(value: "RObject") -> bool:
    if value.info.type.name in _VECTORS:
        return len(_values(_attribute(value, "dim"))) == 2 or bool(_axes(value))
    return value.info.type.name == "VEC" and "data.frame" in _strings(value, "class")


def _table(
    value: "RObject", source: str, wanted: Callable[[str], bool], notices: list[str]
) -> RecordTable:
    if value.info.type.name == "VEC":
        heading, row_names = _strings(value, "names"), _strings(value, "row.names")
        columns = [_column(name, vector) for name, vector in _members(value) if wanted(name)]
    elif axes := _axes(value):
        heading, row_names = [*axes, "rate"], []
        keys = [key.ravel("F") for key in np.meshgrid(*axes.values(), indexing="ij")]
        columns = list(map(labelled_column, heading, [*keys, _values(value)]))
    else:
        height, width = _values(_attribute(value, "dim")).astype(int)
        margins = [list(_values(names)) for _, names in _members(_attribute(value, "dimnames"))]
        row_names, heading = margins or ([], [])
        heading = heading or row_names[:width] or [f"V{k + 1}" for k in range(width)]
        columns = list(map(labelled_column, heading, _values(value).reshape(width, height)))
    if row_names and wanted(""):
        heading = ["", *heading]
        columns.insert(0, labelled_column("", np.array(row_names, object)))
    rows = max((len(column.codes) for column in columns), default=1)
    if odd := [column.name for column in columns if len(column.codes) != len(columns[0].codes)]:
        raise InputError(f'{source}: column "{odd[0]}" is a list or a matrix. Make it a vector.')
    named = {column.name: column for column in columns}
    return RecordTable(source, tuple(heading), named, np.arange(1, rows + 1), notices=notices)


def _column(name: str, vector: "RObject") -> Column:
    values, classes = _values(vector), _strings(vector, "class")
    if "factor" in classes:
        levels = np.array([*_values(_attribute(vector, "levels")), ""], object)
        codes = np.nan_to_num(values, nan=len(levels)).astype(int) - 1
        # Levels that are merely sorted were not put in order by anyone.
        is_sorted = list(levels[:-1]) == sorted(levels[:-1], key=str.casefold)
        column = Column(name, codes, levels, "ordered" in classes or not is_sorted, True)
        return column.take(np.arange(len(codes)))
    if "Date" in classes or "POSIXct" in classes:
        return labelled_column(name, as_dates(values * (86400 if "Date" in classes else 1)))
    if "yearmon" in classes or "yearqtr" in classes:
        months = np.round((values - 1970) * 12).astype("datetime64[M]")
        return labelled_column(
            name, np.where(np.isnan(values), "", months.astype(str)).astype(object)
        )
    if "integer64" in classes:
        whole = _resolved(vector).value.astype(float).view(np.int64)
        return labelled_column(
            name, np.where(whole == -(2**63), "", whole.astype(str)).astype(object)
        )
    if "difftime" in classes:
        unit = unit_named(_strings(vector, "units")[0]) or "days"
        if DAYS_IN[unit] < 1:
            values, unit = values * DAYS_IN[unit], "days"
        return labelled_column(name, values, unit=unit)
    is_logical = _resolved(vector).info.type.name == "LGL"
    return replace(_haven_column(name, values, vector), is_logical=is_logical)


def _haven_column(name: str, values: np.ndarray, vector: "RObject") -> Column:
    """R's haven package keeps the labels and missing codes of Stata and SPSS in attributes."""
    missing = np.isin(values, _values(_attribute(vector, "na_values")))
    if len(bounds := _values(_attribute(vector, "na_range"))):
        missing |= (values >= bounds[0]) & (values <= bounds[1])
    values[missing] = "" if values.dtype == object else np.nan
    codes = _attribute(vector, "labels")
    labels = dict(zip(_values(codes), _strings(codes, "names"), strict=False)) if codes else {}
    return labelled_column(name, values, labels)
