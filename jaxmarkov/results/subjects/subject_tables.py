"""The tables with a row for each visit or subject, laid out to join back to the user's file."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.fitting.estimate import normal_quantile
from jaxmarkov.maths.kernels.logs import log_sum
from jaxmarkov.notation.labels import fold
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.results.subjects.decoding import Subjects

if TYPE_CHECKING:
    import pandas as pd


def visit_table(
    subjects: Subjects,
    ahead: list[int],
    columns: dict[str, np.ndarray],
    options: RecordOptions | None,
) -> pd.DataFrame:
    """``columns`` hold the visits' values, and then each subject's for each forecast in turn.

    Given the ``options`` of the reading, the table ends with each visit's ``row`` in the source
    and the cells that were read from it.
    """
    import pandas as pd

    rows, table = subjects.cohort.histories, subjects.cohort.histories.table
    source = np.r_[: len(rows), np.tile(subjects.last_rows, len(ahead))]
    later = np.r_[0 * rows.time, np.repeat(np.array(ahead, int), len(subjects.last_rows))]
    is_read = (np.arange(len(source)) < len(rows)) & ~np.isnan(rows.moment[source])
    kind = np.where(np.arange(len(source)) < len(rows), "end", "forecast")
    frame = pd.DataFrame(
        {
            "subject": subjects.labels[rows.owner[source]],
            "time": (rows.given_time[source] + later).round(4),
            "kind": np.where(is_read, "visit", kind),
            **columns,
        }
    )
    order = np.argsort(rows.owner[source], kind="stable")
    if options is None:
        return frame.iloc[order].reset_index(drop=True)
    spec, place = subjects.model.observation, rows.row[source]
    names = [str(options.time), str(options.state)]
    names += [column.column for column in spec.sources] if spec else []
    cells = {rows.ids.name: frame["subject"]} if rows.ids.name != "subject" else {}
    for column in (
        column for column in table.columns.values() if fold(column.name) in map(fold, names)
    ):
        cells[column.name] = pd.Series(column.values[column.codes[place]]).where(is_read)
    frame["row"] = pd.Series(table.numbers[place], dtype="Int64").where(is_read)
    for name, values in cells.items():
        frame[f"given_{name}" if name in frame else name] = values
    return frame.iloc[order].reset_index(drop=True)


def decoded_table(
    subjects: Subjects, ahead: list[int], options: RecordOptions | None
) -> pd.DataFrame:
    """A row for each visit, and for each of the cycles ``ahead`` of a subject's last."""
    decoded, model = subjects.decoded, subjects.model
    later = [
        subjects.forecast(subjects.point, subjects.last_rows, decoded.origins, n) for n in ahead
    ]
    joint = np.concatenate([decoded.smoothed, *later])
    shares = subjects.by_state(joint)
    likeliest = np.r_[decoded.path, shares[len(decoded.path) :].argmax(1)]
    columns = {"most_likely": np.array(model.states, object)[likeliest]}
    columns |= {f"p_{name}": column for name, column in zip(model.states, shares.T, strict=True)}
    if model.classes > 1:
        by_class = joint.reshape(len(joint), model.classes, -1).sum(2)
        columns |= {f"class_{k + 1}": column for k, column in enumerate(by_class.T)}
    return visit_table(subjects, ahead, columns, options)


def effect_table(subjects: Subjects, level: float) -> pd.DataFrame:
    """The posterior mean and deviation of each random effect, with normal limits."""
    import pandas as pd

    if (effect := subjects.model.random) is None:
        raise InputError("The model has no random effect to predict. Fit with --random.")
    with np.errstate(all="ignore"):
        logs = subjects.mixed.node_logs(subjects.point[:, None])[:, 0]
    shares = np.exp(logs - log_sum(logs, 1)[:, None])
    values = effect.rule.nodes * subjects.point[effect.entry] * effect.unit
    mean = shares @ values
    sd = np.sqrt((shares * (values - mean[:, None]) ** 2).sum(1))
    owners = subjects.labels
    if effect.by is not None and (groups := subjects.mixed.groups) is not None:
        rows, members = subjects.cohort.histories, np.unique(groups.owner, return_index=True)[1]
        column = rows.table.column(effect.by, "--random-by")
        owners = column.values[column.codes[rows.row[rows.first][members]]]
    half = normal_quantile(level) * sd
    frame = pd.DataFrame({"effect": mean, "sd": sd, "lower": mean - half, "upper": mean + half})
    frame.insert(0, effect.by or "subject", owners, allow_duplicates=True)
    return frame
