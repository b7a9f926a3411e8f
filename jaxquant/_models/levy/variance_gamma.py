"""Brownian motion on a gamma clock."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.domain import Domain, check_value
from ..._core.parameters import parameter
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..dynamics import Offers
from ..meanings import ACTIVITY, DOWN_DECAY, UP_DECAY
from ..steps import Increment
from ..vega import speed_up
from .base import AbstractLevyModel


class VarianceGamma(AbstractLevyModel):
    """The variance gamma process of Madan, Carr and Chang (1998), by its Lévy density:

        C exp(-G |x|)/|x| for x < 0,    C exp(-M x)/x for x > 0.

    The forward is finite only for M > 1. Vega raises the volatility by scaling `C`.

    `from_sigma_nu_theta` takes the paper's own parameters.
    """

    C: Real = parameter(above=0, doc=ACTIVITY)
    G: Real = parameter(above=0, doc=DOWN_DECAY)
    M: Real = parameter(above=1, doc=UP_DECAY)

    @classmethod
    def from_sigma_nu_theta(cls, sigma: Real, nu: Real, theta: Real) -> Self:
        """The model whose Lévy process is theta g + sigma W(g), on a gamma clock g of mean rate 1.

        Args:
            sigma: The volatility of the Brownian motion, as a decimal. Above 0.
            nu: The variance of the clock over a year, which sets the kurtosis. Above 0.
            theta: The drift of the Brownian motion, per year. Below 0, returns are skewed to the
                left.
        """
        sigma, nu, theta = as_float(sigma, "sigma"), as_float(nu, "nu"), as_float(theta, "theta")
        check_value("sigma", sigma, Domain(0))
        check_value("nu", nu, Domain(0))
        check_value("theta", theta, Domain())
        root = jnp.sqrt(theta**2 + 2 * sigma**2 / nu)
        return cls(1 / nu, (root + theta) / sigma**2, (root - theta) / sigma**2)

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(5.0, 2.6 / volatility, 1 + 4.2 / volatility)

    def shift_volatility(self, shift: Array) -> Self:
        return speed_up(self, "C", shift)

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION | Offers.LEVY_DENSITY

    def _decays_slowly(self) -> bool:
        return True

    def levy_density(self, x: Real) -> Array:
        """The expected number of jumps in a year, per unit of size, at each log-jump size `x`.

        Args:
            x: The size of a jump in the log-price.
        """
        x = as_float(x, "x")
        return self.C * jnp.exp(-jnp.where(x > 0, self.M, self.G) * abs(x)) / abs(x)

    def exponent(self, u: Array) -> Array:
        return -self.C * jnp.log1p(u * (u + 1j * (self.M - self.G)) / (self.G * self.M))

    def increment(self, dt: Array, draws: Draws) -> Increment:
        clock = draws.gamma(self.C * dt) / (self.G * self.M)
        return Increment((self.G - self.M) * clock, 2 * clock)
