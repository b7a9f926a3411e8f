"""Settings of the whole process, which a command may choose and a library may not."""

import gc
import os
from pathlib import Path

import jax
import platformdirs

from .._core.compiling import FAST_COMPILE
from .._core.threads import usable_cores


def prepare_process() -> None:
    """Call this before the first array is made."""
    # Tracing makes millions of small objects that live on, and collecting them is wasted time.
    gc.set_threshold(100_000, 50, 100)
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    if not jax.config.jax_compilation_cache_dir and (folder := private_cache()):  # pyright: ignore
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def compile_quickly() -> None:
    """For a process that mostly compiles. Call this before the first array is made."""
    flags = [f"--{name}={str(value).lower()}" for name, value in FAST_COMPILE]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()


def private_cache() -> Path | None:
    """The folder for compiled code, or None if it cannot be kept from other users.

    What is read from it is run, so nobody else may be able to write there.
    """
    folder = platformdirs.user_cache_path("jaxquant")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    if os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o077):
        return None
    return folder
