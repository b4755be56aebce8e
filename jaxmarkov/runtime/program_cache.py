"""Compiled programs on disk, so that a later process neither traces nor compiles them.

No JAX setting is changed. An entry is a checksum and then the program; one that does not load is
compiled again and replaced. The entries used least recently go once the folder passes its limit.
"""

import contextlib
import hashlib
import os
import platform
import stat
from functools import cache
from pathlib import Path

from jaxmarkov.runtime.archive import write_atomically

MAX_BYTES = 200_000_000
_SUFFIX = ".program"
_CHECKSUM_BYTES = 32


def cache_directory() -> Path | None:
    """The folder for compiled programs, or None if caching is off or the folder is not usable."""
    from platformdirs import user_cache_path

    setting = os.environ.get("JAXMARKOV_CACHE", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if setting is not None and setting.strip().lower() in {"", "0", "off", "false", "no"}:
        return None
    try:
        directory = Path(setting).expanduser() if setting else user_cache_path("jaxmarkov")
        directory = directory / "programs"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = directory.stat()
    except (OSError, RuntimeError):
        return None
    # An entry is machine code, so it is only taken from a folder that nobody else can write to.
    is_shared = hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    return None if is_shared else directory


@cache
def _environment() -> bytes:
    """All that a compiled program depends on besides its function and arguments."""
    import jax
    import jaxlib.version

    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    processor = [platform.machine(), platform.system(), jax.devices()[0].device_kind]
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor += [line for line in lines if line.startswith(("model", "flags", "Features"))]
    except OSError:
        processor += [platform.processor(), platform.node()]
    versions = jax.__version__, jaxlib.version.__version__, platform.python_version()
    return digest.digest() + repr((processor, versions, os.environ.get("XLA_FLAGS"))).encode()


def _path(key: str) -> Path | None:
    directory = cache_directory()
    name = hashlib.sha256(_environment() + key.encode()).hexdigest() + _SUFFIX
    return None if directory is None else directory / name


def read_entry(key: str) -> bytes | None:
    """The stored program, unless it is missing or damaged."""
    if (path := _path(key)) is None:
        return None
    try:
        content = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    checksum, program = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return program if hashlib.sha256(program).digest() == checksum else None


def write_entry(key: str, program: bytes) -> None:
    """Store a program. A full or read-only disk only costs the next process some time."""
    if (path := _path(key)) is None:
        return
    with contextlib.suppress(OSError):
        write_atomically(path, hashlib.sha256(program).digest() + program)
        entries = [(entry.stat(), entry) for entry in path.parent.glob(f"*{_SUFFIX}")]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > MAX_BYTES:
                entry.unlink(missing_ok=True)
