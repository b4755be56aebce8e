"""The manual's examples run and print what it shows, and its site builds with no broken link."""

import doctest
import json
import re
import subprocess
import sys
from importlib import import_module

import pytest

import jaxmarkov as jm
from jaxmarkov.cli.main import COMMANDS, command_named, main
from tests.manual import DOCS, blocks_of, printed_by, shown_but_not_printed

LONG_PAGES = ("building-blocks", "jax-model", "grid", "health-records", "decisions")
PAGES = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.slow] if page.stem in LONG_PAGES else [])
    for page in sorted(DOCS.glob("*.md"))
    if blocks_of(page, "python", "sh")
]


@pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
@pytest.mark.usefixtures("this_process")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_print_what_it_shows(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    printed = printed_by(page, lambda: request.getfixturevalue("rscript"))
    assert shown_but_not_printed(page, printed) == []


@pytest.mark.usefixtures("this_process")
def test_the_readme_shows_what_its_command_prints(capsys):
    assert main(["counts", "--example", "hiv4"]) == 0
    printed = capsys.readouterr().out
    assert shown_but_not_printed(DOCS.parent / "README.md", printed) == []
    assert shown_but_not_printed(DOCS.parent / "README.md", printed.replace("0.9732", "0.9731"))


def test_the_site_builds_with_search_and_every_flag_and_name(tmp_path):
    """A link or an anchor that leads nowhere fails the build."""
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    run = subprocess.run(command, cwd=DOCS.parent, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    entries = json.loads((tmp_path / "search" / "search_index.json").read_text("utf-8"))["docs"]
    found_under = {entry["title"]: entry["text"] for entry in entries}
    assert set(jm.__all__) - found_under.keys() == {"__version__"}
    for name in COMMANDS:
        for option in command_named(name).flags.values():
            assert option.flag in found_under[f"jaxmarkov {name}"]


def test_the_reference_page_names_all_that_is_public():
    text = (DOCS / "reference.md").read_text()
    assert [name for name in jm.__all__ if not re.search(rf"`{name}[`( .]", text)] == []


def test_every_flag_in_the_manual_exists():
    flags = {option.flag for name in COMMANDS for option in command_named(name).flags.values()}
    of_other_programs = {
        "--help",
        "--nodes",
        "--ntasks-per-node",
        "--cpus-per-task",
        "--all",
        "--whole",
    }
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", page.read_text("utf-8")))
        assert named - flags - of_other_programs == set(), page.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [
        "maths.kernels.count_likelihood",
        "maths.kernels.powers",
        "blocks.best_cuts",
        "blocks.hidden_chains",
        "blocks.linked_matrices",
        "blocks.cohort_trace",
        "blocks.random_paths",
        "blocks.known_states",
        "api.fit_records",
        "api.build_model",
        "analysis.simulation.simulate",
    ],
)
def test_the_examples_in_the_kernels_docstrings(module):
    failed, tried = doctest.testmod(import_module(f"jaxmarkov.{module}"))
    assert (failed, tried > 0) == (0, True)
