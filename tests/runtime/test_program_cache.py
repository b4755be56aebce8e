import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxmarkov.runtime import compilation, program_cache
from jaxmarkov.runtime.compilation import CachedProgram


def scaled_sum(values, *, factor):
    return factor * values.sum()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMARKOV_CACHE", str(tmp_path))
    return tmp_path / "programs"


@pytest.fixture
def compilations(monkeypatch):
    made, usual = [], compilation.tuned_jit
    monkeypatch.setattr(compilation, "tuned_jit", lambda f: made.append(f) or usual(f))
    return made


def run(factor=2):
    """As a new process would: nothing is held in memory."""
    return float(CachedProgram(scaled_sum)(np.arange(4.0) / 3, factor=factor))


def test_a_program_is_compiled_once_and_no_setting_changes(folder, compilations):
    before = dict(jax.config.values)
    assert [run(), run(), run(3)] == [4.0, 4.0, 6.0]
    assert (len(compilations), len(list(folder.iterdir()))) == (2, 2)
    assert dict(jax.config.values) == before


@pytest.mark.parametrize("damage", ["cut", "flipped", "not a program"])
def test_a_broken_entry_is_replaced(folder, compilations, monkeypatch, damage):
    run()
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    if damage == "not a program":
        monkeypatch.setattr(program_cache, "_path", lambda _: entry)
        program_cache.write_entry("", b"something else, with a valid checksum")
    else:
        entry.write_bytes(content[:-50] + (b"" if damage == "cut" else b"\xff" * 50))
    assert [run(), run()] == [4.0, 4.0]
    assert len(compilations) == 2


def test_the_entries_used_least_recently_go_first(folder, monkeypatch):
    monkeypatch.setattr(program_cache, "MAX_BYTES", 2500)
    for time, key in enumerate("ab"):
        program_cache.write_entry(key, b"x" * 1000)
        os.utime(program_cache._path(key), (time, time))
    program_cache.read_entry("a")
    program_cache.write_entry("c", b"x" * 1000)
    assert [program_cache.read_entry(key) is not None for key in "abc"] == [True, False, True]


@pytest.mark.parametrize("setting", ["off", "0", "", "file/below", "shared"])
def test_a_cache_that_is_off_or_unusable_is_passed_over(tmp_path, monkeypatch, setting):
    (tmp_path / "file").touch()
    (tmp_path / "shared" / "programs").mkdir(parents=True)
    (tmp_path / "shared" / "programs").chmod(0o777)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXMARKOV_CACHE", setting)
    assert program_cache.cache_directory() is None
    assert run() == 4.0


def test_a_small_fit_does_not_even_import_jax(tmp_path):
    rows = (
        f"{k // 3},{k % 3 * (1 + k // 3 % 7)},{'ab'[k % 5 % 2]},{k // 3 % 4}" for k in range(90)
    )
    (tmp_path / "a.csv").write_text("\n".join(["subject,time,state,x", *rows]))
    script = (
        "import sys; from jaxmarkov.cli.main import main\n"
        "for name in ('panel', 'hmm'): main([name, sys.argv[1], '--covariates', 'x', '--json'])\n"
        "print(sorted({'jax', 'pandas'} & sys.modules.keys()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "a.csv"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.count('"log_likelihood"') >= 2
    assert done.stdout.endswith("[]\n")
