"""A vanilla's time value, and what is reported when a method cannot resolve it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.descriptions import known
from .._core.precision import attainable
from .._market.black import intrinsic, unresolved_time_value
from .._market.market import Market, escrow, has_escrow, risky
from .._products.terms import Feature, Terms
from .results import Estimate


class BlackInputs(NamedTuple):
    """What Black's formula needs of a vanilla that starts now or later, but for its volatility.

    The forward and the strike leave out any dividends that are still in escrow at maturity.
    """

    discount: Array
    forward: Array
    strike: Array
    sign: Array
    time: Array

    @staticmethod
    def of(terms: Terms, market: Market) -> "BlackInputs":
        (strike, sign), end = known(terms.vanilla), terms.maturity
        time = end
        if terms.start is not None:
            strike, time = strike * market.forward(terms.start.time), end - terms.start.time
        forward = market.forward(end)
        if has_escrow(market):
            forward, strike = risky(market).forward(end), strike - escrow(market, end)
        parts = market.discount(end), forward, strike, sign, time
        return BlackInputs(*jnp.broadcast_arrays(*parts))


def is_vanilla(terms: Terms | None) -> bool:
    """Whether these are the terms of a European call or put, which may start later."""
    if terms is None or terms.vanilla is None:
        return False
    return terms.features in (Feature.NONE, Feature.FORWARD_START)


def without_noise(result: Estimate, terms: Terms, market: Market) -> Estimate:
    """A vanilla's price, with a time value below its small error replaced by the least there is.

    Such a time value is rounding noise, which would pass for an implied volatility. The least one
    has none. Derivatives are left as they are.
    """
    discount, forward, strike, sign, _ = BlackInputs.of(terms, lax.stop_gradient(market))
    floor, (value, error) = intrinsic(forward, strike, sign), lax.stop_gradient(result)
    is_noise = (value - discount * floor < error) & (error > 0)
    is_noise &= error <= attainable(1e-6) * market.spot
    least = lax.stop_gradient(discount * (floor + unresolved_time_value(forward, strike, floor)))
    return Estimate(
        jnp.where(is_noise, least + (result.value - value), result.value),
        jnp.where(is_noise, error + jnp.abs(value - least), error),
    )
