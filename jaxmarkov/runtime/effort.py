"""Checks on the options that set a search's effort and randomness."""

import operator
from collections.abc import Collection
from typing import Any

from jaxmarkov.errors import InputError


def whole_option(flag: str, value: Any, least: int) -> int:
    """The value as an integer, or an error that names the flag."""
    try:
        whole = operator.index(value)
    except TypeError:
        whole = least - 1
    if not least <= whole < 2**63:
        raise InputError(f"{flag} is {value!r}. Give a whole number, {least} or more.")
    return whole


def one_of(flag: str, value: Any, choices: Collection[str]) -> str:
    """The value if it is among the choices, or an error that lists them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag} is {value!r}. Choose from: {', '.join(choices)}.")
    return value


def check_effort(starts: int | None, seed: int) -> tuple[int | None, int]:
    """The number of starts, or None for the default, and the seed."""
    checked = None if starts is None else whole_option("--starts", starts, 1)
    return checked, whole_option("--seed", seed, 0)
