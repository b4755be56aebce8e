"""Which outcomes a hidden model has, and reading their values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.messages import counted
from jaxmarkov.model.custom_emission import CustomEmission
from jaxmarkov.model.emissions import DENSITIES, density_named, has_labels, is_joint
from jaxmarkov.notation.choices import one_of
from jaxmarkov.notation.labels import (
    find_state,
    fold,
    natural_order,
    parse_states,
    quote,
    split_list,
    state_index,
)
from jaxmarkov.notation.named_values import assignments
from jaxmarkov.notation.numbers import parse_number
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.files.columns import MISSING_MARKS
from jaxmarkov.reading.records.histories import Histories

EMISSIONS = ("categorical", *DENSITIES)
# A value is suspect if it occurs this often, and this many deviations from all the others.
_REPEATS = 3
_ISOLATED = 4.0
# So is one that is this many times as common as the next.
_HEAPED = 10

Codes = dict[float, str | None]
"""Numbers in an outcome that are no measurement: the state that each means, or None."""


class DeclaredOutcome(NamedTuple):
    """``column`` is None for the state column, read with error."""

    kind: str
    column: str | None
    custom: CustomEmission | None = None

    @property
    def columns(self) -> list[str | None]:
        """Those that it reads. A joint outcome's are written ``a+b``."""
        return (
            [*map(str.strip, str(self.column).split("+"))] if is_joint(self.kind) else [self.column]
        )


def emission_named(name: object) -> str:
    """One of ``EMISSIONS``, however its words are joined."""
    spellings = {known.replace("_", ""): known for known in EMISSIONS} | {"t": "student_t"}
    text = str(name).lower()
    return one_of("--emission", spellings.get(re.sub(r"[-_ ]", "", text), text), EMISSIONS)


def parse_outcomes(emission: object, value: object, state_column: str) -> list[DeclaredOutcome]:
    """Pair kinds with columns. A categorical outcome without a column is the state column."""
    kinds = (
        [emission]
        if isinstance(emission, CustomEmission)
        else split_list(emission or "categorical")
    )
    columns: list[Any] = [] if value is None else [str(name) for name in split_list(value)]
    names = ["custom" if isinstance(k, CustomEmission) else emission_named(k) for k in kinds]
    if len(kinds) == 1 and is_joint(names[0]) and not any("+" in name for name in columns):
        columns = ["+".join(columns)]
    if emission is None and columns:
        raise InputError(
            "--value needs to be told its distribution. Add --emission gaussian, or another."
        )
    if len(kinds) == 1 and len(columns) > 1:
        kinds, names = kinds * len(columns), names * len(columns)
    if len(columns) == len(kinds) - 1 and "categorical" in names:
        columns.insert(names.index("categorical"), state_column)
    groups = [DeclaredOutcome(*pair).columns for pair in zip(names, columns, strict=False)]
    if any(
        is_joint(name) and len(outcome_columns) < 2
        for name, outcome_columns in zip(names, groups, strict=False)
    ):
        raise InputError("A correlated outcome needs several columns, as in --value egfr+albumin.")
    read = [fold(str(column)) for outcome_columns in groups for column in outcome_columns]
    if len(columns) != len(kinds) or len(set(read)) < len(read):
        raise InputError(
            f"--emission names {counted(len(kinds), 'outcome')}. Give --value a different column "
            "for each."
        )
    return [
        DeclaredOutcome(
            name,
            None if name == "categorical" and fold(column) == fold(state_column) else column,
            kind if name == "custom" else None,
        )
        for name, kind, column in zip(names, kinds, columns, strict=True)
    ]


def level_outcome(
    options: RecordOptions, kinds: Sequence[str], columns: Sequence[str | None]
) -> int:
    """The number of the outcome that ``random_level`` names."""
    for number, (kind, column) in enumerate(zip(kinds, columns, strict=True)):
        has_level = kind != "categorical" and not is_joint(kind)
        if has_level and fold(str(column)) == fold(str(options.random_level)):
            return number
    raise InputError(
        f'--random-level: "{options.random_level}" is not an outcome with one level. Name a column '
        "of --value whose --emission is not categorical or correlated."
    )


