"""The subjects of a file, over whose covariates a figure is averaged."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.design import STATE_TIME, Design
from jaxmarkov.maths.kernels.pooling import pooled, ranked
from jaxmarkov.messages import counted
from jaxmarkov.model.timescale import AGE, CALENDAR, FOLLOW_UP
from jaxmarkov.notation.labels import find_state
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.files.columns import MISSING_MARKS, RecordTable
from jaxmarkov.reading.files.table_sources import read_table
from jaxmarkov.reading.records.clocks import with_clocks
from jaxmarkov.reading.records.read_histories import read_histories
from jaxmarkov.reading.records.times import read_times
from jaxmarkov.reading.records.trial_layouts import START_STOP, is_start_stop

MAX_DISTINCT_SUBJECTS = 100_000
_READING = ("subject", "time", "wide", "events", "event_type", "date_order", "cycle")
_START = START_STOP[2]
_LIKE_A_WEIGHT = re.compile(r"weight|wgt|(^|[^a-z])[a-z]?wt|wt$", re.IGNORECASE)


class Population(NamedTuple):
    """The distinct covariates at some subjects' first rows.

    Attributes:
        values: For each covariate, its number or its level in each distinct set.
        shares: Each set's share of the subjects.
        subjects: How many those are, or 0 for a single profile.
        weights: The column that weighted them, if any.
        sizes: How many subjects each set has.
    """

    values: dict[str, np.ndarray]
    shares: np.ndarray
    subjects: int = 0
    weights: str | None = None
    sizes: np.ndarray = np.zeros(1, int)

    def take(self, chosen: np.ndarray) -> "Population":
        """The subjects of some sets."""
        values = {name: column[chosen] for name, column in self.values.items()}
        shares, sizes = self.shares[chosen], self.sizes[chosen]
        return Population(values, shares / shares.sum(), int(sizes.sum()), self.weights, sizes)

    @property
    def description(self) -> str:
        how = "unweighted" if self.weights is None else f'weighted by "{self.weights}"'
        return f"{self.subjects:,} subjects, {how}"


ONE_SUBJECT = Population({}, np.ones(1))


def _first_rows(table: RecordTable, options: RecordOptions) -> np.ndarray:
    """Each subject's earliest row. Without a column of subjects, every row is one."""
    subject, time = str(options.subject), str(options.time)
    time = _START if is_start_stop(table, options.state) else time
    order = np.arange(len(table.numbers))
    if not table.has(subject):
        return order
    if table.has(time) and options.gaps not in ("previous", "next"):
        times = read_times(table, table.column(time, "--time"), options.date_order)
        order = np.argsort(times.values, kind="stable")
    column = table.column(subject, "--subject")
    blank = np.array([not column.text(code) for code in range(len(column.values))])[column.codes]
    if blank.any():
        raise InputError(f'{table.place(int(blank.argmax()))} has no "{subject}". Fill it in.')
    owner = table.read_labels(column)[0]
    return np.asarray(order[np.unique(owner[order], return_index=True)[1]])


def _subjects(
    source: object, columns: list[str], clocks: Mapping[str, float], options: RecordOptions
) -> tuple[RecordTable, np.ndarray]:
    """The table and its first rows. A clock that the fit made from dates is made again."""
    subject, time = str(options.subject), str(options.time)
    born = options.birth_date
    columns = [*columns, *filter(None, [born])]
    table = read_table(source, [*columns, subject, time, _START], sheet=None, decimal=None)
    is_made = {AGE: bool(born and table.has(born)), CALENDAR: not table.has(CALENDAR)}
    made = {k: rate for k, rate in clocks.items() if k in columns and is_made.get(k)}
    if not made or not (table.has(time) or options.wide or options.events):
        return table, _first_rows(table, options)
    reading = RecordOptions.restored({k: v for k, v in options.given.items() if k in _READING})
    rows = read_histories(source, reading, columns=columns, with_states=False)
    rows = with_clocks(rows, replace(reading, clock=made, birth_date=born if AGE in made else None))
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


def _weights(
    table: RecordTable,
    rows: np.ndarray,
    named: str | None,
    fitted: str | None,
    used: Collection[str],
) -> tuple[np.ndarray, str | None]:
    """From the column that was named, or else the fit's. A likely other gets a notice."""
    name = named or (fitted if fitted and table.has(fitted) else None)
    if name is not None:
        weights = table.read_numbers(table.column(name, "--population-weights"))[rows]
        for row in rows[~(weights >= 0)][:1]:
            raise InputError(f'{table.place(int(row))} needs a "{name}" of 0 or more. Correct it.')
        return weights, name
    others = [
        heading
        for heading in table.heading
        if _LIKE_A_WEIGHT.search(heading) and heading not in used
    ]
    causes = [f'it has a column "{others[0]}"'] if others else []
    causes += [f'the fit was weighted by "{fitted}"'] if fitted else []
    if causes:
        notice(
            f"The mean over {table.source} is unweighted, although {' and '.join(causes)}. Name "
            "any weights with --population-weights, or with population_weights in a plan."
        )
    return np.ones(len(rows)), None


