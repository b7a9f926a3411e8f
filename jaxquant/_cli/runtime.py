"""Settings of the whole process, which a command may choose and a library may not."""

import contextlib
import gc
import os

import jax

from .._core.cache import DEFAULT_GB, start_cache
from .._core.compiling import FAST_COMPILE
from .._core.threads import usable_cores


def prepare_process() -> None:
    """Call this before the first array is made."""
    # Tracing makes millions of small objects that live on, and collecting them is wasted time.
    gc.set_threshold(100_000, 50, 100)
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    with contextlib.suppress(OSError):
        start_cache(DEFAULT_GB)


def compile_quickly() -> None:
    """For a process that mostly compiles. Call this before the first array is made."""
    flags = [f"--{name}={str(value).lower()}" for name, value in FAST_COMPILE]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()
