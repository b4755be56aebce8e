"""For whom a measure is wanted: a list or grid of profiles, or a population of subjects."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from jaxmarkov.data.clocks import FOLLOW_UP
from jaxmarkov.data.columns import RecordTable
from jaxmarkov.data.design import Design
from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.labels import split_list
from jaxmarkov.data.record_options import entries
from jaxmarkov.data.record_sources import read_table
from jaxmarkov.data.times import read_times
from jaxmarkov.errors import InputError, notice

Profile = dict[str, Any]

MAX_PROFILES = 1_000
MAX_DISTINCT_SUBJECTS = 20_000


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
    return [{k: design.value(k, v, "--profiles") for k, v in one.items()} for one in found]


def _first_rows(table: RecordTable, settings: Mapping[str, Any]) -> np.ndarray:
    """Each subject's earliest row. Without a column of subjects, every row is one."""
    subject, time = (str(settings.get(name) or name) for name in ("subject", "time"))
    order = np.arange(len(table.numbers))
    if not table.has(subject):
        return order
    if table.has(time):
        times = read_times(table, table.column(time, "--time"), settings.get("date_order"))
        order = np.argsort(times.values, kind="stable")
    column = table.column(subject, "--subject")
    blank = np.array([not column.text(code) for code in range(len(column.values))])[column.codes]
    if blank.any():
        raise InputError(f'{table.place(int(blank.argmax()))} has no "{subject}". Fill it in.')
    owner = table.read_labels(column)[0]
    return np.asarray(order[np.unique(owner[order], return_index=True)[1]])


def _values(table: RecordTable, name: str, design: Design, rows: np.ndarray) -> list[Any]:
    column, values = table.column(name, "--population"), list[Any]()
    if design.levels[name] is None:
        values = [None if np.isnan(v) else v for v in table.read_numbers(column)[rows].tolist()]
    else:
        values = [column.text(code) or None for code in column.codes[rows]]
    if None in values:
        place = table.place(int(rows[values.index(None)]))
        raise InputError(
            f'{place} has no value for "{name}". Fill it in, or fix it with --profile.'
        )
    known = {value: design.value(name, value, table.source) for value in set(values)}
    return [known[value] for value in values]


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
    keys = [str(settings.get(name) or name) for name in ("subject", "time")]
    table = read_table(source, [*names, *keys, *filter(None, [weight])], sheet=None, decimal=None)
    rows = _first_rows(table, settings)
    weights = np.ones(len(rows))
    if weight and table.has(weight):
        weights = table.read_numbers(table.column(weight, "--weights"))[rows]
    if not ((weights >= 0).all() and weights.sum() > 0):
        raise InputError(f"{table.source} has no subjects, or lacks a weight. Complete it.")
    shares: dict[tuple[Any, ...], float] = {}
    columns = (_values(table, name, design, rows) for name in names)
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
