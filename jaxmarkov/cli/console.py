"""What commands print: results on standard output, all else on standard error."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jaxmarkov.summary import printable

if TYPE_CHECKING:
    from jaxmarkov.inference.result import Fit

NOT_CONVERGED = 3


def tell(kind: str, message: str) -> None:
    """Print a message on standard error, literally."""
    print(f"{kind}: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def show_fit(fit: Fit, *, as_json: bool) -> int:
    """Print a fit and its notices, and return the exit status."""
    for notice in fit.notices:
        tell("Notice", notice)
    print(json.dumps(fit.to_dict(), allow_nan=False) if as_json else fit.summary(notices=False))
    return 0 if fit.converged else NOT_CONVERGED


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None] | None]:
    """Yield a callback of (label, done, total) that draws a bar, or None away from a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("Preparing", total=None)

        def advance(label: str, done: int, total: int) -> None:
            if done < bar.tasks[0].completed or bar.finished:
                bar.reset(task)
            bar.update(task, description=label, completed=done, total=total)

        yield advance
