"""Black volatilities of option prices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.derivatives import nan_unless
from .._core.parameters import Real, as_float, batch_shape, is_valid
from .._core.precision import warn_if_float32
from .._market.black import black, implied_deviation
from .._market.market import Market, check_curves
from .._numerics.special.elementary import sqrt_or_zero
from .._pricing.checks import check_market
from .._products.early_exercise import American
from .._products.european import European
from .._products.fields import sign_of
from .._products.forward_start import ForwardStart
from .american_vol import american_vol


def implied_vol(price: Real, option: European | ForwardStart | American, market: Market) -> Array:
    """The Black-Scholes volatility at which `option` is worth `price`, to near machine precision.

    It is 0 for a price with no time value, and NaN for one outside the no-arbitrage bounds. For
    a `ForwardStart` it is the volatility between the start and the maturity: the forward smile. For
    an `American` it is as accurate as that option's price.
    """
    warn_if_float32()
    vanilla = option.product if isinstance(option, ForwardStart) else option
    if not isinstance(vanilla, European | American):
        raise TypeError(
            f"implied_vol needs a European, a ForwardStart of one, or an American, got {option!r}"
        )
    check_market(market)
    check_curves(market)
    price = as_float(price, "price")
    shapes = price.shape, batch_shape(option), jnp.shape(market.spot)
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The shapes of the price, the option and the spot do not broadcast: {shapes}"
        ) from None
    return (american_vol if isinstance(option, American) else _implied_vol)(price, option, market)


@jax.jit
def _implied_vol(price: Array, option: Any, market: Market) -> Array:
    t, vanilla, unit = option.maturity, option, jnp.ones(())
    if isinstance(option, ForwardStart):
        t, vanilla, unit = t - option.start, option.product, market.forward(option.start)
    price, discount, forward, strike, unit, sign, t, *valid = jnp.broadcast_arrays(
        price,
        market.discount(option.maturity),
        market.forward(option.maturity),
        vanilla.strike,  # pyright: ignore[reportAttributeAccessIssue]
        unit,
        sign_of(vanilla),
        t,
        is_valid(option),
        is_valid(market),
    )
    deviation = implied_deviation(price / discount, forward, strike * unit, sign)
    possible = valid[0] & valid[1] & ((t > 0) | (deviation == 0))
    return nan_unless(possible, deviation / jnp.sqrt(jnp.where(t > 0, t, 1.0)))


def black_price(volatility: Array, option: European, market: Market) -> Array:
    """The inverse of `implied_vol`, for a volatility that may differ between options."""
    t = option.maturity
    discount, *terms = jnp.broadcast_arrays(
        market.discount(t), market.forward(t), option.strike, volatility, sqrt_or_zero(t)
    )
    forward, strike, volatility, root_t = terms
    sign = jnp.broadcast_to(sign_of(option), forward.shape)
    return discount * black(forward, strike, volatility * root_t, sign)
