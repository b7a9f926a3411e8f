"""The Black-Scholes volatility of an American option's price."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.compiling import standard_promotion
from .._core.derivatives import nan_unless
from .._core.parameters import batch_shape, is_valid, replace
from .._core.precision import attainable
from .._market.black import intrinsic
from .._market.market import Market
from .._models.levy.black_scholes import BlackScholes
from .._pricing.dispatch import method_for
from .._pricing.price import estimate
from .._products.early_exercise import American
from .._products.fields import sign_of

_HIGHEST = 10.0


@jax.jit
@standard_promotion()
def american_vol(price: Array, option: American, market: Market) -> Array:
    shape = jnp.broadcast_shapes(price.shape, batch_shape(option), jnp.shape(market.spot))

    def one(inputs: tuple[Array, American, Array]) -> Array:
        price, option, spot = inputs
        return _solve(price, option, replace(market, {"spot": spot}))

    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (price, option, market.spot))
    return lax.map(one, flat).reshape(shape)


def _value(volatility: Array, option: American, market: Market) -> Array:
    return estimate(BlackScholes(volatility), option, market).value


@jax.custom_jvp
def _solve(price: Array, option: American, market: Market) -> Array:
    """Regula falsi in its Illinois form, from a bracket whose low end is a volatility of zero."""
    t = option.maturity * jnp.linspace(0, 1, 2049)
    sign, tolerance = sign_of(option), attainable(1e-11) * market.spot
    floor = (market.discount(t) * intrinsic(market.forward(t), option.strike, sign)).max()
    method = method_for(BlackScholes(1.0), option, market, None)
    has_time_value = (price > floor + tolerance) & (option.maturity > 0)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, below, high, above, last, *_ = carry
        # Until some volatility gives too high a price, it doubles.
        trial = jnp.where(
            jnp.isinf(above), 2 * low + 0.3, low - below * (high - low) / (above - below)
        )
        result = estimate(BlackScholes(trial), option, market)
        miss = result.value - price
        under, again = miss < 0, miss * last > 0
        low, below = (
            jnp.where(under, trial, low),
            jnp.where(under, miss, below / jnp.where(again, 2, 1)),
        )
        high, above = (
            jnp.where(under, high, trial),
            jnp.where(under, above / jnp.where(again, 2, 1), miss),
        )
        # A time value within the error of the price has no digits to invert.
        is_sound = method.accepts(result, option, market) & (price - floor > result.error)
        return count + 1, low, below, high, above, miss, trial, is_sound

    def unfinished(carry: tuple[Array, ...]) -> Array:
        count, low, _, high, _, miss, *_ = carry
        return (jnp.abs(miss) > tolerance) & (high - low > 1e-11) & (low < _HIGHEST) & (count < 80)

    zero, far = jnp.zeros(()), jnp.full((), jnp.inf, float)
    start = zero, zero, floor - price, far, far, jnp.where(has_time_value, -far, zero), zero
    *_, miss, volatility, is_sound = lax.while_loop(unfinished, improve, (*start, zero > 0))
    found = jnp.where(
        has_time_value,
        is_sound & (jnp.abs(miss) < 1e3 * tolerance),
        jnp.abs(price - floor) <= tolerance,
    )
    return nan_unless(found & is_valid(option) & is_valid(market), volatility)


@_solve.defjvp
@standard_promotion()
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    volatility = _solve(*primals)
    moved = jax.jvp(lambda *rest: _value(volatility, *rest), primals[1:], tangents[1:])[1]
    vega = jax.jacfwd(_value)(volatility, *primals[1:])
    return volatility, (tangents[0] - moved) * jnp.where(volatility == 0, 0.0, 1 / vega)