def _of_group(table: RecordTable, rows: np.ndarray, options: RecordOptions) -> np.ndarray:
    """A fit to one group of ``by`` is averaged over that group's own subjects."""
    name, level = options.by, options.by_level
    if name is None:
        return rows
    if level is None or not table.has(name):
        notice(
            f'This fit is for one value of "{name}", but is averaged over every subject of '
            f"{table.source}. Give a file of that group alone, or one with that column."
        )
        return rows
    codes, labels = table.read_labels(table.column(name, "--by"))
    if (place := find_state(level, labels)) is None or not (codes[rows] == place).any():
        raise InputError(f"{table.source} has no subject with {name}={level}. Add some.")
    return np.asarray(rows[codes[rows] == place])


def _complete(
    table: RecordTable, rows: np.ndarray, columns: dict[str, list[Any]], *, may_drop: bool
) -> np.ndarray:
    lacking = np.array([[value is None for value in column] for column in columns.values()])
    if lacking.any() and not may_drop:
        which, row = np.argwhere(lacking)[0]
        raise InputError(
            f'{table.place(int(rows[row]))} has no value for "{list(columns)[which]}". Fill it in, '
            "or fix it with --profile."
        )
    if count := int(lacking.any(0).sum()):
        notice(
            f"For lack of a covariate, {counted(count, 'subject', 'were')} left out of the "
            "population."
        )
    return np.asarray(~lacking.any(0))


def population_of(
    source: object,
    designs: Sequence[Design],
    options: RecordOptions,
    fixed: Collection[str],
    weights: str | None = None,
) -> Population:
    """With every covariate of some models that is not ``fixed``, read as their records were."""
    needed = {name: design for design in designs for name in design.variables if name not in fixed}
    needed.pop(FOLLOW_UP, None)
    if any(design.has_state_time for design in designs):
        needed.pop(STATE_TIME, None)
    if source is None and weights is not None:
        notice("--population-weights has no effect without a --population.")
    if source is not None and not needed:
        notice("No covariate is left for the subjects to differ in, so --population has no effect.")
    if source is None or not needed:
        return ONE_SUBJECT
    fitted = options.weights or options.survey_weights
    clocks = {name: rate for design in designs for name, rate in design.clocks.items()}
    wanted = [*needed, *filter(None, [weights or fitted, options.by])]
    table, rows = _subjects(source, wanted, clocks, options)
    rows = _of_group(table, rows, options)
    is_timed = any(design.has_state_time for design in designs)
    for name in filter(None, (options.time_so_far, STATE_TIME) if is_timed else ()):
        if name in table.heading:
            notice(
                f'"{name}" in {table.source} is not used: a population\'s subjects share the '
                f"profile's {STATE_TIME}, which is 1 by default. A prognosis uses each one's own."
            )
    columns = {name: _values(table, name, design, rows) for name, design in needed.items()}
    counts, column = _weights(table, rows, weights, fitted, needed)
    is_kept = _complete(table, rows, columns, may_drop=options.drop_incomplete)
    if not (is_kept := is_kept & (counts > 0)).any():
        raise InputError(f"{table.source} has no subjects, or none with a weight. Complete it.")
    values = {
        name: np.array(np.array(column_values, object)[is_kept].tolist())
        for name, column_values in columns.items()
    }
    # In the order of the clocks, neighbouring members die out together.
    example, which = pooled(
        *(ranked(values[k]) for k in sorted(values, key=clocks.__contains__)[::-1])
    )
    if len(example) > MAX_DISTINCT_SUBJECTS:
        raise InputError(
            f"{table.source} has {len(example):,} distinct subjects, over the limit of "
            f"{MAX_DISTINCT_SUBJECTS:,}. Give a random sample, or round the covariates."
        )
    for text in table.notices:
        notice(text)
    shares = np.bincount(which, counts[is_kept]) / counts[is_kept].sum()
    distinct = {name: column_values[example] for name, column_values in values.items()}
    return Population(distinct, shares, int(is_kept.sum()), column, np.bincount(which))
