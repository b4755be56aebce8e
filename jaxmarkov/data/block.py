"""One square table of numbers as it was found, and the reading of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from jaxmarkov.data.cells import Cells
from jaxmarkov.data.numbers import choose_decimal, parse_number
from jaxmarkov.errors import InputError

_DASHES = ("-", "\u2013", "\u2014")
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True, eq=False)
class Block:
    """A square of non-negative numbers that may be counts, probabilities or a mask.

    Attributes:
        source: Where it came from, for messages.
        values: (S, S), with columns in the order of the rows.
        labels: The states, if the source names them.
        cycles: The cycles, if the source gives them.
        percent: Whether any cell had a percent sign.
        sizes: (S,) sample sizes, if they stood beside a probability matrix.
        partial: Whether states without counts may be absent, as in the long form.
        notices: What was skipped or assumed.
    """

    source: str
    values: NDArray[np.float64]
    labels: tuple[str, ...] | None = None
    cycles: Fraction | None = None
    percent: bool = False
    sizes: NDArray[np.float64] | None = None
    partial: bool = False
    notices: tuple[str, ...] = ()


def read_amounts(
    cells: Cells, entries: Sequence[tuple[int, str, str]], decimal: str | None
) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """Non-negative numbers and notices, from entries of (row number, column name, text)."""
    texts = [text for _, _, text in entries]
    mark, notices = choose_decimal(texts, cells.source, decimal=decimal, delimiter=cells.delimiter)
    values = np.empty(len(entries))
    for k, (row, column, text) in enumerate(entries):
        value = 0.0 if text in _DASHES else _TRUTH.get(text.lower(), parse_number(text, mark))
        if value is None or value < 0:
            raise InputError(f"{cells.source} row {row}, column {column}: {_fault(text, value)}")
        values[k] = value
    if any(text in _DASHES for text in texts):
        notices += (f"{cells.source}: cells holding a dash were read as 0.",)
    return values, notices


def _fault(text: str, value: float | None) -> str:
    if not text:
        return "the value is missing. Write 0 if nobody made this move; is the file cut short?"
    if value is None:
        return f'"{text[:40]}" is not a number. Write the count, or 0 if nobody made this move.'
    return f"{text} is negative. Counts and probabilities are 0 or more; correct the cell."
