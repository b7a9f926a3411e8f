"""What the backward methods share."""

import abc
from typing import Any, NamedTuple

from jax import Array

from ..._market.market import Market
from ..method import AbstractDeterministicMethod


class ExerciseBoundary(NamedTuple):
    """At each of `times`, a put is exercised at or below `spot` and a call at or above it.

    `spot` is 0 for a put, and infinite for a call, where exercise never pays. Under stochastic
    volatility it has a second axis, along `variance`, which is None otherwise.
    """

    times: Array
    spot: Array
    variance: Array | None = None


class AbstractBackwardMethod(AbstractDeterministicMethod):
    """A deterministic method that steps back from maturity."""

    @abc.abstractmethod
    def _boundary(self, model: Any, product: Any, market: Market) -> ExerciseBoundary:
        """The boundary of one Bermudan or American contract with scalar fields."""
