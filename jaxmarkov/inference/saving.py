"""Saved fits: a zip archive of NumPy arrays and one JSON header, with nothing executable in it."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from fractions import Fraction
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np

from jaxmarkov.data.text import read_bytes
from jaxmarkov.errors import InputError
from jaxmarkov.runtime.archive import pack, unpack, write_file

FORMAT = "jaxmarkov fit"
FORMAT_VERSION = 1
_MAX_BYTES = 2_000_000_000
# The only classes that a file can name, and where each lives now. Their names and their fields
# are the format: a change needs a default for the new field, or a migration.
_HOMES = {
    "CountFit": "chain.count_result",
    "GridFit": "chain.grid_result",
    "Histogram": "chain.grid_result",
    "EndPointSample": "chain.grid_result",
    "Refinement": "chain.refinement",
    "PanelFit": "chain.panel_result",
    "PiecewiseFit": "piecewise.result",
    "CutProfile": "piecewise.result",
    "CutTest": "piecewise.result",
    "HiddenFit": "hidden.result",
    "HiddenModel": "hidden.model",
    "Form": "hidden.form",
    "Structure": "data.structure",
    "Categorical": "hidden.emissions",
    "Numeric": "hidden.emissions",
    "Coefficient": "cohort.coefficients",
    "DataSummary": "cohort.data_summary",
    "LeftOut": "cohort.data_summary",
    "Candidate": "inference.comparison",
    "Draws": "inference.draws",
    "Estimate": "inference.estimate",
    "Limits": "inference.estimate",
    "Model": "inference.model",
    "Mode": "inference.result",
    "Design": "data.design",
    "Rows": "kernels.links",
}


def digest(*parts: Any) -> str:
    """A hash of arrays and texts that does not depend on the machine."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        total.update(part.astype("<f8").tobytes() if is_array else repr(part).encode())
    return total.hexdigest()


def plain_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, as JSON values."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if isinstance(value, Mapping):
            keys = (":".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in value)
            return dict(zip(keys, map(plain, value.values()), strict=True))
        if isinstance(value, list | tuple | range):
            return [plain(item) for item in value]
        return value if isinstance(value, str | int | float | None) else str(value)

    return {name: plain(value) for name, value in options.items() if plain(value) not in (None, [])}


def _encoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        arrays[f"array{len(arrays)}"] = value
        return {"array": f"array{len(arrays) - 1}"}
    if is_dataclass(value):
        kept = (field.name for field in fields(value) if field.metadata.get("saved", True))
        parts = {name: _encoded(getattr(value, name), arrays) for name in kept}
        return {"class": type(value).__name__, "fields": parts}
    if isinstance(value, Mapping):
        return {"pairs": [_encoded(pair, arrays)["tuple"] for pair in value.items()]}
    if isinstance(value, tuple | list):
        items = [_encoded(item, arrays) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, Fraction):
        return {"fraction": str(value)}
    return {"function": True} if callable(value) else value


def _decoded(value: Any, arrays: Mapping[str, np.ndarray], function: Any) -> Any:
    def inner(part: Any) -> Any:
        return _decoded(part, arrays, function)

    match value:
        case list():
            return [inner(item) for item in value]
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": parts}:
            kind = getattr(import_module(f"jaxmarkov.{_HOMES[name]}"), name)
            return kind(**{key: inner(part) for key, part in parts.items()})
        case {"pairs": pairs}:
            return dict(inner(pairs))
        case {"tuple": items}:
            return tuple(inner(items))
        case {"fraction": text}:
            return Fraction(text)
        case {"function": _}:
            return function
    return value


def save_fit(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit whole or not at all, with its 95% profile limits, which need the data."""
    if fit._problem is not None:
        fit._profile_limits(0.95)
    arrays: dict[str, np.ndarray] = {}
    versions = {name: metadata.version(name) for name in ("jaxmarkov", "jax", "numpy")}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": versions}
    text = json.dumps(header | {"fit": _encoded(fit, arrays)})
    write_file(Path(path), pack({"header": np.frombuffer(text.encode(), np.uint8), **arrays}))


def load(path: str | os.PathLike[str], *, log_density: Callable[..., Any] | None = None) -> Any:
    """Read a fit that ``save`` or ``--save`` wrote.

    Args:
        log_density: A custom emission's function, which a file cannot hold. Only decoding needs it.
    """
    content = read_bytes(path, _MAX_BYTES)
    try:
        arrays = unpack(content)
        header = json.loads(arrays["header"].tobytes())
        version: Any = header["version"] if header["format"] == FORMAT else None
        if version <= FORMAT_VERSION:
            return _decoded(header["fit"], arrays, log_density)
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        OSError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is damaged or is not a saved fit. Give a file written by --save, or fit again."
        ) from error
    raise InputError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade jaxmarkov to open it."
    )
