"""The ``jaxmarkov`` command: its subcommands, and the exit status for each way of ending.

Signals are taken over before anything slow is imported, and a command imports only its own module.
"""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from jaxmarkov import __version__
from jaxmarkov.cli.console import closed_pipe_as_broken, tell, warnings_as_notices
from jaxmarkov.errors import InputError
from jaxmarkov.messages import speaking_in_flags
from jaxmarkov.runtime.stopping import stop_on_signals, tidy_stop

if TYPE_CHECKING:
    from cyclopts import App

    from jaxmarkov.cli.flags import Command

INTERNAL_ERROR = 1
BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141

# Each command, and the module in ``commands`` that has the function of that name.
COMMANDS = {
    "counts": "counts",
    "grid": "grid",
    "study": "study",
    "panel": "records",
    "piecewise": "records",
    "hmm": "records",
    "hazards": "hazards",
    "show": "saved_fits",
    "compare": "saved_fits",
    "predict": "saved_fits",
    "simulate": "saved_fits",
    "decide": "decisions",
}


def command_named(name: str) -> Command:
    """One of ``COMMANDS``."""
    made: Command = getattr(import_module(f"jaxmarkov.cli.commands.{COMMANDS[name]}"), name)()
    return made


def application(names: Collection[str] = COMMANDS) -> App:
    """The parser of some commands."""
    from cyclopts import App, Parameter

    app = App(
        name="jaxmarkov",
        help="Estimate discrete-time multi-state Markov models by maximum likelihood.",
        version=__version__,
        default_parameter=Parameter(negative=(), show_default=False),
    )
    for order, name in enumerate(names):
        app.command(command_named(name).parsed, sort_key=order)
    return app


@speaking_in_flags()
def main(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status."""
    try:
        app = application([name for name in arguments[:1] if name in COMMANDS] or COMMANDS)
        command, bound, _ = app.parse_args(list(arguments), print_error=False, exit_on_error=False)
        with warnings_as_notices():
            status = command(*bound.args, **bound.kwargs)
        with closed_pipe_as_broken():
            sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except Exception as error:
        if "--debug" in arguments:
            sys.excepthook(*sys.exc_info())  # type: ignore[arg-type]
        return _explain(error)
    return status or 0


def _explain(error: Exception) -> int:
    from cyclopts import CycloptsError

    if isinstance(error, InputError):
        tell("Error", str(error))
        return BAD_INPUT
    if isinstance(error, CycloptsError):
        command = " ".join(["jaxmarkov", *(error.command_chain or ())])
        tell("Error", f'{error}\nSee "{command} --help".')
        return BAD_INPUT
    tell("Unexpected error", f"{type(error).__name__}: {error}\nAdd --debug to see where it arose.")
    return INTERNAL_ERROR


def run() -> NoReturn:
    """Run the command line and exit."""
    stop_on_signals()
    # Importing and tracing make millions of lasting objects, which are not worth searching often.
    gc.set_threshold(200_000, 20)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file or pipe gets UTF-8. A label that a terminal cannot show must not cost a fit.
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    status = INTERNAL_ERROR

    def exit_without_unloading() -> None:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)

    # The first exit handler runs last: after the libraries', but before Python frees each object.
    atexit.register(exit_without_unloading)
    # The first process of a container is sent only the signals that it has a handler for.
    with tidy_stop() if os.getpid() == 1 else nullcontext():
        status = main(sys.argv[1:])
    sys.exit(status)
