"""Progress, on a clock that the tests move."""

import sys
import threading

import pytest

from jaxmarkov.cli.console import progress_bar, tell
from jaxmarkov.cli.progress import ProgressDisplay


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def lines_of_a_run(seconds, capsys, compiling=0):
    """The time and text of each line, for work that advances by one unit a second."""
    clock, lines = Clock(), []
    display = ProgressDisplay(clock)
    for second in range(1, compiling + seconds + 1):
        clock.now = second
        if second > compiling:
            display("Searching", second - compiling, seconds)
        display.draw()
        out, err = capsys.readouterr()
        assert not out
        lines += [(second, line) for line in err.splitlines()]
    return lines


def test_a_short_run_logs_nothing(capsys):
    assert lines_of_a_run(3, capsys, compiling=6) == []


def test_a_long_run_says_so_at_once_and_then_seldom(capsys):
    lines = lines_of_a_run(3000, capsys, compiling=5)
    assert lines[0] == (7, "Progress: Searching: 2/3,000, 7 s so far, up to about 50 minutes left.")
    assert 6 <= len(lines) <= 15


def test_work_that_reports_nothing_is_not_silent(capsys):
    assert lines_of_a_run(1, capsys, compiling=25) == [
        (10, "Progress: Working, 10 s so far."),
        (20, "Progress: Working, 20 s so far."),
    ]


def test_each_stage_has_its_own_estimate(capsys):
    display = ProgressDisplay(clock := Clock())
    for clock.now, *report in [(1, "Searching", 9, 9), (2, "Bootstrap", 1, 62)]:
        display(*report)
    clock.now = 4
    display("Bootstrap", 2, 62)
    display.draw()
    assert "Bootstrap: 2/62, 4 s so far, up to about 2 minutes left" in capsys.readouterr().err


def test_a_terminal_has_one_line_that_makes_way_for_messages(capsys, monkeypatch):
    drawn = threading.Event()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxmarkov.cli.progress._FIRST_REDRAW_SECONDS", 0)
    draw = ProgressDisplay.draw
    monkeypatch.setattr(ProgressDisplay, "draw", lambda self: (draw(self), drawn.set()))
    with progress_bar() as progress:
        progress("Searching", 3, 9)
        if not drawn.wait(60):
            pytest.fail("Nothing was drawn while the main thread was busy.")
        tell("Notice", "Text.")
    out, err = capsys.readouterr()
    assert not out
    assert "\rSearching: 3/9" in err
    assert " \rNotice: Text.\n" in err
