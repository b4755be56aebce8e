import errno
import io
import os
import subprocess
import sys
from contextlib import redirect_stdout

import pytest

import jaxmarkov as jm
from jaxmarkov.cli.console import write
from jaxmarkov.cli.main import main


@pytest.mark.parametrize(
    "line",
    [
        "counts a.csv --horizon 2.5",
        "panel a.csv --horizon=2.5",
        "hmm a.csv --classes 15e-1",
        "simulate a.fit --visits 0,1 --subjects 0.4",
        "decide a.fit a.toml --draws 99.9",
    ],
)
def test_a_fraction_is_refused_for_a_whole_number(line, capsys):
    assert main(line.split()) == 2
    assert "Give a whole number" in capsys.readouterr().err


def test_whole_numbers_in_other_spellings_and_true_fractions_pass(capsys):
    assert (
        main(["counts", "absent.csv", "--seed", "2.0", "--starts", "1e2", "--min-stay", "0.5"]) == 2
    )
    assert "no such file" in capsys.readouterr().err


def test_redirected_output_is_utf8_whatever_the_console(tmp_path):
    jm.fit_counts([[8, 2], [1, 9]], cycles=1, states="≥5,b").save(tmp_path / "a.fit")
    command = [sys.executable, "-m", "jaxmarkov", "simulate", tmp_path / "a.fit", "--visits", "0,1"]
    western = os.environ | {"PYTHONIOENCODING": "cp1252"}
    run = subprocess.run(command, capture_output=True, env=western, check=True)
    assert "1,0,≥5" in run.stdout.decode("utf-8")


def test_a_pipe_that_is_closed_as_on_windows_counts_as_broken():
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with redirect_stdout(ClosedPipe()), pytest.raises(BrokenPipeError):
        write("text")
