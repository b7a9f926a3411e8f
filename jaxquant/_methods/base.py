"""What a pricing method is."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from .._market.market import Market
from .._models.base import AbstractModel
from .._products.base import AbstractProduct


class Estimate(NamedTuple):
    """A price, with its standard error under Monte Carlo and its numerical error otherwise."""

    value: Array
    error: Array


class AbstractMethod(eqx.Module):
    """The numerics that turn a model, a product and a market into a price."""

    # `price` refuses a result whose error is above this fraction of the spot.
    _error_limit: ClassVar[float] = 1e-6

    @abc.abstractmethod
    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        """Why this method cannot price the pair, or None if it can."""

    def _error_limit_for(self, product: AbstractProduct) -> float:
        return self._error_limit

    def _quick(self) -> "AbstractMethod":
        """A form that compiles faster and may give up, for an eager call to try first."""
        return self


class AbstractDeterministicMethod(AbstractMethod):
    """A method that prices each product by itself, and draws no random numbers."""

    @abc.abstractmethod
    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        """The price, with every future date nearer by `elapsed`.

        `elapsed` is zero: only its derivative matters, which is theta. The result must broadcast
        to the shape of the product and the spot.
        """
