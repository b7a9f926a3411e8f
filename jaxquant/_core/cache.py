"""Compiled code kept on disk between processes."""

import contextlib
import math
import numbers
import os
from pathlib import Path

import jax
import platformdirs

from .warning import warn_caller

DEFAULT_GB = 1.0


def enable_cache(max_gb: float = DEFAULT_GB) -> Path | None:
    """Keep compiled code on disk, so that later processes need not compile it again.

    This turns on JAX's persistent cache for the whole process, in a folder that only you can reach:
    `~/.cache/jaxquant` on Linux. If JAX has been given another folder, as by
    `JAX_COMPILATION_CACHE_DIR`, that one stays in use with its own settings.

    Args:
        max_gb: The most gigabytes to keep, above 0. What has gone unused longest is deleted first.

    Returns:
        The folder in use. If it cannot be made, or kept from other users, the result is None and
        there is a warning.
    """
    if not isinstance(max_gb, numbers.Real) or not 0 < max_gb < math.inf:
        raise ValueError(f"max_gb must be a positive number of gigabytes, got {max_gb!r}")
    try:
        return start_cache(max_gb)
    except OSError as error:
        warn_caller(f"Compiled code will not be kept. {error}")
        return None


def start_cache(max_gb: float) -> Path:
    """As `enable_cache`, with an `OSError` for its warning."""
    from jax.experimental.compilation_cache import compilation_cache

    folder = platformdirs.user_cache_path("jaxquant")
    chosen = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if chosen and Path(chosen) != folder:
        return Path(chosen)
    _make_private(folder)
    _stamp_entries(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", math.ceil(max_gb * 1e9))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # JAX reads these settings only once, at its first compile.
    compilation_cache.reset_cache()
    return folder


def _make_private(folder: Path) -> None:
    """What is read from the folder is run, so nobody else may be able to write there."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.lstat()
    if os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o077):
        raise PermissionError(
            f"{str(folder)!r} is a link, or others have access to it. Delete it, and a private "
            "folder will take its place."
        )


def _stamp_entries(folder: Path) -> None:
    """Give a time of last use to each entry without one, or JAX would refuse to add any more.

    A cache without a limit writes no such times, and a process may be killed before it writes one.
    """
    names = set(os.listdir(folder))
    for key in (name.removesuffix("-cache") for name in names if name.endswith("-cache")):
        if f"{key}-atime" not in names:
            with contextlib.suppress(FileNotFoundError):  # Another process has just evicted it.
                written = (folder / f"{key}-cache").stat().st_mtime_ns
                (folder / f"{key}-atime").write_bytes(written.to_bytes(8, "little"))
