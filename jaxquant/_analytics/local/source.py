"""The implied variances of a model, a surface or a function, and the times at which they bend."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.precision import attainable
from ..._market.black import implied_deviation
from ..._market.market import Market, escrow, has_drops, risky
from ..._models.base import AbstractFourierModel, AbstractModel
from ..._models.capabilities import dynamics_of, is_users
from ..._models.levy.black_scholes import BlackScholes
from ..._numerics.breaks import find_breaks
from ..._pricing.price import smooth_estimate
from ..._products.european import European
from ..surface import AbstractSurface

Source = AbstractModel | Callable[[Array, Array], Array]

# Where a function's volatilities are turned into Black's, as multiples of the first at the money.
_LADDER = np.array([0.5, 1.0, 1.7, 3.0])


def driven(market: Market) -> Market:
    """The market of the price that a local volatility is a function of."""
    return market if has_drops(market) else risky(market)


def total_variance(source: Any, market: Market, k: Array, t: Array) -> Array:
    """Black's, for the driven price at the strike F(t) exp(k). It is NaN where it is not resolved."""
    k, t = jnp.broadcast_arrays(k, t)
    if isinstance(source, AbstractModel):
        return _of_model(source, driven(market), k, t)
    forward = driven(market).forward(t)
    strike = forward * jnp.exp(k) + escrow(market, t)
    if isinstance(source, AbstractSurface) and has_drops(market):
        value = source.price(strike, t, k > 0) / (forward * market.discount(t))
        return _of_prices(value, 0.0, k)
    volatility = jax.vmap(source)(strike.ravel(), t.ravel())
    if volatility.shape != (k.size,):
        raise ValueError(
            "The source must give one implied volatility for a strike and a maturity, but gave the "
            f"shape {volatility.shape[1:]}"
        )
    volatility = volatility.reshape(k.shape)
    variance = nan_unless(volatility > 0, volatility**2 * t)
    return variance * _gearing(volatility, market, k, t) if has_drops(market) else variance


def _of_prices(value: Array, error: Array | float, k: Array) -> Array:
    """From options out of the money on a forward of 1."""
    is_clear = value > jnp.maximum(100 * error, attainable(1e-10))
    strike, sign = jnp.exp(jnp.where(is_clear, k, 0.0)), jnp.where(k > 0, 1.0, -1.0)
    deviation = implied_deviation(jnp.where(is_clear, value, 0.1), jnp.ones_like(k), strike, sign)
    return jnp.where(is_clear, deviation**2, jnp.nan)


def _of_model(model: AbstractModel, market: Market, k: Array, t: Array) -> Array:
    forward = market.forward(t)
    options = European(forward * jnp.exp(k), t, jnp.where(k > 0, 1.0, -1.0))
    value, error = smooth_estimate(model, options, market)
    unit = forward * market.discount(t)
    return _of_prices(value / unit, error / unit, k)


def _gearing(volatility: Array, market: Market, k: Array, t: Array) -> Array:
    """Black's variance over that of the Black-Scholes model in which the price drops by each dividend.

    It varies little with the volatility, so a few values of that are enough.
    """
    middle = lax.stop_gradient(volatility.ravel()[jnp.argmin(jnp.abs(k))])
    levels = middle * _LADDER
    ratios = lax.map(lambda s: _of_model(BlackScholes(s), market, k, t) / (s * s * t), levels)
    # A lower level resolves less of the wings. There it takes the ratio of the one above.
    rows = [ratios[-1]]
    for ratio in ratios[-2::-1]:
        rows.insert(0, jnp.where(jnp.isnan(ratio), rows[0], ratio))
    inside = jnp.clip(volatility, levels[0], levels[-1]).ravel()
    found = jax.vmap(jnp.interp, (0, None, 1))(
        inside, levels, jnp.stack(rows).reshape(_LADDER.size, -1)
    )
    return found.reshape(k.shape)


def knots(source: Any, market: Market, horizon: Array) -> Array:
    """The times at which the forward variance jumps or moves fast. A negative one is unused."""
    if isinstance(source, AbstractSurface):
        return source._knots()
    if not isinstance(source, AbstractModel):

        def at_the_money(t: Array) -> Array:
            return source(market.forward(t), t) ** 2 * t

        return _bends(at_the_money, horizon)
    dynamics = dynamics_of(source)
    if dynamics.lognormal is not None:
        return dynamics.lognormal.knots
    if dynamics.diffusion is not None and dynamics.diffusion.knots is not None:
        return dynamics.diffusion.knots
    if is_users(source) and isinstance(source, AbstractFourierModel):
        return _bends(lambda t: -8 * source.log_cf(jnp.array([-0.5j]), t).real[0], horizon)
    return jnp.zeros(0)


def _bends(variance: Callable[[Array], Array], horizon: Array) -> Array:
    def rate(t: Array) -> Array:
        return jnp.abs(jax.jvp(lambda t: jnp.reshape(variance(t), ()), (t,), (jnp.ones(()),))[1])

    return find_breaks(jax.vmap(rate), horizon).times
