"""Work shared between the processes of a ``jax.distributed`` run. With one, these do nothing.

Messages pass through the coordinator's store. That needs no further port and no compiling, and it
does not depend on how many devices each process has.
"""

import atexit
import itertools
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax._src import distributed

from jaxmarkov.errors import InputError

# The coordinator ends the run if a process is silent for this long, so a message needs no limit.
_HEARTBEAT_SECONDS = 30
_FOR_EVER_MILLISECONDS = 2**40
_PRESENT, _GONE = b"+", b"-"
_rounds = itertools.count()


def connect(coordinator: str, count: int, index: int) -> None:
    """Join a run, before JAX first computes."""
    _require_usable(coordinator, listens=index == 0)
    # The preemption service would take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
    atexit.register(_leave, index)
    # The processes list their devices now, so that none waits later for one that met bad input.
    jax.devices()


def disconnect() -> None:
    """Leave the run, once every process has asked to."""
    atexit.unregister(_leave)
    jax.distributed.shutdown()


def _require_usable(coordinator: str, *, listens: bool) -> None:
    """JAX crashes on an address that it cannot use."""
    host, _, port = coordinator.rpartition(":")
    try:
        family, *_, target = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        if listens:
            socket.create_server(target, family=family).close()
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"--coordinator {coordinator} cannot be used: {error}. Give the host of process 0 and "
            "a port that is free there."
        ) from error


def _store() -> Any:
    """The client of the coordinator, whose type JAX does not export."""
    return distributed.global_state.client


def _key(turn: int, process: int) -> str:
    return f"jaxmarkov/{turn}/{process}"


def _leave(index: int) -> None:
    """Tell any process that is waiting for this one's next message that none will come."""
    with suppress(jax.errors.JaxRuntimeError):
        _store().key_value_set_bytes(_key(next(_rounds), index), _GONE)


def gather(content: bytes) -> list[bytes]:
    """Every process's bytes, in the order of the processes."""
    if jax.process_count() == 1:
        return [content]
    store, turn, index = _store(), next(_rounds), jax.process_index()
    store.key_value_set_bytes(_key(turn, index), _PRESENT + content)
    messages = []
    for process in range(jax.process_count()):
        message = store.blocking_key_value_get_bytes(_key(turn, process), _FOR_EVER_MILLISECONDS)
        if message == _GONE:
            raise InputError(f"Process {process} stopped early. Its own output gives the reason.")
        messages.append(message.removeprefix(_PRESENT))
    # Every process has begun this turn, so each has read the last.
    store.key_value_delete(_key(turn - 1, index))
    return messages


def gather_arrays(array: np.ndarray) -> np.ndarray:
    """Every process's array of this shape, stacked in the order of the processes."""
    parts = [np.frombuffer(part, array.dtype) for part in gather(array.tobytes())]
    return np.stack(parts).reshape(len(parts), *array.shape)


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
