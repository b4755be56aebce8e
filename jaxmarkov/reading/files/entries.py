"""The tables of a TOML file, read key by key so that each error names its place."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.notation.labels import quote
from jaxmarkov.reading.files.text import decode, read_bytes

_MOST_BYTES = 1_000_000


@dataclass(frozen=True)
class Entries:
    """One table of a file, and the keys that lead to it."""

    values: Mapping[str, Any]
    source: str
    path: tuple[str, ...] = ()

    @classmethod
    def read(cls, plan: Any, name: str = "The plan") -> "Entries":
        """From a TOML file, or from a mapping of the same shape."""
        if isinstance(plan, Mapping):
            return cls(plan, name)
        text, notices = decode(read_bytes(plan, _MOST_BYTES), source := os.fspath(plan))
        for said in notices:
            notice(said)
        try:
            return cls(tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n")), source)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            if re.search(r'"[^"\n]*\\[^"\n]*"', text) and re.search(
                "hex|escape|unicode", str(error).lower()
            ):
                raise InputError(
                    f"{source} is not valid TOML: {error}. A backslash has a special meaning "
                    "between double quotes. Write a path with / in place of backslashes, or in "
                    "'single quotes'."
                ) from None
            raise InputError(
                f'{source} is not valid TOML: {error}. Put text in straight "quotes", and write '
                "numbers with a decimal point and no commas or units."
            ) from None

    def place(self, key: str = "") -> str:
        keys = ".".join(filter(None, (*self.path, key)))
        return f"{self.source}, at {keys}" if keys else self.source

    def error(self, key: str, text: str) -> InputError:
        return InputError(f"{self.place(key)}: {text}")

    def only(self, known: Collection[str]) -> "Entries":
        """Refuse any other key, since a misspelt one would silently drop out of the result."""
        for key in (str(key) for key in self.values if key not in known):
            close = get_close_matches(key, list(known), 1)
            remedy = f'Did you mean "{close[0]}"?' if close else f"Use {quote(list(known), 20)}."
            raise self.error(key, f"this key is not known here. {remedy}")
        return self

    def table(self, key: str) -> "Entries":
        if not isinstance(inner := self.values.get(key, {}), Mapping):
            raise self.error(key, "this must be a table, as in { name = 1 }.")
        return Entries({str(k): v for k, v in inner.items()}, self.source, (*self.path, key))

    def tables(self, key: str) -> list["Entries"]:
        """One table or a list of them."""
        listed = self.values.get(key, [])
        listed = listed if isinstance(listed, list | tuple) else [listed]
        return [Entries({key: one}, self.source, self.path).table(key) for one in listed]

    def named(self) -> dict[str, "Entries"]:
        return {key: self.table(key) for key in self.values}

    def number(
        self, key: str, default: float | None = None, low: float = -np.inf, high: float = np.inf
    ) -> float:
        value = self.values.get(key, default)
        if value is None:
            raise self.error(key, "this is needed. Add it.")
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and abs(value) < 1e100 and low <= value <= high):
            bounds = (f" from {low:g}" if low > -np.inf else "") + (
                f" up to {high:g}" if high < np.inf else ""
            )
            raise self.error(key, f"this is {value!r}. Give a number{bounds}.")
        return float(value)

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        if not isinstance(value := self.values.get(key, default), str) or value not in choices:
            said = "this is needed" if value is None else f"this is {value!r}"
            raise self.error(key, f"{said}. Choose from {quote(list(choices))}.")
        return value
