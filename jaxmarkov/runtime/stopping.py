"""How Ctrl-C and SIGTERM end a command: at once, and without a half-written file.

Python runs a signal handler only between its own instructions, so a handler waits for a compiler
or a compiled loop to return, and its exception is lost if it lands in a garbage collector's
callback. The command line therefore lets the operating system end the process, and uses a handler
only while a file is being written.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_GRACE_SECONDS = 1.0
_signals: list[signal.Signals] = []
_unfinished: list[Path] = []


def stop_on_signals() -> None:
    """Take over the process's signals. One that the parent process chose to ignore stays so."""
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            _signals.append(number)
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def tidy_stop(unfinished: Path | None = None) -> Iterator[None]:
    """Give ``finally`` clauses a second to run if a signal arrives, and then exit.

    This does nothing unless :func:`stop_on_signals` was called, so Python programs keep their own
    handling of signals.

    Args:
        unfinished: A file that is written in place, to delete if the work is stopped.
    """
    if not _signals:
        yield
        return
    before = len(_unfinished)
    _unfinished.extend(filter(None, [unfinished]))
    try:
        with _watched():
            yield
    finally:
        del _unfinished[before:]


@contextmanager
def _watched() -> Iterator[None]:
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt

    # Python writes a signal's number to this pair the moment that it arrives.
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_exit_after_grace, args=(listener,), daemon=True).start()
    previous_sender = signal.set_wakeup_fd(sender.fileno())
    previous = {number: signal.signal(number, interrupt) for number in _signals}
    try:
        yield
    finally:
        if received:
            _exit(received[0])
        for number, handler in previous.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(previous_sender)
        sender.close()


def _exit_after_grace(listener: socket.socket) -> None:
    with listener:
        message = listener.recv(1)
    if message:
        time.sleep(_GRACE_SECONDS)
        _exit(message[0])


def _exit(number: int) -> None:
    try:
        for path in _unfinished:
            path.unlink(missing_ok=True)
    finally:
        os._exit(128 + number)
