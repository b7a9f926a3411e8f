"""The values that a number may take, and the error for one outside them."""

import dataclasses
import math
from typing import Any

import numpy as np

from .conversion import is_traced
from .warning import warn_caller


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of the real line, and how the values in it are laid out and fitted.

    `parameter` says what most of the fields mean. An `optional` field may be None, and a `vector` that
    `may_be_empty` need have no entries.
    """

    lower: float = -math.inf
    upper: float = math.inf
    includes_lower: bool = False
    includes_upper: bool = False
    vector: bool = False
    calibrated: bool = True
    percent_above: float | None = None
    optional: bool = False
    may_be_empty: bool = False
    cash: bool | None = None

    def contains(self, x: Any) -> Any:
        above = x >= self.lower if self.includes_lower else x > self.lower
        below = x <= self.upper if self.includes_upper else x < self.upper
        return above & below

    def __str__(self) -> str:
        left, right = "(["[self.includes_lower], ")]"[self.includes_upper]
        return f"{left}{self.lower:g}, {self.upper:g}{right}"


def check_value(name: str, value: Any, domain: Domain, warn: bool = True) -> None:
    """Raise for a concrete value outside the domain, and `warn` of one that looks like a percentage."""
    if is_traced(value):
        return
    array = np.asarray(value)
    outside = ~domain.contains(array)
    if outside.any():
        raise ValueError(f"{_culprit(name, array, outside)} is outside its domain {domain}")
    if warn and domain.percent_above is not None:
        large = np.abs(array) > domain.percent_above
        if large.any():
            warn_caller(
                f"{_culprit(name, array, large)} means {100 * array[large].flat[0]:g}%. Was it "
                "typed in percent? Rates and volatilities are decimals: 0.05 is 5%."
            )


def _culprit(name: str, array: np.ndarray, bad: np.ndarray) -> str:
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    return f"{name}{list(index) if index else ''} = {float(array[index])!r}"
