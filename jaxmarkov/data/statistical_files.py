"""Stata, SAS and SPSS files, with their value labels, dates and missing codes."""

import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmarkov.data.columns import Column, RecordTable
from jaxmarkov.data.frames import as_dates, labelled_column
from jaxmarkov.errors import InputError

_SIGNATURES = {
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"),
    "sas7bdat": re.compile(rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
    "sav": re.compile(rb"\$FL[23]@\(#\)"),
    "por": re.compile(rb".{40}ASCII SPSS PORT FILE", re.DOTALL),
}
_OLD_STATA = re.compile(rb"[\x68-\x73]|<stata_dta><header><release>117")
_PROGRAMS = {"dta": "Stata", "sas7bdat": "SAS", "xport": "SAS", "sav": "SPSS", "por": "SPSS"}
_DAY = 86400
_SAS_DAYS = (
    r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|YYMON|MONYY|YYQ|(E|B|IS)8601DA|WORDDAT|WEEKDAT|JULIAN|NLDATE|"
    r"EURDF(DD|DE|MY|W)"
)
_SAS_SECONDS = r"DATETIME|DATEAMPM|DT[A-Z]|(E|B|IS)8601(DT|DZ|DN|DX|LX)|NLDATM|MDYAMPM"
# The display formats that mark a date, each with its origin and the seconds in its unit.
_DATES: dict[str, list[tuple[str, str, float]]] = {
    "Stata": [(r"%-?t?d", "1960-01-01", _DAY), (r"%-?t[cC]", "1960-01-01", 1e-3)],
    "SAS": [(_SAS_SECONDS, "1960-01-01", 1), (_SAS_DAYS, "1960-01-01", _DAY)],
    "SPSS": [(r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS", "1582-10-14", 1)],
}
_SECONDS = re.compile(r"([DM]?TIME|HHMM|MMSS|(E|B|IS)8601TM)[\d.]*")
# Stata counts these periods from 1960.
_STATA_PERIODS = {"m": 12, "q": 4, "h": 2, "w": 52}


def program_of(content: bytes) -> str | None:
    """The format, as pyreadstat names it, if the file is one of these."""
    return next((name for name, mark in _SIGNATURES.items() if mark.match(content)), None)


def read_statistical(
    content: bytes, source: str, kind: str, wanted: Callable[[str], bool]
) -> RecordTable:
    """The ``wanted`` columns of a file whose ``kind`` is from ``program_of``."""
    import pyreadstat

    read, program = getattr(pyreadstat, f"read_{kind}"), _PROGRAMS[kind]
    # pyreadstat would return what is left of these two formats, without a word.
    if (kind == "xport" and len(content) % 80) or (
        content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-1024:]
    ):
        raise InputError(f"{source} is cut short. Copy it again, or save it again from {program}.")
    notices: list[str] = []
    options: dict[str, Any] = {"disable_datetime_conversion": True, "output_format": "dict"}
    if kind in ("dta", "sas7bdat", "sav"):
        options["user_missing"] = True
    try:
        # The older formats do not record their encoding.
        options["encoding"] = "UTF-8" if _OLD_STATA.match(content) else None
        try:
            heading = read(io.BytesIO(content), metadataonly=True, **options)[1].column_names
            options["usecols"] = list(filter(wanted, heading)) or heading[:1]
            data, about = read(io.BytesIO(content), **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError):
            data, about = read(io.BytesIO(content), **options | {"encoding": "WINDOWS-1252"})
            heading = about.column_names
            notices.append(f"{source} was read as Western European (Windows-1252).")
        catalogue = _sas_catalogue(source, notices) if program == "SAS" else {}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
        raise InputError(
            f"{source} cannot be read as a {program} file ({error}). It may be cut short; save it "
            "again, or as CSV."
        ) from None
    columns = {}
    for name, values in data.items():
        display = about.original_variable_types.get(name) or ""
        labels = about.variable_value_labels.get(name) or catalogue.get(
            display.rstrip("0123456789.")
        )
        array, missing = _without_missing(name, values, about)
        if missing:
            notices.append(
                f'"{name}" has {missing:,} value(s) with a code for missing, read as blank.'
            )
        columns[name] = _column(name, array, program, display, labels or {})
    rows = len(next(iter(data.values()), ()))
    return RecordTable(source, tuple(heading), columns, np.arange(1, rows + 1), notices=notices)


def _sas_catalogue(source: str, notices: list[str]) -> Mapping[str, Any]:
    """SAS keeps value labels in a second file, which is used if it lies beside the first."""
    import pyreadstat

    for path in (Path(source).with_suffix(".sas7bcat"), Path(source).with_name("formats.sas7bcat")):
        if path.is_file():
            notices.append(f"Value labels were read from {path}.")
            return dict(pyreadstat.read_sas7bcat(str(path))[1].value_labels)
    return {}


def _without_missing(name: str, values: Any, about: Any) -> tuple[np.ndarray, int]:
    """The values, blank where they hold .a, .A or a code that SPSS declares; and how many do."""
    is_text = about.readstat_variable_types[name] == "string"
    array = np.array(values, object)
    if is_text:
        array[np.equal(array, None)] = ""  # type: ignore[call-overload]
        coded = np.zeros(len(array), bool)
    else:
        coded = np.array([isinstance(value, str) for value in values], bool)
        array = np.where(coded, np.nan, array).astype(float)
    for bounds in about.missing_ranges.get(name, ()):
        coded |= (array >= bounds["lo"]) & (array <= bounds["hi"])
    array[coded] = "" if is_text else np.nan
    return array, int(coded.sum())


def _column(
    name: str, values: np.ndarray, program: str, display: str, labels: Mapping[float | str, str]
) -> Column:
    if values.dtype == object or labels:
        return labelled_column(name, values, labels)
    for pattern, origin, seconds in _DATES[program]:
        if re.match(pattern, display):
            return labelled_column(name, as_dates(values * seconds, origin))
    if _SECONDS.fullmatch(display):
        return labelled_column(name, values / _DAY, unit="days")
    if period := re.match(r"%-?t([mqhw])", display):
        distinct, codes = np.unique(values, return_inverse=True)
        years, parts = np.divmod(distinct, _STATA_PERIODS[period[1]])
        texts = [f"{1960 + y:.0f}{period[1]}{p + 1:.0f}" for y, p in zip(years, parts, strict=True)]
        return Column(name, codes, np.where(np.isnan(distinct), "", texts).astype(object))
    return labelled_column(name, values)
