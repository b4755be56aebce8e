"""Process-wide JAX settings, which only the command line may choose."""

import os
import tempfile
from pathlib import Path

from platformdirs import user_cache_path


def configure_jax() -> None:
    """Use every core and keep compiled programs. Call this before JAX first computes."""
    import jax

    if not _device_count_is_chosen():
        jax.config.update("jax_num_cpu_devices", available_cores())
    if (directory := cache_directory()) is None:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _device_count_is_chosen() -> bool:
    flags = os.environ.get("XLA_FLAGS", "")
    return "JAX_NUM_CPU_DEVICES" in os.environ or "xla_force_host_platform_device_count" in flags


def available_cores() -> int:
    """Count the cores this process may use, which a scheduler can set below the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cache_directory() -> Path | None:
    """Find a writable place for compiled programs, or None if there is none or it is turned off."""
    setting = os.environ.get("JAXMARKOV_CACHE", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if setting is not None and setting.strip().lower() in {"", "0", "off", "false", "no"}:
        return None
    try:
        directory = Path(setting).expanduser() if setting else user_cache_path("jaxmarkov")
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory):
            return directory
    except (OSError, RuntimeError):
        return None
