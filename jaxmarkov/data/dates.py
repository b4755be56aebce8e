"""Dates as people write them, in days. An order of day and month in doubt is never guessed."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxmarkov.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?:[ T,]+(.*))?")
_SHORT = re.compile(r"\d\d-\d\d-\d\d\b")
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


def are_compact_dates(texts: Sequence[str]) -> bool:
    """Whether these numbers are all dates written as 20200304."""
    return bool(texts) and all(map(_COMPACT.fullmatch, texts))


def parse_dates(texts: Sequence[str], order: str | None, place: Callable[[int], str]) -> np.ndarray:
    """Days since 1970. ``place`` gives the row of the text at a position."""
    import pandas as pd

    if order is not None and order not in DATE_ORDERS:
        raise InputError(f'--date-order is "{order}". Choose from: {", ".join(DATE_ORDERS)}.')
    if all(map(_ISO.match, texts)):
        moments = pd.to_datetime(list(texts), format="ISO8601", utc=True, errors="coerce")
        if not moments.isna().any():
            return np.asarray((moments.tz_localize(None) - _EPOCH) / _DAY)
    orders = [order] if order else ["dmy", "mdy", *["ymd"] * all(map(_SHORT.match, texts))]
    readings = [np.array([_days(text, choice) for text in texts]) for choice in orders]
    complete = [days for days in readings if not np.isnan(days).any()]
    if not complete:
        bad = int(np.isnan(min(readings, key=lambda days: np.isnan(days).sum())).argmax())
        raise InputError(
            f'{place(bad)}: "{texts[bad]}" is neither a number nor a date written like the '
            "others. Correct it; dates such as 2020-03-04 are always understood."
        )
    for doubt in np.flatnonzero(np.ptp(complete, axis=0) > 0)[:1]:
        raise InputError(
            f'{place(doubt)}: "{texts[doubt]}" can be read in more than one order, and '
            "no date settles it. Give --date-order dmy, mdy or ymd."
        )
    return complete[0]


def _days(text: str, order: str) -> float:
    from dateutil import parser

    if match := _NUMERIC.fullmatch(text):
        order = "ymd" if len(match[1]) == 4 else order
        parts = dict(zip(order, (match[1], match[3], match[4]), strict=True))
        year = _full_year(int(parts["y"])) if len(parts["y"]) <= 2 else parts["y"]
        text = f"{year}-{parts['m']:0>2}-{parts['d']:0>2} {match[5] or ''}"
        if int(parts["m"]) > 12:
            return np.nan
    elif not _COMPACT.fullmatch(text) and not re.search(r"[A-Za-z]{3}|^\d{4}-\d\d$", text):
        return np.nan
    try:
        # Two defaults reveal a year that the text does not give.
        moment, other = (parser.parse(text, default=_EPOCH.replace(year=y)) for y in (1972, 1976))
    except (ValueError, OverflowError):
        return np.nan
    if moment != other:
        return np.nan
    if str(moment.year) not in text:
        moment = moment.replace(year=_full_year(moment.year % 100))
    offset = moment.utcoffset() or datetime.timedelta()
    return (moment.replace(tzinfo=None) - offset - _EPOCH) / _DAY


def _full_year(year: int) -> int:
    """A two-digit year lies in the hundred years that end ten years from now."""
    last = datetime.date.today().year + 10
    return last - (last - year) % 100
