"""Geometric Brownian motion."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, replace
from ..._core.types import Volatility
from ..._numerics.random.draws import Draws
from ..dynamics import Dynamics, Lognormal, Offers
from ..steps import Increment
from .base import AbstractLevyModel


class BlackScholes(AbstractLevyModel):
    """Black and Scholes (1973): dS/S = (r - q) dt + sigma dW.

    Vega is the derivative in `sigma`.

    Example:
        >>> model, market = jq.BlackScholes(sigma=0.2), jq.Market(spot=100, rate=0.05)
        >>> round(float(jq.price(model, jq.European(strike=100, maturity=1.0), market)), 4)
        10.4506
    """

    sigma: Volatility = parameter(
        at_least=0, percent_above=5, doc="The volatility, as a decimal: 0.2 is 20% a year."
    )

    _is_gaussian = True

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(volatility)

    def shift_volatility(self, shift: Array) -> Self:
        return replace(self, {"sigma": self.sigma + shift})

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION

    def _dynamics(self) -> Dynamics:
        return Dynamics(self.sigma, Lognormal(lambda t: self.sigma**2 * t, jnp.zeros(0)))

    def exponent(self, u: Array) -> Array:
        return -0.5 * (self.sigma * u) ** 2

    def variation_exponent(self, c: Array) -> Array:
        return c * self.sigma**2

    def increment(self, dt: Array, draws: Draws) -> Increment:
        return Increment(jnp.zeros(()), self.sigma**2 * dt)
