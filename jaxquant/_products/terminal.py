"""Payoffs that depend only on the price at maturity, and are linear between a few strikes."""

import abc
from typing import Any, NamedTuple

from jax import Array

from .base import AbstractPathProduct


class Legs(NamedTuple):
    """The payoff cash + asset S + sum_j (capped_j min(S, K_j) + digital_j 1{S > K_j}).

    `strike`, `capped` and `digital` have j as their last axis. `digital` is None if the payoff is
    continuous.
    """

    cash: Any
    asset: Any
    strike: Array
    capped: Any
    digital: Any = None


class AbstractTerminal(AbstractPathProduct):
    """A product that the law of the final price is enough to value."""

    @abc.abstractmethod
    def _legs(self) -> Legs:
        """The payoff in parts, for the whole batch."""
