"""When, and with what covariates, simulated subjects are seen."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.formulas.design import STATE_TIME, formula_variables
from jaxmarkov.messages import counted
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.notation.labels import fold, split_list
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.options.value_types import Length, Texts
from jaxmarkov.reading.files.frames import is_frame
from jaxmarkov.reading.files.table_sources import MAX_ROWS, as_pandas
from jaxmarkov.reading.records.clocks import clock_rates, with_clocks
from jaxmarkov.reading.records.covariates import Covariates, filled_in, read_covariates
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.read_histories import read_histories
from jaxmarkov.reading.records.state_time import with_state_time

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rows in order, with their covariates and, if they came from a frame, that frame."""

    rows: Histories
    covariates: Covariates
    variables: dict[str, tuple[np.ndarray, Any]]
    given: Any

    def with_chance_visits(
        self, rate: float, rng: np.random.Generator
    ) -> tuple[Schedule, np.ndarray]:
        """With a row added in each other cycle at this rate, and the row that each follows."""
        rows = self.rows
        row = np.flatnonzero(~rows.last)
        parts, now = [(np.arange(len(rows)), rows.time)], rows.time[row]
        if rate * (rows.time[row + 1] - now).sum() > MAX_ROWS:
            raise InputError(f"That is over the limit of {MAX_ROWS:,} visits. Give fewer subjects.")
        while rate and len(row):
            now = now + rng.geometric(rate, len(row))
            row, now = (part[now < rows.time[row + 1]] for part in (row, now))
            parts.append((row, now))
        source, time = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((time, source))
        source, since = source[order], (time - rows.time[source])[order]
        longer = replace(rows.take(source), time=rows.time[source] + since)
        covariates = self.covariates.later(self.covariates.pattern[source], since)
        return replace(self, rows=longer, covariates=covariates), source

    def frame(self, row: np.ndarray, time: np.ndarray, **columns: Any) -> pd.DataFrame:
        """Records at some of the rows, with their subjects and covariates."""
        import pandas as pd

        source, ids, since = self.rows.row[row], self.rows.ids, time - self.rows.time[row]
        frame = pd.DataFrame(
            {
                "subject": ids.values[ids.codes[source]],
                "time": self.rows.given_time[row] + since,
                **columns,
            }
        )
        for name, (values, levels) in self.variables.items():
            column = values[source] + self.rows.clocks.get(name, 0) * since
            if fold(name) != "time":
                frame[name] = (
                    column if levels is None else np.array(levels, object)[column.astype(int)]
                )
        for name in () if self.given is None else self.given.columns:
            if fold(str(name)) not in ("subject", "time") and name not in (
                *columns,
                *self.rows.clocks,
            ):
                column = self.given[name].iloc[self.rows.table.numbers[source] - 1].array
                frame[name] = frame[name] if name in frame and column.isna().any() else column
        return frame


def _times(visits: object) -> np.ndarray:
    """Whole cycles, from a list or from text such as ``0,12,24`` or ``0:120:12``."""
    try:
        if isinstance(visits, str) and ":" in visits:
            start, stop, step = map(int, [*visits.split(":"), "1"][:3])
            visits = range(start, stop + 1, step)
        times = np.array([float(time) for time in split_list(visits)])
    except (TypeError, ValueError):
        times = np.zeros(0)
    if len(times) < 2 or (times != times.round()).any():
        raise InputError(
            f"--visits is {visits}. Give two or more whole cycles, as in 0,12,24 or 0:120:12, or "
            "a table with the columns subject and time."
        )
    return np.unique(times).astype(int)


def is_table(visits: object) -> bool:
    """Whether the visits are a table or its path, and not a list of times."""
    if isinstance(visits, str):
        return any(mark.isalpha() for mark in visits)
    return isinstance(visits, os.PathLike | Mapping) or is_frame(visits)


def read_schedule(
    visits: object,
    subjects: int | None,
    profile: Mapping[str, Any],
    formula: str,
    model: Model | None,
    clock: Texts | Mapping[str, Length] | None = None,
    groups: str | None = None,
    so_far: str | None = None,
) -> Schedule:
    """A table of subjects, times in cycles and covariates; or one list of times for everyone.

    ``so_far`` is the column from which the fit took the time already spent in a first state.
    """
    if not is_table(visits):
        if groups is not None:
            raise InputError(
                f'The random effect is by "{groups}". Give --visits a table with that column.'
            )
        times, count = (
            _times(visits),
            whole_option("--subjects", 1000 if subjects is None else subjects, 1),
        )
        if count * len(times) > MAX_ROWS:
            raise InputError(f"That is over the limit of {MAX_ROWS:,} rows. Give fewer --subjects.")
        numbers = np.arange(1, count + 1)
        visits = {**profile, "subject": numbers.repeat(len(times)), "time": np.tile(times, count)}
    elif subjects is not None:
        raise InputError("The table of visits already names the subjects. Drop --subjects.")
    given = None if isinstance(visits, str | os.PathLike) else as_pandas(visits)
    design, timescale = (None, None) if model is None else (model.design, model.timescale)
    clocks = RecordOptions(
        clock=design.clocks if design else clock, cut_clock=timescale.clock if timescale else None
    )
    columns = [
        *(design.variables if design else formula_variables(formula) if formula else ()),
        *clock_rates(clocks),
        *filter(None, [groups, so_far]),
    ]
    kept: dict[str, tuple[np.ndarray, Any]] = {}
    rows = read_histories(visits, RecordOptions(), columns=columns, with_states=False)
    rows = with_state_time(rows, replace(clocks, covariates=formula), design)
    if so_far is not None and rows.so_far is not None and rows.table.has(so_far):
        if so_far != STATE_TIME and rows.table.has(STATE_TIME):
            raise InputError(
                f'{rows.table.source} has both "{so_far}" and "{STATE_TIME}", and each gives the '
                "time already spent in a state. Keep one of them."
            )
        notice(f'"{so_far}" was read as the time already spent in the first state, in cycles.')
        rows = with_state_time(rows, replace(clocks, time_so_far=so_far), design)
        assert rows.so_far is not None
        kept = {so_far: (rows.so_far, None)}
    elif rows.so_far is not None and rows.table.has(STATE_TIME):
        # At a first row, the cycle of the stay may be given as in a profile.
        rows = with_state_time(rows, replace(clocks, time_so_far=STATE_TIME), design)
        assert rows.so_far is not None
        rows = replace(rows, so_far=np.maximum(rows.so_far - 1, 0))
        given = None if given is None else given.drop(columns=STATE_TIME, errors="ignore")
    if not rows.dated and (fractional := int((rows.moment % 1 > 1e-9).sum())):
        notice(
            f"Records are simulated in whole cycles, so {counted(fractional, 'time', 'were')} "
            "rounded, and a subject's visits in one cycle became one."
        )
    rows = with_clocks(rows, clocks, timescale)
    rows = rows.take(rows.first | (np.diff(rows.time, prepend=0) > 0))
    background = design.background if design else None
    rows, variables = filled_in(
        rows, formula, drop_incomplete=False, design=design, background=background
    )
    covariates = read_covariates(rows, formula, variables, design)
    if rows.so_far is not None:
        del variables[STATE_TIME]
    if groups is not None:
        variables = {
            groups: rows.table.read_labels(rows.table.column(groups, "--random-by")),
            **variables,
        }
    return Schedule(rows, covariates, variables | kept, given)
