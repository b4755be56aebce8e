"""For whom a measure is wanted: a list or grid of profiles, or a population of subjects."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from jaxmarkov.data.clocks import AGE, CALENDAR, FOLLOW_UP, with_clocks
from jaxmarkov.data.columns import MISSING_MARKS, RecordTable
from jaxmarkov.data.design import Design
from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.labels import quote, split_list
from jaxmarkov.data.record_options import entries
from jaxmarkov.data.record_sources import read_table
from jaxmarkov.data.records import read_histories
from jaxmarkov.data.times import read_times
from jaxmarkov.errors import InputError, notice

Profile = dict[str, Any]

MAX_PROFILES = 1_000
MAX_DISTINCT_SUBJECTS = 20_000
_READING = ("subject", "time", "wide", "events", "date_order", "cycle")


def _grid(axes: Mapping[str, Any], design: Design) -> list[Profile]:
    values: dict[str, list[Any]] = {}
    for name, given in axes.items():
        design.value(name, (design.typical or {}).get(name), "--profiles")
        listed = split_list(given) if isinstance(given, str) else np.ravel(given or ()).tolist()
        if not (values.setdefault(name, listed or design.choices(name))):
            raise InputError(f'--profiles: "{name}" is continuous. List values, as in {name}=1,2.')
    if prod(len(listed) for listed in values.values()) > MAX_PROFILES:
        raise InputError(f"--profiles makes more than {MAX_PROFILES:,} profiles. Give fewer.")
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def listed_profiles(profiles: Any, design: Design) -> list[Profile]:
    """From a frame or a list of mappings; or a grid, from ``{"age": [50, 60]}`` or ``age=50,60``.

    In a grid, a name alone stands for all its levels.
    """
    if profiles is None:
        return [{}]
    if hasattr(profiles, "columns"):
        found = profiles.to_dict("records")
    elif isinstance(profiles, Mapping):
        found = _grid({name: np.ravel(v).tolist() for name, v in profiles.items()}, design)
    elif all(isinstance(entry, str) for entry in entries(profiles)):
        pairs = [entry.partition("=")[::2] for entry in entries(profiles)]
        if len({name.strip() for name, _ in pairs}) < len(pairs):
            raise InputError("--profiles names a covariate twice. Write it as in age=50,60.")
        found = _grid({name.strip(): values for name, values in pairs}, design)
    else:
        found = [parse_values(profile, "--profiles") for profile in profiles]
    if not 0 < len(found) <= MAX_PROFILES:
        raise InputError(f"--profiles has {len(found):,} profiles. Give 1 to {MAX_PROFILES:,}.")
    if uneven := sorted({name for one in found for name in one.keys() ^ found[0].keys()}):
        raise InputError(f"--profiles: only some profiles give {quote(uneven)}. Give it in all.")
    return [{k: design.value(k, v, "--profiles") for k, v in one.items()} for one in found]


def _first_rows(table: RecordTable, settings: Mapping[str, Any]) -> np.ndarray:
    """Each subject's earliest row. Without a column of subjects, every row is one."""
    subject, time = (str(settings.get(name) or name) for name in ("subject", "time"))
    order = np.arange(len(table.numbers))
    if not table.has(subject):
        return order
    if table.has(time) and settings.get("gaps") not in ("previous", "next"):
        times = read_times(table, table.column(time, "--time"), settings.get("date_order"))
        order = np.argsort(times.values, kind="stable")
    column = table.column(subject, "--subject")
    blank = np.array([not column.text(code) for code in range(len(column.values))])[column.codes]
    if blank.any():
        raise InputError(f'{table.place(int(blank.argmax()))} has no "{subject}". Fill it in.')
    owner = table.read_labels(column)[0]
    return np.asarray(order[np.unique(owner[order], return_index=True)[1]])


