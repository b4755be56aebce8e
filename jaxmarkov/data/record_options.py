"""The keywords that every fit to subject records takes."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

from jaxmarkov.errors import InputError

Options = Mapping[str, Any]
"""The keywords of one fit: those of :class:`RecordOptions`, and its command's."""


class RecordOptions(TypedDict, total=False):
    """How records are read, and which moves can happen. Each is also a flag of that name.

    Attributes:
        subject: The column that identifies subjects; by default ``"subject"``.
        time: The column of numbers or dates; by default ``"time"``.
        state: The column of states; by default ``"state"``.
        weights: A column that says how many subjects each history stands for.
        survey_weights: In its place, a column of sampling weights.
        group: A column of groups for the checks of fit.
        cycle: A cycle's length: ``1/12`` in the time column's unit, or ``"30d"``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where dates leave it in doubt.
        gaps: ``"previous"`` if the time column holds the gap since the row before, ``"next"`` if
            it holds the gap until the row after, or ``"none"`` if it only looks so.
        missing: Labels that mean the state is unknown, besides a blank.
        state_set: Labels that stand for several states: ``{"alive": ["well", "ill"]}``.
        wide: For a row per subject, the columns of the waves: ``"w0=0,w1=12"``.
        events: For a row per subject, ``"well,ill=rtime:recur,dead=dtime:death"``.
        observed: ``"visits"`` if rows are snapshots, ``"changes"`` if every change is a row.
        exact: States whose cycle of entry is known, such as death.
        same_cycle: Of two rows in one cycle, keep the ``"later"``, or ``"refuse"`` them.
        keep_events: Count a change of state that shares a cycle with another in the next cycle.
        drop_incomplete: Leave out subjects who lack a covariate, in place of an error.
        sheet: The sheet of a workbook, the file in a zip archive, or the object in an R file.
        decimal: The decimal mark, where a file leaves it in doubt.
        encoding: The encoding of text files, such as ``"windows-1251"``.
        states: The order of the states.
        allow: The one-cycle moves besides staying: ``"a:b,b:c"``, ``"forward"``, ``"adjacent"``.
        absorbing: States that are never left.
        fix: Known entries, as ``"a:b=0.01"``.
        min_stay: A floor on the chance of staying.
        clock: Columns that grow by so much in every cycle: ``"age=1/12"``. Without an amount, a
            clock counts years. ``follow_up`` and, with dates, ``year`` need no column.
        birth_date: A column of dates, from which the clock ``age`` is made.
        cut_clock: The clock that cut-points are on. By default they are on the time.
        cycle_length: How long a cycle is, as ``"1m"``, where the times do not say.
        background: A life table by age and sex, as a known part of the risk of death.
        background_columns: The records' names for its keys: ``"age=Age,sex=Gender"``.
        background_sheet: Its sheet, or one for each sex. By default the latest period is read.
        background_sexes: Its sex for each value in the records: ``"1=male,2=female"``.
        background_state: The state that it leads to, if several are absorbing.
        substates: States whose risks depend on the time spent in them: ``"ill=2"``.
        covariates: A formula for every move, such as ``"age + sex"``.
        link: ``"logit"`` for odds ratios, or ``"scaled"`` for probability ratios.
        move_covariates: Further terms for single moves: ``{"well:ill": "nodes"}``.
        drop_term: Terms to leave out: ``"age@well:dead"``, ``"age@well:dead@2"`` in interval 2.
        share: Terms with one coefficient for several moves: ``"age@well:dead,ill:dead"``.
    """

    subject: str | None
    time: str | None
    state: str | None
    weights: str | None
    survey_weights: str | None
    group: str | None
    cycle: Any
    date_order: str | None
    gaps: str | None
    missing: Any
    state_set: Any
    wide: Any
    events: Any
    observed: str | None
    exact: Any
    same_cycle: str | None
    keep_events: bool
    drop_incomplete: bool
    sheet: str | int | None
    decimal: str | None
    encoding: str | None
    states: Any
    allow: Any
    absorbing: Any
    fix: Any
    min_stay: float
    clock: Any
    birth_date: str | None
    cut_clock: str | None
    cycle_length: str | None
    background: Any
    background_columns: Any
    background_sheet: Any
    background_sexes: Any
    background_state: str | None
    substates: Any
    covariates: Any
    link: str | None
    move_covariates: Any
    drop_term: Any
    share: Any


def check_keywords(options: Mapping[str, Any], function: str, more: Iterable[str] = ()) -> None:
    """Refuse a misspelt keyword as Python would."""
    for name in options.keys() - RecordOptions.__optional_keys__ - set(more):
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def entries(value: Any) -> list[Any]:
    """The uses of a repeatable option: none, one text, or a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def assignments(value: Any, flag: str, example: str) -> list[tuple[Any, Any]]:
    """The pairs of a mapping, or of texts written ``name=value``."""
    if isinstance(value, Mapping):
        return list(value.items())
    pairs = [str(entry).partition("=") for entry in entries(value)]
    for name, _, given in pairs:
        if not name.strip() or not given.strip():
            raise InputError(f'{flag}: "{name}" needs a name and a value, as in {example}.')
    return [(name.strip(), given.strip()) for name, _, given in pairs]
