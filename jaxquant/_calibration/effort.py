"""How hard the compiler works on a fit."""

import contextlib
from collections.abc import Iterator

from .._core.compiling import RUN_ONCE, Options

_added: list[Options] = [()]


def fit_options(usual: Options) -> Options:
    return (*usual, *_added[-1])


@contextlib.contextmanager
def fitting_once() -> Iterator[None]:
    """Fits in every thread compile in a third of the time, and run four times as long."""
    _added.append(RUN_ONCE)
    try:
        yield
    finally:
        _added.pop()