def _subjects(
    source: Any, columns: list[str], design: Design, settings: Mapping[str, Any]
) -> tuple[RecordTable, np.ndarray]:
    """The table and its first rows. A clock that the fit made from dates is made again."""
    subject, time = (str(settings.get(name) or name) for name in ("subject", "time"))
    born = settings.get("birth_date")
    columns = [*columns, *filter(None, [born])]
    table = read_table(source, [*columns, subject, time], sheet=None, decimal=None)
    is_made = {AGE: bool(born and table.has(born)), CALENDAR: not table.has(CALENDAR)}
    made = {k: rate for k, rate in design.clocks.items() if k in columns and is_made.get(k)}
    if not made or not (table.has(time) or settings.get("wide") or settings.get("events")):
        return table, _first_rows(table, settings)
    reading: Any = {name: settings.get(name) for name in _READING}
    rows = read_histories(source, reading, columns=columns, with_states=False)
    rows = with_clocks(rows, reading | {"clock": made, "birth_date": born if AGE in made else None})
    return rows.table, rows.row[rows.first]


def _values(table: RecordTable, name: str, design: Design, rows: np.ndarray) -> list[Any]:
    """None where a subject has no value."""
    if not table.has(name):
        raise InputError(
            f'{table.source} has no column "{name}", which the model needs. Add it, or give one '
            "value for everyone in the profile."
        )
    column, values = table.column(name, "--population"), list[Any]()
    if design.levels[name] is None:
        values = [None if np.isnan(v) else v for v in table.read_numbers(column)[rows].tolist()]
    else:
        blank = MISSING_MARKS - {level.casefold() for level in design.levels[name]}
        texts = map(column.text, column.codes[rows])
        values = [None if text.casefold() in blank else text for text in texts]
    known = {value: design.value(name, value, table.source) for value in set(values) - {None}}
    return [known.get(value) for value in values]


def population_of(
    source: Any, design: Design, settings: Mapping[str, Any], fixed: Profile
) -> list[tuple[Profile, float]]:
    """The distinct covariates at the subjects' first rows, commonest first, with their shares."""
    names = [name for name in design.variables if name not in (*fixed, FOLLOW_UP)]
    if source is None or not names:
        if source is not None:
            notice(
                "No covariate is left for the subjects to differ in, so --population has no effect."
            )
        return [({}, 1.0)]
    weight = settings.get("weights") or settings.get("survey_weights")
    table, rows = _subjects(source, [*names, *filter(None, [weight])], design, settings)
    columns = [_values(table, name, design, rows) for name in names]
    lacking = np.array([[value is None for value in column] for column in columns])
    if lacking.any() and not settings.get("drop_incomplete"):
        which, row = np.argwhere(lacking)[0]
        raise InputError(
            f'{table.place(int(rows[row]))} has no value for "{names[which]}". Fill it in, or fix '
            "it with --profile."
        )
    if count := int(lacking.any(0).sum()):
        notice(f"{count:,} subject(s) of the population lack a covariate, and were left out.")
    weights = np.ones(len(rows))
    if weight and table.has(weight):
        weights = table.read_numbers(table.column(weight, "--weights"))[rows]
    weights = np.where(lacking.any(0), 0, weights)
    if not ((weights >= 0).all() and weights.sum() > 0):
        raise InputError(f"{table.source} has no subjects, or lacks a weight. Complete it.")
    shares: dict[tuple[Any, ...], float] = {}
    for share, *values in zip(weights / weights.sum(), *columns, strict=True):
        shares[tuple(values)] = shares.get(tuple(values), 0) + share
    if len(shares) > MAX_DISTINCT_SUBJECTS:
        raise InputError(
            f"{table.source} has {len(shares):,} distinct subjects, over the limit of "
            f"{MAX_DISTINCT_SUBJECTS:,}. Give a random sample, or round the covariates."
        )
    for text in table.notices:
        notice(text)
    ranked = sorted(shares.items(), key=lambda pair: -pair[1])
    return [(dict(zip(names, values, strict=True)), share) for values, share in ranked if share]
