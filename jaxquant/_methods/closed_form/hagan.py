"""Payoffs of the final price under SABR, from Black's formula at Hagan's volatility.

The error reported is that of evaluating the formula, and not its distance from the dynamics.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import nan_unless
from ..._core.descriptions import known
from ..._core.precision import attainable
from ..._market.black import black
from ..._market.market import Market
from ..._numerics.special.elementary import normal_cdf, sqrt_or_zero
from ..._products.terms import Terms
from ..results import Estimate
from ..terminal import value_of_legs

_Smile = Callable[[Array, Array, Array], Array]


def european(smile: _Smile, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    t, (strike, sign) = terms.maturity - elapsed, known(terms.vanilla)
    forward = market.forward(t)
    k = jnp.log(jnp.where(strike > 0, strike, forward) / forward)
    deviation = smile(forward, k, t) * sqrt_or_zero(t)
    value = market.discount(t) * black(forward, strike, deviation, sign)
    return Estimate(nan_unless((deviation >= 0) | (strike == 0), value), jnp.zeros(()))


def terminal(smile: _Smile, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    """A digital is the slope of the call in its strike, so it includes the slope of the smile."""
    t = terms.maturity - elapsed
    forward, time = market.forward(t), jnp.where(t > 0, t, 1.0)[..., None]

    def mean_capped(k: Array) -> Array:
        s = smile(forward[..., None], k, time) * jnp.sqrt(time)
        return normal_cdf(k / s - s / 2) + jnp.exp(k) * normal_cdf(-k / s - s / 2)

    def capped(k: Array, order: int) -> tuple[Array, Array]:
        M, slope = jax.jvp(mean_capped, (k,), (jnp.ones_like(k),))
        is_probability = jnp.abs(slope * jnp.exp(-k) - 0.5) <= 0.5 + attainable(1e-9)
        rows = jnp.stack([M, nan_unless(is_probability, slope)][: order + 1])
        return rows, 4 * jnp.finfo(M.dtype).eps * jnp.abs(rows)

    value, error = value_of_legs(known(terms.legs), forward, t > 0, capped)
    return Estimate(market.discount(t) * value, market.discount(t) * error)
