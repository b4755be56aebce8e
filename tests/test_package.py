import subprocess
import sys

import pytest

import jaxmarkov


@pytest.mark.parametrize("name", jaxmarkov.__all__)
def test_public_names_load(name):
    assert getattr(jaxmarkov, name) is not None


def test_other_names_do_not():
    assert not hasattr(jaxmarkov, "fit_count")


def test_importing_loads_no_jax_and_changes_none_of_its_settings():
    script = """
import sys, jaxmarkov
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from jaxmarkov import *
assert before.items() <= jax.config.values.items()
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
