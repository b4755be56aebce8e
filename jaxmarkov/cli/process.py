"""Process-wide JAX settings, which only the command line may choose."""

import os
import sys

from jaxmarkov.runtime.workers import available_cores


def configure_jax() -> None:
    """Give JAX a device for each core, should it come to be imported."""
    is_chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not is_chosen and "jax" not in sys.modules:
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(available_cores()))
