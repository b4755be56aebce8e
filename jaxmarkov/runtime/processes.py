"""Work shared between the processes of a ``jax.distributed`` run. With one, these do nothing."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmarkov.errors import InputError


def gather_arrays(array: np.ndarray) -> np.ndarray:
    """Every process's array of this shape, stacked in the order of the processes."""
    if jax.process_count() == 1:
        return array[None]
    from jax.experimental import multihost_utils

    with jax.enable_x64(True):
        return np.asarray(multihost_utils.process_allgather(array))


def gather(content: bytes) -> list[bytes]:
    """Every process's bytes."""
    if jax.process_count() == 1:
        return [content]
    lengths = gather_arrays(np.array(len(content)))
    # Each size compiles once, so sizes are rounded up to powers of four.
    size = 4 ** ((max(int(lengths.max()), 1024).bit_length() + 1) // 2)
    padded = np.frombuffer(content.ljust(size, b"\0"), np.uint8)
    return [row[:n].tobytes() for row, n in zip(gather_arrays(padded), lengths, strict=True)]


def from_leader(work: Callable[[], bytes]) -> bytes:
    """Do work in process 0 alone, and give every process its result or its input error."""
    if jax.process_count() == 1:
        return work()
    try:
        message = b"+" + work() if jax.process_index() == 0 else b""
    except InputError as error:
        message = b"!" + str(error).encode()
    message = gather(message)[0]
    if message.startswith(b"!"):
        raise InputError(message[1:].decode())
    return message[1:]


def require_agreement(fingerprint: str) -> None:
    """Refuse to pool the results of processes that were given different problems."""
    if len(set(gather(fingerprint.encode()))) > 1:
        raise InputError(
            "The processes were given different data or options. Start each with the same "
            "command and the same files."
        )
