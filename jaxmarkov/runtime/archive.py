"""Named arrays as bytes and as files, without pickle."""

import io
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError

MAX_BYTES = 2_000_000_000
# Archives are written without compression, so this leaves room for one that was zipped again.
_MOST_GROWTH = 20


def pack(arrays: Mapping[str, Any]) -> bytes:
    """An ``.npz`` archive, whose checksums reveal damage."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(packed: bytes) -> dict[str, np.ndarray]:
    """The arrays of an archive, if they are of a sensible size once unpacked."""
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        # Reading stops at a member's declared size, so that cannot understate it.
        size = sum(member.file_size for member in archive.infolist())
    if size > min(_MOST_GROWTH * len(packed), MAX_BYTES):
        raise InputError(f"it would unpack to {size / 10**6:,.0f} MB, which no real one does")
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        return dict(archive)


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file, so that a kill at any moment leaves either the old one or the new."""
    target = path.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_file(path: Path, content: bytes) -> None:
    """Write a file whole or not at all, so that a failure leaves any earlier version intact."""
    try:
        write_atomically(path, content)
    except OSError as error:
        raise InputError(
            f"{path}: it could not be written ({error.strerror}). Give another path."
        ) from error
