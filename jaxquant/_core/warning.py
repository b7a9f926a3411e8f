"""Warnings that name the line of the caller's own code."""

import inspect
import warnings

# A call reaches the library's inner functions through these, to a depth that varies.
_PASSED_THROUGH = {"jaxquant", "equinox", "jax", "contextlib", "functools"}


def warn_caller(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _PASSED_THROUGH:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
