import os
import subprocess
import sys

import pytest

from jaxmarkov.cli.process import available_cores, cache_directory


def test_the_cache_can_move_or_be_off_or_unwritable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    moved = tmp_path / "a" / "b"
    for setting, expected in [(moved, moved), ("off", None), (tmp_path / "file" / "b", None)]:
        monkeypatch.setenv("JAXMARKOV_CACHE", str(setting))
        assert cache_directory() == expected


@pytest.mark.parametrize("chosen", [{}, {"XLA_FLAGS": "--xla_force_host_platform_device_count=5"}])
def test_there_is_a_device_a_core_unless_the_user_chose(chosen, tmp_path):
    script = """
from jaxmarkov.cli.process import configure_jax
configure_jax()
import jax
jax.jit(lambda x: x + 1)(1)
print(len(jax.devices("cpu")))
"""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "XLA"))}
    environment = inherited | chosen | {"JAXMARKOV_CACHE": str(tmp_path)}
    devices = int(subprocess.check_output([sys.executable, "-c", script], env=environment))
    assert devices == (5 if chosen else available_cores())
    assert any(tmp_path.iterdir())
