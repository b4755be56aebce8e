"""What commands print: results on standard output, all else on standard error."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxmarkov.errors import NoticeWarning
from jaxmarkov.summary import printable

NOT_CONVERGED = 3


def tell(kind: str, message: str) -> None:
    """Print a message on standard error, literally."""
    print(f"{kind}: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def show_json(values: dict[str, Any]) -> None:
    """Print one strict JSON object."""
    from jaxmarkov.inference.record import strict_json

    print(json.dumps(strict_json(values), allow_nan=False))


def announcer(as_json: bool) -> Callable[[Any], None]:
    """Print the summary of the data before the fit: with the results, unless those are JSON."""
    return lambda summary: print(
        f"{summary}\n", file=sys.stderr if as_json else sys.stdout, flush=True
    )


@contextmanager
def warnings_as_notices() -> Iterator[None]:
    """Print each of the library's warnings once, as any other notice."""
    told: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: Any, *rest: Any) -> None:
        if category is not NoticeWarning:
            usual(message, category, *rest)
        elif str(message) not in told:
            told.add(str(message))
            tell("Notice", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", NoticeWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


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
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("Preparing", total=None)

        def advance(label: str, done: int, total: int) -> None:
            if done < bar.tasks[0].completed or bar.finished:
                bar.reset(task)
            bar.update(task, description=label, completed=done, total=total)

        yield advance
