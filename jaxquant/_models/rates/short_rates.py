"""Short-rate models and their bond prices."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.derivatives import nan_unless
from ..._core.domain import Domain, check_value
from ..._core.parameters import AbstractChecked, check, is_valid, parameter
from ..._core.types import Rate, Real, Speed
from ..._market.market import Market
from ..._numerics.special.elementary import decay_integral
from ..meanings import (
    NORMAL_RATE_VOLATILITY,
    RATE_MEAN,
    RATE_SPEED,
    ROOT_RATE_VOLATILITY,
    SHORT_RATE,
)
from ..processes.cir import CIR
from .gaussian_factor import GaussianFactor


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
