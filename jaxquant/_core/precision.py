"""The floating-point width of the whole library."""

import functools
import os

import jax

from .warning import warn_caller


def default_to_float64() -> None:
    """Turn on 64-bit arrays, unless the user has decided through `JAX_ENABLE_X64`."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def is_float64() -> bool:
    return bool(jax.config.read("jax_enable_x64"))


def attainable(tolerance: float) -> float:
    """A tolerance meant for float64, widened in 32 bits to what rounding allows."""
    return tolerance if is_float64() else max(tolerance, 1e-5)


def warn_if_float32() -> None:
    if not is_float64():
        _warn_once()


@functools.cache
def _warn_once() -> None:
    warn_caller(
        "JAX is running in 32 bits, so prices are good to about 1e-4 of spot at best. "
        "Unset JAX_ENABLE_X64, or set it to 1, for full accuracy."
    )
