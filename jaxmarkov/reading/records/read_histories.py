"""From any source of subject records to sorted histories, before a model is known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.messages import as_flag, counted
from jaxmarkov.notation.cycles import steps_in_a_cycle
from jaxmarkov.notation.labels import as_label, fold, split_list
from jaxmarkov.notation.numbers import parse_number
from jaxmarkov.notation.periods import DAYS_IN
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.files.columns import Column, RecordTable
from jaxmarkov.reading.files.table_sources import read_table
from jaxmarkov.reading.records.cleaning import with_events_after_entry, with_events_apart
from jaxmarkov.reading.records.gaps import check_not_gaps, from_gaps
from jaxmarkov.reading.records.groups import subject_numbers
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.layouts import Events, Waves
from jaxmarkov.reading.records.record_states import read_states
from jaxmarkov.reading.records.times import (
    Times,
    cycle_length,
    read_times,
    whole_cycles,
)
from jaxmarkov.reading.records.trial_layouts import EventRows, StartStop, is_start_stop

_NO_SUBJECT = np.array(["NA", "NaN", "nan"], object)
_TOTALS = frozenset({"total", "totals", "sum", "grand total"})


SCALED_WEIGHTS = (
    "Survey weights were scaled to a mean of 1. Standard errors and the bootstrap allow for them, "
    "but likelihood-ratio tests, AIC and BIC do not."
)


def read_histories(
    source: object,
    options: RecordOptions,
    *,
    declared: tuple[str, ...] = (),
    columns: Sequence[str] = (),
    with_states: bool | None = True,
    substeps: int | None = None,
) -> Histories:
    """Read, code and sort the rows. ``columns`` names the others that the model uses.

    ``with_states`` is None where the state column is optional, and False where it is ignored.
    ``substeps`` are those of a fitted model of rates. For a new one they follow from the gaps.
    """
    subject, time, state = str(options.subject), str(options.time), str(options.state)
    layout, survey = _layout(options), options.survey_weights
    if (weights := options.weights or survey) != (survey or weights):
        raise InputError("--weights and --survey-weights are alternatives. Give one of them.")
    missing = [as_label(label) for label in split_list(options.missing or ())]

    def read(own: Sequence[str]) -> RecordTable:
        wanted = [subject, *own, *columns, weights or subject]
        return read_table(
            source, wanted, sheet=options.sheet, decimal=options.decimal, missing=missing
        )

    table, moves = read(layout.columns if layout else (time, state)), tuple[tuple[str, str], ...]()
    if layout is None and with_states and is_start_stop(table, state):
        layout = StartStop(subject)
        table = read(layout.columns)
    has_one_row = isinstance(layout, Waves | Events)
    if has_one_row and not options.is_given("subject") and not table.has(subject):
        numbered = Column(subject, np.arange(len(table.numbers)), table.numbers)
        heading = (*table.heading, subject)
        table = replace(table, heading=heading, columns={**table.columns, subject: numbered})
    table, left_out = _without_margins(table, table.column(subject, "--subject"))
    if layout is not None:
        if has_one_row:
            _refuse_repeated_subjects(table, table.column(subject, "--subject"))
        if isinstance(layout, StartStop):
            moves = layout.moves(table, declared)
        table, times, states = layout.lengthen(table, options.date_order)
    else:
        times = read_times(table, table.column(time, "--time"), options.date_order)
        states = Column(state, np.zeros(len(table.numbers), int), np.array([""], object))
        if with_states or (with_states is None and (options.is_given("state") or table.has(state))):
            states = table.column(state, "--state")
    ids, coded = table.column(subject, "--subject"), read_states(table, states, declared, options)
    size, flag = len(table.numbers), "--survey-weights" if survey else "--weights"
    histories = Histories(
        table=table,
        ids=ids,
        row=np.arange(size),
        subject=subject_numbers(ids),
        moment=times.values,
        time=np.zeros(size, np.int64),
        weight=table.read_numbers(table.column(weights, flag)) if weights else np.ones(size),
        left_out=left_out,
        listed_moves=moves,
        **coded._asdict(),
    )
    histories = _timed(histories, times, None if layout else time, options, substeps)
    if options.keep_events:
        spaced = with_events_apart(histories)
        if np.array_equal(spaced.steps, histories.steps):
            table.notices.append("--keep-events has no effect, because no events share a cycle.")
        histories = spaced
    elif (options.events is not None or moves) and options.same_cycle != "refuse":
        histories = with_events_after_entry(histories)
    histories = _with_wave_weights(histories, options) if survey else histories
    histories = _with_subject_weights(histories, bool(survey)) if weights else histories
    return histories if histories.ordered else _in_order_of_passage(histories)


def _layout(options: RecordOptions) -> Waves | Events | EventRows | StartStop | None:
    wide, events = options.wide, options.events
    if wide is not None and events is not None:
        raise InputError("--wide and --events describe different tables. Give one of them.")
    if wide is not None:
        return Waves.parse(wide)
    if events is not None and options.event_type is not None:
        return EventRows.parse(events, options.event_type, options.subject, options.time)
    return None if events is None else Events.parse(events)


def _without_margins(
    table: RecordTable, ids: Column
) -> tuple[RecordTable, tuple[tuple[str, np.ndarray], ...]]:
    """Leave out totals, notes and repeated headings. Any other row needs a subject."""
    nameless, extra = ids.blank(), np.zeros(len(table.numbers), bool)
    others = [column for column in table.columns.values() if column is not ids]
    if ids.is_text:
        unnamed = np.isin(ids.values, _NO_SUBJECT)
        if unnamed.any() and all(text.strip().isdecimal() for text in ids.values[~unnamed][:100]):
            nameless = nameless | unnamed[ids.codes]
        words = _TOTALS | {fold(ids.name)}
        extra = np.array([text.strip(" :").lower() in words for text in ids.values])[ids.codes]
    # A note under the table fills only its first cell.
    if others and (ids.is_text or nameless.any()):
        filled = sum((~column.blank()).astype(int) for column in others) + ~nameless
        trailing = np.logical_and.accumulate(((filled <= 1) | extra)[::-1])[::-1]
        extra |= (trailing & (len(others) > 1)) | (filled == 0)
    # Units under the heading have no subject and no number.
    cells = "".join(column.text(column.codes[0]) for column in others)
    extra[0] |= (nameless[0] or ids.text(ids.codes[0]) == "-") and not any(map(str.isdigit, cells))
    for row in np.flatnonzero(nameless & ~extra)[:1]:
        raise InputError(
            f'{table.place(row)} has nothing in column "{ids.name}". Give every row its subject, '
            "or remove the row."
        )
    if not extra.any() or extra.all():
        return table, ()
    return table.take(~extra), (("are totals, notes or headings", table.numbers[extra]),)


def _refuse_repeated_subjects(table: RecordTable, ids: Column) -> None:
    numbers = subject_numbers(ids)
    for row in np.flatnonzero(np.bincount(numbers)[numbers] > 1)[-1:]:
        raise InputError(
            f"{table.place(row)}: subject {ids.text(ids.codes[row])} has an earlier row too, but "
            "--wide and --events need one row for each subject. Keep one, or name the column that "
            "tells them apart with --event-type."
        )


def _timed(
    histories: Histories,
    times: Times,
    column: str | None,
    options: RecordOptions,
    substeps: int | None,
) -> Histories:
    """Sort the rows and count their cycles. A row for each subject has no time ``column``."""
    gaps = options.gaps
    if gaps in ("previous", "next"):
        if times.are_dates:
            raise InputError(f"--gaps {gaps} needs lengths of time, and these are dates. Drop it.")
        histories = from_gaps(histories, gaps)
    if not len(histories):
        raise InputError(f"{histories.table.source}: every column named in --wide is blank.")
    histories = _sorted(histories.without(np.isnan(histories.moment), "have no time"))
    histories = _in_cycles(histories, times, options, substeps)
    if gaps is None and column and not times.are_dates:
        check_not_gaps(histories, column)
    return histories


def _sorted(histories: Histories) -> Histories:
    rise, later = np.diff(histories.subject), np.diff(histories.moment) >= 0
    if ((rise > 0) | ((rise == 0) & later)).all():
        return histories
    return histories.take(np.lexsort((histories.moment, histories.subject)))


def _in_cycles(
    histories: Histories, times: Times, options: RecordOptions, substeps: int | None
) -> Histories:
    length, has_unit = cycle_length(options.cycle)
    moment, days = histories.moment, length if has_unit or times.are_dates else None
    days = days or (length * DAYS_IN[times.unit] if times.unit else None)
    if times.are_dates:
        moment = moment - moment[histories.first][histories.owner]
        if length % 7 == 0:
            moment = moment * (7 / times.week)
        if times.unit and not has_unit and length < 0.9 * DAYS_IN[times.unit]:
            cycle = "1w" if times.unit == "weeks" else f"{DAYS_IN[times.unit] / 30.4375:.0f}m"
            raise InputError(
                f"{histories.table.source}: the times look like calendar {times.unit}. Give "
                f"--cycle {cycle}, or another length with its unit. If they are plain numbers, "
                "subtract the smallest from all."
            )
        if not has_unit:
            histories.notices.append(
                f"Times are dates, and a cycle is {counted(length, 'day')}. --cycle 1m makes it a "
                "month."
            )
    elif has_unit and times.unit:
        length /= DAYS_IN[times.unit]
    elif has_unit:
        histories.notices.append("--cycle has a unit, so the time column was taken to count days.")
    time = whole_cycles(moment, length, histories.table)
    histories = replace(histories, time=time, dated=times.are_dates, cycle_days=days, cycle=length)
    if options.rates:
        cycles = moment / length
        substeps = substeps or steps_in_a_cycle(cycles, np.diff(cycles)[~histories.first[1:]])
        steps = np.round(cycles * substeps).astype(np.int64)
        return replace(histories, substeps=substeps, step=steps).at_steps(steps)
    if options.cycle is None and not times.are_dates and (time != moment).any():
        histories.notices.append(
            "Times were rounded to whole cycles of length 1. For a finer step, give a --cycle "
            "such as 1/12."
        )
    return histories


def _with_wave_weights(histories: Histories, options: RecordOptions) -> Histories:
    """Where a subject's survey weights differ, the first positive one stands for the subject."""
    given, starts = histories.weight, np.flatnonzero(histories.first)
    differs = given < np.fmax.reduceat(given, starts)[histories.owner]
    if not differs.any() or (given < 0).any():
        return histories
    unseen = ("substates", "random", "visit_process", "replicate_weights")
    if others := [name for name in unseen if getattr(options, name)] + ["classes"] * (
        options.classes > 1
    ):
        raise InputError(
            f"{histories.place(int(differs.argmax()))} has survey weights that change by wave, and "
            f"{as_flag(others[0])} needs one for each subject. Give the subject's weight in every "
            "row."
        )
    source = histories.latest(~np.isnan(given))
    for row in np.flatnonzero(source < 0)[:1]:
        raise InputError(f"{histories.place(row)} has no weight at its first wave. Give one, or 0.")
    given = given[source]
    first = np.minimum.reduceat(np.where(given > 0, np.arange(len(given)), len(given)), starts)
    weight = np.append(given, 0)[first][histories.owner]
    factors = np.ones(len(histories.table.numbers))
    factors[histories.row] = given / np.where(weight > 0, weight, 1)
    histories.notices.append(
        "The survey weights change by wave, so each move has the weight of the row that it starts "
        "from. Starting states, prevalence and the checks use each subject's first weight."
    )
    return replace(histories, weight=weight, wave_factors=factors)


