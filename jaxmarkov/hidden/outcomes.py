"""Which outcomes a hidden model has, and reading their values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.data.columns import MISSING_MARKS, fold
from jaxmarkov.data.histories import Histories
from jaxmarkov.data.labels import natural_order, parse_states, split_list, state_index
from jaxmarkov.errors import InputError
from jaxmarkov.runtime.effort import one_of

EMISSIONS = ("categorical", "gaussian", "poisson")


@dataclass(frozen=True, eq=False)
class CustomEmission:
    """Your own density for a numeric outcome.

    Attributes:
        log_density: A JAX function of one state's unconstrained parameters, shaped (k,), and one
            value. Take a positive parameter as the ``exp`` of an entry.
        guess: (k,) or (states with a density, k) rough parameters; starts are spread around them.
    """

    log_density: Callable[[Any, Any], Any]
    guess: Any


class Outcome(NamedTuple):
    """``column`` is None for the state column, read with error."""

    kind: str
    column: str | None
    custom: CustomEmission | None = None


def parse_outcomes(emission: Any, value: Any, state_column: str) -> list[Outcome]:
    """Pair kinds with columns. A categorical outcome without a column is the state column."""
    kinds = (
        [emission]
        if isinstance(emission, CustomEmission)
        else split_list(emission or "categorical")
    )
    columns: list[Any] = [] if value is None else [str(name) for name in split_list(value)]
    names = [
        "custom"
        if isinstance(k, CustomEmission)
        else one_of("--emission", str(k).lower(), EMISSIONS)
        for k in kinds
    ]
    if emission is None and columns:
        raise InputError(
            "--value needs to be told its distribution. Add --emission gaussian or poisson."
        )
    if len(kinds) == 1 and len(columns) > 1:
        kinds, names = kinds * len(columns), names * len(columns)
    if len(columns) == len(kinds) - 1 and "categorical" in names:
        columns.insert(names.index("categorical"), state_column)
    if len(columns) != len(kinds) or len(set(map(fold, columns))) < len(columns):
        raise InputError(
            f"--emission names {len(kinds)} outcome(s). Give --value a different column for each."
        )
    return [
        Outcome(
            name,
            None if name == "categorical" and fold(column) == fold(state_column) else column,
            kind if name == "custom" else None,
        )
        for name, kind, column in zip(names, kinds, columns, strict=True)
    ]


def outcome_labels(histories: Histories, column: str) -> tuple[str, ...]:
    """The labels of a categorical outcome."""
    labels = histories.table.read_labels(histories.table.column(column, "--value"))[1]
    given = sorted(label for label in labels if label.casefold() not in MISSING_MARKS)
    return parse_states(natural_order(given), f'column "{column}"')


def read_outcome(
    histories: Histories, kind: str, column: str, labels: tuple[str, ...]
) -> np.ndarray:
    """For each row of the source, a number or the position of a label; NaN if it is missing."""
    table = histories.table
    own = table.column(column, "--value")
    if kind == "categorical":
        codes, seen = table.read_labels(own, labels)
        positions = [
            np.nan
            if label.casefold() in MISSING_MARKS
            else state_index(label, labels, table.place(int((codes == code).argmax())))
            for code, label in enumerate(seen)
        ]
        return np.array(positions, float)[codes]
    values = table.read_numbers(own)
    if kind == "poisson":
        for row in np.flatnonzero((values < 0) | (values % 1 > 0))[:1]:
            raise InputError(
                f'{table.place(row)}: {values[row]:g} in column "{column}" is not a count. Correct '
                "it, or use --emission gaussian."
            )
    return values
