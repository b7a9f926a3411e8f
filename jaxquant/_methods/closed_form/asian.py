"""Geometric Asians under Black-Scholes (Kemna and Vorst, 1990).

The geometric average is lognormal. Over dates t_1..t_n its logarithm has mean
mean(log F(t_i) - sigma^2 t_i/2) and variance sigma^2 mean(min(t_i, t_j)). Its covariance with the
log of the final price is sigma^2 mean(t_i), so a floating strike makes an exchange option
(Margrabe, 1978).
"""

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._core.parameters import Count
from ..._market.black import black
from ..._market.curve import SAME_DATE, Curve
from ..._market.market import Market, accrued, carry
from ..._numerics.special.elementary import sqrt_or_zero
from ..._products.dates import schedule
from ..._products.terms import Average, Terms
from ..results import Estimate


def _mean_accrued(rate: Array | Curve, s: Array, t: Array) -> Array:
    """The mean of `accrued` from s to t. It is linear between knots, so trapezoids are exact."""
    if not isinstance(rate, Curve):
        return rate * (s + t) / 2
    s, t = jnp.broadcast_arrays(s, t)
    low, high = s[..., None], jnp.where(t > s, t, s + 1)[..., None]
    times = jnp.broadcast_to(rate.times, s.shape + rate.times.shape)
    inner = jnp.where(times < high, jnp.where(times > low, times, low), high)
    knots = jnp.concatenate([low, inner, high], -1)
    mean = jnp.trapezoid(accrued(rate, knots), (knots - low) / (high - low))
    return jnp.where(t > s, mean, (accrued(rate, s) + accrued(rate, t)) / 2)


def _moments(
    option: Average, T: Array, market: Market, elapsed: Array
) -> tuple[Array, Array, Array]:
    """The means of log(F(t)/S), of t, and of min(t, t'), over the dates."""
    start = jnp.zeros(()) if option.start is None else option.start
    dates = schedule(option.observations, T[..., None], start[..., None])
    if dates is None:
        s, t = jnp.where(start > SAME_DATE, start - elapsed, 0.0), T - elapsed
        # The part of an open window that has elapsed is fixed at the spot.
        weight = jnp.where(start < T, (t - s) / jnp.where(start < T, T - start, 1.0), 1.0)
        drift = _mean_accrued(market.rate, s, t) - _mean_accrued(market.dividend, s, t)
        return weight * drift, weight * (s + t) / 2, weight**2 * (2 * s + t) / 3
    future = isinstance(option.observations, Count) | (dates > SAME_DATE)
    t, n = dates - jnp.where(future, elapsed, 0.0), dates.shape[-1]
    pairs = 2 * jnp.arange(n, 0.0, -1) - 1
    return carry(market, t).mean(-1), t.mean(-1), (pairs * t).sum(-1) / float(n) ** 2


def geometric(sigma: Array, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    option = known(terms.average)
    drift, time, overlap = _moments(option, terms.maturity, market, elapsed)
    if (past := option.past_weight) is not None:
        drift = past * jnp.log(option.past / market.spot) + (1 - past) * drift
        time, overlap = (1 - past) * time, (1 - past) ** 2 * overlap
    t = terms.maturity - elapsed
    average = market.spot * jnp.exp(drift - sigma**2 * (time - overlap) / 2)
    if option.strike is None:
        forward, strike, clock = market.forward(t), average, t - 2 * time + overlap
    else:
        forward, strike, clock = average, option.strike, overlap
    value = black(forward, strike, sigma * sqrt_or_zero(clock), option.sign)
    return Estimate(market.discount(t) * value, jnp.zeros(()))
