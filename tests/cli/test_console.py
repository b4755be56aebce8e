import sys

from jaxmarkov.cli.console import progress_bar


def test_no_bar_away_from_a_terminal(capsys):
    with progress_bar() as progress:
        assert progress is None
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar_on_standard_error(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar() as progress:
        progress("Searching", 8, 8)
        progress("[/again]", 3, 9)
    out, err = capsys.readouterr()
    assert not out
    assert "[/again]" in err
    assert "3/9" in err
