"""The ``jaxmarkov`` command: its subcommands, and the exit status for each way of ending."""

import io
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from cyclopts import App, CycloptsError, Parameter

from jaxmarkov import __version__
from jaxmarkov.cli.console import tell, warnings_as_notices
from jaxmarkov.cli.counts import counts
from jaxmarkov.cli.grid import grid
from jaxmarkov.cli.hmm import hmm
from jaxmarkov.cli.panel import panel
from jaxmarkov.cli.piecewise import piecewise
from jaxmarkov.cli.saved import compare, predict, show, simulate
from jaxmarkov.errors import InputError

INTERNAL_ERROR = 1
BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141

app = App(
    name="jaxmarkov",
    help="Estimate discrete-time multi-state Markov models by maximum likelihood.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
)
for order, function in enumerate(
    (counts, grid, panel, piecewise, hmm, show, compare, predict, simulate)
):
    app.command(function, sort_key=order)  # type: ignore[call-overload]


def main(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status."""
    try:
        command, bound, _ = app.parse_args(list(arguments), print_error=False, exit_on_error=False)
        with warnings_as_notices():
            status = command(*bound.args, **bound.kwargs)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except Exception as error:
        if "--debug" in arguments:
            traceback.print_exc()
        return _explain(error)
    return status or 0


def _explain(error: Exception) -> int:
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
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the console cannot encode must not cost the user a finished fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main(sys.argv[1:]))
