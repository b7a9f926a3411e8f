"""Spot and curves."""

import jax.numpy as jnp
from jax import Array

from .._core.parameters import AbstractChecked, as_float, parameter, parameters, replace
from .._core.types import Level, Rate, Real
from .curve import Curve, accumulate, roll_forward


class Market(AbstractChecked):
    """The spot price, the interest rate and the dividend yield.

    `rate` and `dividend` are continuously compounded numbers, or a `Curve` each. An array of
    spots broadcasts with the fields of the product.
    """

    spot: Level = parameter(above=0)
    rate: Rate | Curve = parameter(default=0.0, percent_above=0.5)
    dividend: Rate | Curve = parameter(default=0.0, percent_above=0.5)

    def discount(self, t: Real) -> Array:
        """The value today of 1 paid at `t`."""
        return jnp.exp(-accrued(self.rate, as_float(t, "t")))

    def forward(self, t: Real) -> Array:
        """The forward price for delivery at `t`."""
        return jnp.multiply(*jnp.broadcast_arrays(self.spot, jnp.exp(carry(self, t))))


def accrued(rate: Array | Curve, t: Array) -> Array:
    """The integral of the short rate from 0 to `t`."""
    return accumulate(rate.times, rate.zero_rates, t) if isinstance(rate, Curve) else rate * t


def carry(market: Market, t: Real) -> Array:
    """The logarithm of the forward over the spot."""
    t = as_float(t, "t")
    return accrued(market.rate, t) - accrued(market.dividend, t)


def shift_market(market: Market, spot: Real, rate: Real = 0.0, dividend: Real = 0.0) -> Market:
    """The market with its spot moved, and each of its curves moved in parallel."""
    shifts = {"spot": spot, "rate": rate, "dividend": dividend}
    return replace(
        market,
        {
            name: value + shifts[name.partition(".")[0]]
            for name, value, _ in parameters(market)
            if not name.endswith(".times")
        },
    )


def market_at(market: Market, t: Array) -> Market:
    """The market whose curves are the forward curves from `t`."""
    fields = {}
    for name in ("rate", "dividend"):
        if isinstance(curve := getattr(market, name), Curve):
            rolled = roll_forward(curve.times, curve.zero_rates, t)
            fields[f"{name}.times"], fields[f"{name}.zero_rates"] = rolled
    return replace(market, fields)


def check_curves(market: Market) -> None:
    for name in ("rate", "dividend"):
        value = getattr(market, name)
        leaves = (value.times, value.zero_rates) if isinstance(value, Curve) else (value,)
        if any(jnp.ndim(leaf) != isinstance(value, Curve) for leaf in leaves):
            raise ValueError(
                f"Market.{name} has shape {jnp.shape(leaves[-1])}, but must be one number or one "
                "Curve(times, zero_rates). To price in many markets, use jax.vmap."
            )


def curve_among(market: Market) -> str | None:
    """The name of the first of the rate and the dividend that is a `Curve`, if either is."""
    rates = {"rate": market.rate, "dividend": market.dividend}
    return next((name for name, rate in rates.items() if isinstance(rate, Curve)), None)