def outcome_levels(
    histories: Histories, outcome: DeclaredOutcome, orders: object
) -> tuple[str, ...]:
    """The labels of an outcome that has a column and some, or the columns of a joint one."""
    if not has_labels(outcome.kind):
        return tuple(map(str, outcome.columns)) if is_joint(outcome.kind) else ()
    name, column = outcome.column, histories.table.column(str(outcome.column), "--value")
    codes, seen = histories.table.read_labels(column)
    labels = [label for label in seen if label.casefold() not in MISSING_MARKS]
    for named, order in assignments(orders, "--value-order", "pain=none,mild,severe"):
        if fold(named) == fold(str(name)):
            declared = parse_states(order, "--value-order")
            if stray := [label for label in labels if find_state(label, declared) is None]:
                row = int((codes == seen.index(stray[0])).argmax())
                raise InputError(
                    f'{histories.table.place(row)}: "{stray[0]}" in column "{name}" is not in '
                    "--value-order. Correct it, or add it there."
                )
            places = {state_index(label, declared, "--value-order") for label in labels}
            if unseen := [label for k, label in enumerate(declared) if k not in places]:
                histories.notices.append(f'"{name}" is never {quote(unseen)}, which was left out.')
            return tuple(declared[k] for k in sorted(places))
    if outcome.kind != "categorical" and (column.ordered or column.labels):
        listed = dict.fromkeys(map(column.text, range(len(column.values))))
        return parse_states([label for label in listed if label in labels], f'column "{name}"')
    if outcome.kind != "categorical" and None in map(parse_number, labels):
        raise InputError(
            f'Column "{name}" has the labels {quote(sorted(labels))}, whose order is not known. '
            f"Give it from lowest to highest, as in --value-order {name}=none,mild,severe."
        )
    return parse_states(natural_order(sorted(labels)), f'column "{name}"')


def read_outcome(
    histories: Histories, kind: str, column: str, labels: tuple[str, ...], codes: Codes
) -> np.ndarray:
    """For each row of the source, a number or the position of a label; NaN if it is missing."""
    table = histories.table
    source_column = table.column(column, "--value")
    if has_labels(kind):
        cells, seen = table.read_labels(source_column, labels)
        positions = [
            np.nan
            if label.casefold() in MISSING_MARKS
            else state_index(label, labels, table.place(int((cells == code).argmax())))
            for code, label in enumerate(seen)
        ]
        return np.array(positions, float)[cells]
    values = table.read_numbers(source_column)
    values = np.where(np.isin(values, list(codes)), np.nan, values)
    if kind in DENSITIES:
        density = density_named(kind)
        if (wrong := ~np.isnan(values) & ~density.is_supported(values)).any():
            raise InputError(
                f'{table.place(int(wrong.argmax()))}: {values[wrong][0]:g} in column "{column}" is '
                f"not {density.support}. Correct it, or use --emission gaussian."
            )
    return values


def value_codes(options: RecordOptions) -> Codes:
    """What ``value_codes`` declares."""
    given = options.value_codes
    given = given if isinstance(given, Mapping | None) else split_list(given)
    codes: Codes = {}
    for code, meaning in assignments(given, "--value-codes", "999=dead"):
        if (number := parse_number(str(code))) is None:
            raise InputError(f'--value-codes: "{code}" is not a number. Write it as in 999=dead.')
        codes[number] = None if meaning in (None, "missing") else str(meaning)
    return codes


def with_coded_states(
    histories: Histories, outcomes: list[DeclaredOutcome], codes: Codes
) -> Histories:
    """Put each row whose measurement is the code of a state into that state."""
    table = histories.table
    columns = [
        name for outcome in outcomes if not has_labels(outcome.kind) for name in outcome.columns
    ]
    measured = [table.read_numbers(table.column(str(name), "--value")) for name in columns]
    for code, label in codes.items() if measured else ():
        coded = np.any([values[histories.row] == code for values in measured], axis=0)
        if not coded.any():
            histories.notices.append(f"--value-codes: no measurement is {code:g}.")
        elif label is not None:
            if find_state(label, histories.labels) is None:
                histories = histories.relabelled((*histories.labels, label))
            state = state_index(label, histories.labels, "--value-codes")
            if (clash := coded & ~histories.sets[histories.state, state]).any():
                row = int(clash.argmax())
                raise InputError(
                    f'{histories.place(row)} has the code {code:g} for "{label}", but is in '
                    f"{histories.describe(row)}. Correct the state or the value."
                )
            histories = replace(histories, state=np.where(coded, state, histories.state))
    return histories


def check_for_codes(histories: Histories, values: np.ndarray, column: str, kind: str) -> None:
    """Point out a repeated value that looks like a code. ``values`` are by row of the histories."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 3:
        return
    for place in dict.fromkeys((len(distinct) - 1, 0, int(counts.argmax()))):
        value, count = distinct[place], counts[place]
        others, weights = np.delete(distinct, place), np.delete(counts, place)
        deviation = np.sqrt(np.cov(others, fweights=weights))
        is_isolated = np.abs(others - value).min() > _ISOLATED * deviation
        if count < _REPEATS or not (is_isolated or count >= _HEAPED * weights.max()):
            continue
        marked = values == value
        ends_histories = (histories.last | np.roll(marked, -1))[marked].all()
        text = (
            f'{histories.place(int(marked.argmax()))} has {value:g} in "{column}", as do '
            f"{count - 1:,} more rows, so it looks like a code and not a measurement. Declare it "
            f"with --value-codes={value:g}=dead, or --value-codes={value:g}=missing."
        )
        # A continuous density would shrink onto the value, and the likelihood has no maximum.
        is_continuous = kind in DENSITIES and not density_named(kind).is_discrete
        if is_continuous and (is_isolated or ends_histories):
            raise InputError(text)
        if is_isolated or is_continuous:
            histories.notices.append(text)
