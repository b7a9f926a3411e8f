"""Short-rate models, their bond prices, and the Gaussian factor that hybrids simulate."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import nan_unless
from ..._core.parameters import (
    AbstractChecked,
    Domain,
    as_float,
    check,
    check_value,
    is_valid,
    parameter,
)
from ..._core.types import Rate, Real, Speed
from ..._market.market import Market
from ..._numerics.special.elementary import decay_integral, polynomial, sqrt_or_zero
from ..meanings import (
    NORMAL_RATE_VOLATILITY,
    RATE_MEAN,
    RATE_SPEED,
    ROOT_RATE_VOLATILITY,
    SHORT_RATE,
)
from ..processes.cir import CIR
from ..steps import Step

_MEAN_SERIES = [(-1) ** n / math.factorial(n + 2) for n in range(12)]
_SQUARE_SERIES = [(-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in range(12)]


def _loading_moments(y: Array) -> tuple[Array, Array]:
    """The means of b and b^2 over [0, 1], where b(s) = (1 - exp(-y s))/y."""
    small = y < 0.2
    safe = jnp.where(small, 1.0, y)
    b = -jnp.expm1(-safe) / safe
    mean = (1 - b) / safe
    return (
        jnp.where(small, polynomial(_MEAN_SERIES, y), mean),
        jnp.where(small, polynomial(_SQUARE_SERIES, y), (mean - b * b / 2) / safe),
    )


class RateStep(NamedTuple):
    """One step of a rate factor: its new value, its integral, and the change in its driver W."""

    value: Array
    integral: Array
    brownian: Array


class GaussianFactor(NamedTuple):
    """The Ornstein-Uhlenbeck process dx = -kappa x dt + sigma dW, from zero.

    A Hull-White rate is x plus a function of time. Up to t, its integral exceeds that of the
    market's forward rate by int x + `integral_variance(t)`/2.
    """

    kappa: Array
    sigma: Array

    def integral_variance(self, t: Array) -> Array:
        """The variance of the integral of x up to t."""
        return self.sigma**2 * t**3 * _loading_moments(self.kappa * t)[1]

    def convexity(self, step: Step) -> Array:
        """What to add to a step's integral of x, to get the rate's excess over the market's."""
        return (self.integral_variance(step.time + step.dt) - self.integral_variance(step.time)) / 2

    def step(self, x: Array, step: Step) -> RateStep:
        """An exact step of any length, from two normals."""
        dt = step.dt
        mean, square = _loading_moments(self.kappa * dt)
        z, other = step.draws.normal(), step.draws.normal()
        root = sqrt_or_zero(dt)
        noise = dt * root * (mean * z + sqrt_or_zero(square - mean**2) * other)
        integral = x * decay_integral(self.kappa, dt) + self.sigma * noise
        return RateStep(x - self.kappa * integral + self.sigma * root * z, integral, root * z)


def _checked(model: AbstractChecked, name: str, years: Any) -> Array:
    """A span of time as an array, which is NaN where it or the model is traced and invalid."""
    check(model)
    years, domain = as_float(years, name), Domain(0.0, includes_lower=True)
    check_value(name, years, domain)
    return nan_unless(is_valid(model) & domain.contains(years), years)


class HullWhite(AbstractChecked):
    """Hull and White (1990): dr = kappa (theta(t) - r) dt + sigma dW, fitted to a market's curve."""

    kappa: Speed = parameter(at_least=0, doc=RATE_SPEED)
    sigma: Real = parameter(at_least=0, percent_above=0.5, doc=NORMAL_RATE_VOLATILITY)

    def bond(self, maturity: Real, market: Market, time: Real = 0.0, excess: Real = 0.0) -> Array:
        """The value at `time` of 1 paid at `maturity`.

        Args:
            maturity: When the bond pays, in years from today. No earlier than `time`.
            market: The market whose curve the model fits.
            time: When the bond is valued, in years from today. At least 0.
            excess: The short rate at `time`, less today's forward rate for that instant: 0.01 is
                1%.
        """
        time, maturity = _checked(self, "time", time), as_float(maturity, "maturity")
        b = decay_integral(self.kappa, _checked(self, "maturity - time", maturity - time))
        variance = self.sigma**2 * decay_integral(2 * self.kappa, time)
        forward = market.discount(maturity) / market.discount(time)
        return forward * jnp.exp(-b * as_float(excess, "excess") - variance * b * b / 2)


class Vasicek(AbstractChecked):
    """Vasicek (1977): dr = kappa (theta - r) dt + sigma dW."""

    r0: Rate = parameter(percent_above=0.5, doc=SHORT_RATE)
    kappa: Speed = parameter(at_least=0, doc=RATE_SPEED)
    theta: Rate = parameter(percent_above=0.5, doc=RATE_MEAN)
    sigma: Real = parameter(at_least=0, percent_above=0.5, doc=NORMAL_RATE_VOLATILITY)

    def bond(self, maturity: Real) -> Array:
        """The value today of 1 paid at `maturity`, which is in years and at least 0.

        Args:
            maturity: When it pays, in years.
        """
        t = _checked(self, "maturity", maturity)
        mean = self.theta * t + (self.r0 - self.theta) * decay_integral(self.kappa, t)
        return jnp.exp(GaussianFactor(self.kappa, self.sigma).integral_variance(t) / 2 - mean)


class CIRRate(AbstractChecked):
    """Cox, Ingersoll and Ross (1985): dr = kappa (theta - r) dt + sigma sqrt(r) dW."""

    r0: Rate = parameter(at_least=0, percent_above=0.5, doc=SHORT_RATE)
    kappa: Speed = parameter(above=0, doc=RATE_SPEED)
    theta: Rate = parameter(at_least=0, percent_above=0.5, doc=RATE_MEAN)
    sigma: Real = parameter(at_least=0, doc=ROOT_RATE_VOLATILITY)

    def bond(self, maturity: Real) -> Array:
        """The value today of 1 paid at `maturity`, which is in years and at least 0.

        Args:
            maturity: When it pays, in years.
        """
        t = _checked(self, "maturity", maturity)
        process = CIR(self.kappa, self.theta, self.sigma)
        return jnp.exp(process.log_integral_mgf(self.r0, jnp.asarray(-1.0), t))
