"""Geometric Asians under Black-Scholes (Kemna and Vorst, 1990).

The geometric average is lognormal. Over dates t_1..t_n its logarithm has mean
mean(log F(t_i) - sigma^2 t_i/2) and variance sigma^2 mean(min(t_i, t_j)).
"""

import jax.numpy as jnp
from jax import Array

from ..._market.black import black
from ..._market.curve import Curve
from ..._market.market import Market, accrued, carry
from ..._models.black_scholes import BlackScholes
from ..._numerics.parameters import Count
from ..._numerics.special import sqrt_or_zero
from ..._products.asian import Asian
from ..._products.base import SAME_DATE
from ..._products.fields import schedule, sign_of
from ..method import Estimate


def refuse_arithmetic(option: Asian) -> str | None:
    return None if option.average == "geometric" else "only a geometric average has a formula"


def _mean_accrued(rate: Array | Curve, t: Array) -> Array:
    """The mean of `accrued` from 0 to t. It is linear between knots, so trapezoids are exact."""
    if not isinstance(rate, Curve):
        return rate * t / 2
    end = jnp.where(t > 0, t, 1.0)[..., None]
    inner = jnp.where(rate.times < end, rate.times, end)
    knots = jnp.concatenate([jnp.zeros_like(end), inner, end], -1)
    mean = jnp.trapezoid(accrued(rate, knots), knots / end)
    return jnp.where(t > 0, mean, accrued(rate, t) / 2)


def _moments(option: Asian, market: Market, elapsed: Array) -> tuple[Array, Array, Array]:
    """The means of log(F(t)/S), of t, and of min(t, t'), over the dates."""
    T = option.maturity
    dates = schedule(option.observations, T[..., None])
    if dates is None:
        # The part of the average that has elapsed is fixed at the spot.
        t, weight = T - elapsed, 1 - jnp.where(T > 0, elapsed, 0.0) / jnp.where(T > 0, T, 1.0)
        drift = _mean_accrued(market.rate, t) - _mean_accrued(market.dividend, t)
        return weight * drift, weight * t / 2, weight**2 * t / 3
    future = isinstance(option.observations, Count) | (dates > SAME_DATE)
    t, n = dates - jnp.where(future, elapsed, 0.0), dates.shape[-1]
    pairs = 2 * jnp.arange(n, 0.0, -1) - 1
    return carry(market, t).mean(-1), t.mean(-1), (pairs * t).sum(-1) / float(n) ** 2


def geometric(model: BlackScholes, option: Asian, market: Market, elapsed: Array) -> Estimate:
    drift, time, overlap = _moments(option, market, elapsed)
    forward = market.spot * jnp.exp(drift - model.sigma**2 * (time - overlap) / 2)
    value = black(forward, option.strike, model.sigma * sqrt_or_zero(overlap), sign_of(option))
    return Estimate(market.discount(option.maturity - elapsed) * value, jnp.zeros(()))
