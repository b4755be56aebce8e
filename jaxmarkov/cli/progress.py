"""The progress of a long run, and the time that it still needs, on standard error."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_TICK_SECONDS = 0.25
_FIRST_REDRAW_SECONDS = 1.0
_FIRST_LINE_SECONDS = 10.0
_LONGEST_SILENCE_SECONDS = 600.0
_LONG_RUN_SECONDS = 90.0


def duration(seconds: float) -> str:
    """A rounded time with its unit."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{round(seconds / length):,} {unit}"
    return f"{math.ceil(seconds)} s"


class ProgressDisplay:
    """Takes reports of (label, done, total), however often, and shows them when ``draw`` is called.

    A terminal has one line that is redrawn. A log gets a line after ten seconds and then ever more
    seldom, and one as soon as a stage is known to need minutes.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.RLock()
        self._begun = self._stage_begun = self._first_time = self._last_time = clock()
        self._label, self._done, self._total, self._first_done = "", 0, 0, 0
        self._next_line = _FIRST_LINE_SECONDS
        self._announced: set[str] = set()
        self._width = 0

    def __call__(self, label: str, done: int, total: int) -> None:
        with self._lock:
            now = self._clock()
            if label != self._label or done < self._done or self._done >= self._total:
                self._stage_begun, self._first_done = now if done == 0 else self._last_time, 0
            elif done == self._done:
                return
            if not self._first_done:
                self._first_time, self._first_done = now, done
            self._label, self._done, self._total, self._last_time = label, done, total, now

    def _seconds_left(self) -> float | None:
        """A stage's first piece of work includes compiling, so it counts only if it was long."""
        seconds, work = self._last_time - self._first_time, self._done - self._first_done
        if seconds < 1 or not work:
            seconds, work = self._last_time - self._stage_begun, self._done
            if seconds < 30 or not work:
                return None
        left = (self._total - self._done) * seconds / work - (self._clock() - self._last_time)
        return left if left > 0 else None

    def draw(self) -> None:
        """Show the state of the work, if that is due."""
        with self._lock:
            elapsed, left = self._clock() - self._begun, self._seconds_left()
            text = f"Working, {duration(elapsed)} so far"
            if self._done < self._total:
                text = f"{self._label}: {self._done:,}/{self._total:,}, {duration(elapsed)} so far"
                # A search may stop before its total, once its starts agree.
                text += "" if left is None else f", up to about {duration(left)} left"
            if sys.stderr.isatty():
                if elapsed >= _FIRST_REDRAW_SECONDS:
                    self._redraw(text)
                return
            is_news = (left or 0) >= _LONG_RUN_SECONDS and self._label not in self._announced
            if is_news:
                self._announced.add(self._label)
            if is_news or elapsed >= self._next_line:
                self._next_line = elapsed + min(max(elapsed, 10), _LONGEST_SILENCE_SECONDS)
                print(f"Progress: {text}.", file=sys.stderr, flush=True)

    def _redraw(self, text: str) -> None:
        with suppress(OSError, ValueError):
            text = text[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
        print(f"\r{text:{self._width}}", end="", file=sys.stderr, flush=True)
        self._width = len(text)

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """Keep the terminal's line free while something else is printed."""
        with self._lock:
            if self._width:
                print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
                self._width = 0
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        """Draw from another thread, so that compiling and long compiled calls are not silent."""
        finished = threading.Event()

        def keep_drawing() -> None:
            with suppress(OSError):
                while not finished.wait(_TICK_SECONDS):
                    self.draw()

        thread = threading.Thread(target=keep_drawing, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
            with self.cleared():
                pass
