"""Brownian motion on an inverse Gaussian clock."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.conversion import as_float
from ..._core.parameters import parameter
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..dynamics import Offers
from ..steps import Increment
from ..vega import speed_up
from .base import AbstractLevyModel


class NIG(AbstractLevyModel):
    """The normal inverse Gaussian process of Barndorff-Nielsen (1997):

        psi(u) = delta (sqrt(alpha^2 - beta^2) - sqrt(alpha^2 - (beta + i u)^2)).

    It needs |beta| < alpha, and beta + 1 < alpha for a finite forward. Vega raises the volatility
    by scaling `delta`.
    """

    alpha: Real = parameter(above=0.5, doc="The steepness of the tails. Lower is heavier.")
    beta: Real = parameter(doc="The asymmetry. Below 0, returns are skewed to the left.")
    delta: Real = parameter(
        above=0, doc="The scale, per year. The variance of returns is in proportion to it."
    )

    def constraints(self) -> dict[str, Any]:
        return {
            "|beta| < alpha": abs(self.beta) < self.alpha,
            "beta + 1 < alpha for a finite forward": self.beta + 1 < self.alpha,
        }

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(1 + 2.2 / volatility, -0.8 / volatility, volatility * (1.8 + volatility))

    def shift_volatility(self, shift: Array) -> Self:
        return speed_up(self, "delta", shift)

    @property
    def _gamma(self) -> Array:
        return jnp.sqrt((self.alpha - self.beta) * (self.alpha + self.beta))

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION | Offers.LEVY_DENSITY

    def levy_density(self, x: Real) -> Array:
        """The expected number of jumps in a year, per unit of size, at each log-jump size `x`.

        Args:
            x: The size of a jump in the log-price.
        """
        x = as_float(x, "x")
        z = self.alpha * abs(x)
        # exp(z) K_1(z) is the integral of exp(-z (cosh t - 1)) cosh t, whose range shrinks with z.
        h = jnp.arccosh(1 + 40 / z) / 64
        t = jnp.tensordot(h, np.arange(0.5, 64), 0)
        bessel = h * (jnp.exp(-2 * z[..., None] * jnp.sinh(t / 2) ** 2) * jnp.cosh(t)).sum(-1)
        return self.delta * self.alpha * jnp.exp(self.beta * x - z) * bessel / (np.pi * abs(x))

    def exponent(self, u: Array) -> Array:
        # The difference of roots is rationalised, since it cancels in the Gaussian limit.
        excess = u * (u - 2j * self.beta)
        return -self.delta * excess / (self._gamma + jnp.sqrt(self._gamma**2 + excess))

    def increment(self, dt: Array, draws: Draws) -> Increment:
        clock = draws.inverse_gaussian(jnp.maximum(self.delta * dt, 1e-30), self._gamma)
        return Increment(self.beta * clock, clock)
