"""Brownian motion on a gamma clock."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import Domain, as_float, check_value, parameter
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..base import AbstractLevyModel, Increment
from ..dynamics import Offers
from ..vega import speed_up


class VarianceGamma(AbstractLevyModel):
    """Madan, Carr and Chang (1998), by its Lévy density:

        C exp(-G |x|)/|x| for x < 0,    C exp(-M x)/x for x > 0.

    The forward is finite only for M > 1. Vega raises the volatility by scaling `C`.
    """

    C: Real = parameter(above=0)
    G: Real = parameter(above=0)
    M: Real = parameter(above=1)

    @classmethod
    def from_sigma_nu_theta(cls, sigma: Real, nu: Real, theta: Real) -> Self:
        """theta g + sigma W(g), where the gamma clock g has mean 1 and variance `nu` a year."""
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

    def levy_density(self, x: Real) -> Array:
        """The yearly rate of log-jumps of size x."""
        x = as_float(x, "x")
        return self.C * jnp.exp(-jnp.where(x > 0, self.M, self.G) * abs(x)) / abs(x)

    def exponent(self, u: Array) -> Array:
        return -self.C * jnp.log1p(u * (u + 1j * (self.M - self.G)) / (self.G * self.M))

    def increment(self, dt: Array, draws: Draws) -> Increment:
        clock = draws.gamma(self.C * dt) / (self.G * self.M)
        return Increment((self.G - self.M) * clock, 2 * clock)
