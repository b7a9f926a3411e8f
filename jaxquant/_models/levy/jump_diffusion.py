"""Brownian motion with compound Poisson jumps."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.parameters import parameter, replace
from ..._core.types import Intensity, Real, Volatility
from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import normal_pdf
from ..dynamics import Offers
from ..meanings import DIFFUSION_VOLATILITY, JUMP_MEAN, JUMP_RATE, JUMP_STD
from ..processes.jumps import JUMPS_PER_STEP, NormalJumps
from ..steps import Increment
from .base import AbstractLevyModel

# At this rate a single step of 30 years expects 300 jumps, which can still be counted.
_RATE_FOR_ONE_STEP = 10.0


def _steps_per_year(lam: Array) -> Array:
    """Steps of any length are exact, so they are only split to keep the counts within reach."""
    return jnp.where(lam > _RATE_FOR_ONE_STEP, lam / JUMPS_PER_STEP, 0.0)


class Merton(AbstractLevyModel):
    """Merton (1976): a diffusion, and normal jumps of the log-price at rate `lam`.

        psi(u) = -sigma^2 u^2/2 + lam (exp(i u jump_mean - jump_std^2 u^2/2) - 1)

    A mean percentage jump mu corresponds to jump_mean = log(1 + mu) - jump_std^2/2. Vega is the
    derivative in `sigma`.
    """

    sigma: Volatility = parameter(at_least=0, percent_above=5, doc=DIFFUSION_VOLATILITY)
    lam: Intensity = parameter(at_least=0, doc=JUMP_RATE)
    jump_mean: Real = parameter(doc=JUMP_MEAN)
    jump_std: Real = parameter(at_least=0, doc=JUMP_STD)

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(0.75 * volatility, 0.5, -0.7 * volatility, 0.6 * volatility)

    def shift_volatility(self, shift: Array) -> Self:
        return replace(self, {"sigma": self.sigma + shift})

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION | Offers.LEVY_DENSITY | Offers.EXPONENT_ENVELOPE

    @property
    def _jumps(self) -> NormalJumps:
        return NormalJumps(self.lam, self.jump_mean, self.jump_std)

    def levy_density(self, x: Real) -> Array:
        """The expected number of jumps in a year, per unit of size, at each log-jump size `x`.

        Args:
            x: The size of a jump in the log-price.
        """
        x = as_float(x, "x")
        return self.lam * normal_pdf((x - self.jump_mean) / self.jump_std) / self.jump_std

    def exponent(self, u: Array) -> Array:
        return -0.5 * (self.sigma * u) ** 2 + self._jumps.exponent(u)

    def exponent_envelope(self, u: Array) -> Array:
        return -0.5 * jnp.real((self.sigma * u) ** 2) + self._jumps.exponent_envelope(u)

    def variation_exponent(self, c: Array) -> Array:
        """log E[exp(c [X]_1)] for the quadratic variation [X], and complex `c` with Re c <= 0."""
        return c * self.sigma**2 + self._jumps.variation_exponent(c)

    def increment(self, dt: Array, draws: Draws) -> Increment:
        jumps = self._jumps.increment(dt, draws)
        return jumps._replace(variance=jumps.variance + self.sigma**2 * dt)

    def steps_per_year(self) -> Array:
        return _steps_per_year(self.lam)


class Kou(AbstractLevyModel):
    """Kou (2002): a diffusion, and double exponential jumps of the log-price at rate `lam`.

        psi(u) = -sigma^2 u^2/2 + lam i u (p_up/(eta_up - i u) - (1 - p_up)/(eta_down + i u))

    The forward is finite only for eta_up > 1. Vega is the derivative in `sigma`.
    """

    sigma: Volatility = parameter(at_least=0, percent_above=5, doc=DIFFUSION_VOLATILITY)
    lam: Intensity = parameter(at_least=0, doc=JUMP_RATE)
    p_up: Real = parameter(at_least=0, at_most=1, doc="The probability that a jump is upward.")
    eta_up: Real = parameter(
        above=1, doc="One over the mean upward jump of the log-price: 20 is about 5%."
    )
    eta_down: Real = parameter(
        above=0, doc="One over the mean downward jump of the log-price: 10 is about 10%."
    )

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(0.75 * volatility, 1.0, 0.3, 1 + 4 / volatility, 2 / volatility)

    def shift_volatility(self, shift: Array) -> Self:
        return replace(self, {"sigma": self.sigma + shift})

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION | Offers.LEVY_DENSITY

    def levy_density(self, x: Real) -> Array:
        """The expected number of jumps in a year, per unit of size, at each log-jump size `x`.

        Args:
            x: The size of a jump in the log-price.
        """
        x = as_float(x, "x")
        eta = jnp.where(x > 0, self.eta_up, self.eta_down)
        return self.lam * jnp.where(x > 0, self.p_up, 1 - self.p_up) * eta * jnp.exp(-eta * abs(x))

    def exponent(self, u: Array) -> Array:
        iu = 1j * u
        sides = self.p_up / (self.eta_up - iu) - (1 - self.p_up) / (self.eta_down + iu)
        return -0.5 * (self.sigma * u) ** 2 + self.lam * iu * sides

    def increment(self, dt: Array, draws: Draws) -> Increment:
        # Two counts, since choosing each jump's side would not be continuous in p_up.
        up = draws.exponential_sum(draws.poisson(self.lam * self.p_up * dt))
        down = draws.exponential_sum(draws.poisson(self.lam * (1 - self.p_up) * dt))
        return Increment(up / self.eta_up - down / self.eta_down, self.sigma**2 * dt)

    def steps_per_year(self) -> Array:
        return _steps_per_year(self.lam)
