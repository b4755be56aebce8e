"""Writing a fit as the records of the schema."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jaxmarkov import __version__
from jaxmarkov.messages import Message
from jaxmarkov.model.outcomes import Categorical, Outcome
from jaxmarkov.results.saved.schema import (
    ARRAY,
    FORMAT,
    FORMAT_VERSION,
    PLAIN,
    RECORDS,
    attribute_of,
)
from jaxmarkov.runtime.archive import pack, write_file


def _outcome_parts(outcome: Outcome) -> dict[str, object]:
    if isinstance(outcome, Categorical):
        return {"kind": "categorical", "rows": outcome.rows}
    kind = type(outcome.density).__module__.rpartition(".")[2].removesuffix("_emission")
    return {
        "kind": kind,
        "entries": outcome.entries,
        "slots": outcome.slots,
        "offsets": outcome.offsets,
        **(
            {"scales": np.array(outcome.scale)}
            if outcome.density.is_joint
            else outcome.scale._asdict()
        ),
    }


@dataclass
class Writer:
    """Makes the JSON header, and collects the arrays that it names."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def write(self, value: Any, kind: str) -> object:
        if kind.endswith("?"):
            return None if value is None else self.write(value, kind[:-1])
        if kind.endswith("[]"):
            items = value.values() if kind == "limits[]" else value
            return [self.write(item, kind[:-2]) for item in items]
        if kind.endswith("{}"):
            return {name: self.write(item, kind[:-2]) for name, item in value.items()}
        if kind in RECORDS:
            keys = RECORDS[kind]
            parts = (
                _outcome_parts(value)
                if kind == "outcome"
                else {key: getattr(value, attribute_of(type(value), key)) for key in keys}
            )
            return {key: self.write(parts.get(key), inner) for key, inner in keys.items()}
        if ARRAY.fullmatch(kind):
            self.arrays[name := f"array{len(self.arrays)}"] = np.asarray(value)
            return name
        if isinstance(value, Message):
            return value.written
        if kind == "float":
            return float(value) if math.isfinite(value) else str(float(value))
        return self._write_tree(value) if kind == "tree" else PLAIN.get(kind, str)(value)

    def _write_tree(self, value: object) -> object:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, np.ndarray):
            return {"array": self.write(value, "floats")}
        if isinstance(value, Mapping):
            return {"pairs": [self.write(pair, "tree[]") for pair in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": self.write(value, "tree[]")}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        return self.write(value, "tree[]") if isinstance(value, list) else value


def save_fit(fit: object, kind: str, path: str | os.PathLike[str]) -> None:
    """Write a fit whole or not at all."""
    writer = Writer()
    versions = {"jaxmarkov": __version__, "jax": metadata.version("jax"), "numpy": np.__version__}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": versions, "kind": kind}
    text = json.dumps(header | {"fit": writer.write(fit, kind)}, allow_nan=False)
    write_file(
        Path(path), pack({"header": np.frombuffer(text.encode(), np.uint8), **writer.arrays})
    )