def _with_subject_weights(histories: Histories, surveyed: bool) -> Histories:
    """One weight for each subject, from whichever of its rows give it."""
    given, starts = histories.weight, np.flatnonzero(histories.first)
    weight = np.fmax.reduceat(given, starts)[histories.owner]
    for row in np.flatnonzero(~(weight >= 0) | (given < weight))[:1]:
        raise InputError(
            f"{histories.place(row)} has a weight that is missing, negative or differs between "
            "rows. Give each subject one weight, 0 or more."
        )
    histories = replace(histories, weight=weight, surveyed=surveyed)
    histories = histories.without(weight == 0, "have weight 0")
    histories.notices.append(
        SCALED_WEIGHTS
        if surveyed
        else "Weights count identical subjects, in standard errors, the bootstrap and BIC too. "
        "For sampling weights, use --survey-weights."
    )
    unit = float(histories.subject_weights.mean()) if surveyed else 1.0
    return replace(histories, weight=histories.weight / unit, weight_unit=unit)


def _in_order_of_passage(histories: Histories) -> Histories:
    """Order any numbers first, then words by how late in a history they come."""
    size, starts = len(histories.labels), np.flatnonzero(histories.first)
    place = np.arange(len(histories)) - starts[histories.owner]
    share = place / np.maximum(np.diff(starts, append=len(histories)) - 1, 1)[histories.owner]
    rows = np.bincount(histories.state, minlength=size)[:size]
    lateness = np.bincount(histories.state, share, size)[:size] / np.maximum(rows, 1)
    values = [parse_number(label) for label in histories.labels]
    keys = [(v is None, lateness[i].round(9) if v is None else v) for i, v in enumerate(values)]
    order = sorted(range(size), key=lambda i: (keys[i], histories.labels[i]))
    return histories.relabelled(tuple(histories.labels[i] for i in order))
