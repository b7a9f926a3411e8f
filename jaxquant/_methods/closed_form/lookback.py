"""Lookbacks under Black-Scholes (Goldman, Sosin and Gatto, 1979; Conze and Viswanathan, 1991).

Let e be 1 for the maximum and -1 for the minimum, and s the deviation. An option on the extreme,
struck at a level L not yet reached, is worth the European one plus

    F s (N(u - x) - exp(2 u x) N(-u - x))/(2 u),   u = e log(F/S)/s,   x = e (log(L/S)/s - s/2).

For n even dates, the extreme moves back by a factor exp(0.5826 s/sqrt(n)) (Broadie, Glasserman
and Kou, 1999).
"""

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._market.black import black, mills_quotient
from ..._market.market import Market, carry
from ..._numerics.special.elementary import normal_cdf, normal_pdf, sqrt_or_zero
from ..._products.terms import Terms
from ..results import Estimate
from .lognormal import is_random
from .monitoring import OVERSHOOT, relative_error, step_deviation
from .reflection import reflected_tail


def _quotient_series(u: Array, x: Array) -> Array:
    """`_quotient` by Taylor's series of Mills' ratio, since it is 0/0 where r = q."""
    return jnp.exp(u * (x - u / 2)) * mills_quotient(-x, u, normal_cdf(-x), normal_pdf(x))


def _quotient(u: Array, x: Array) -> Array:
    """(N(u - x) - exp(2 u x) N(-u - x))/(2 u)."""
    small = jnp.abs(u) < 0.05
    series = _quotient_series(jnp.where(small, u, 0.0), jnp.minimum(x, 40.0))
    u = jnp.where(small, 1.0, u)
    difference = normal_cdf(u - x) - reflected_tail(2 * u * x, u + x, -0.5 * (x - u) ** 2)
    return jnp.where(small, series, difference / (2 * u))


def lookback(sigma: Array, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    t, option = terms.maturity - elapsed, known(terms.extreme)
    spot, forward, drift = market.spot, market.forward(t), carry(market, t)
    side, deviation = option.side, sigma * sqrt_or_zero(t)
    random = is_random(deviation)
    s = jnp.where(random, deviation, 1.0)
    # A floating strike is the final price, and enters the payoff linearly.
    strike = forward if option.strike is None else option.strike

    def level_of(factor: Array | float) -> Array:
        """The level to beat, when the strike and the past extreme are multiplied by `factor`."""
        level = spot
        if (past := option.past) is not None:
            level = jnp.where(side * (past * factor - level) >= 0, past * factor, level)
        if option.strike is not None:
            level = jnp.where(side * (strike * factor - level) > 0, strike * factor, level)
        return level

    def distance_to(level: Array) -> Array:
        return side * jnp.log(jnp.where(level > 0, level, spot) / spot)

    def ends_only(factor: Array | float) -> Array:
        """The value if only today and the maturity were observed."""
        level = level_of(factor)
        return side * (level - strike * factor) + black(forward, level, deviation, side)

    def continuous(factor: Array | float) -> Array:
        level = level_of(factor)
        quotient = _quotient(side * drift / s, distance_to(level) / s - side * s / 2)
        limit = jnp.where((drift == 0) & (level == spot), normal_pdf(jnp.zeros(())), 0.0)
        quotient = jnp.where(random & (level > 0), quotient, limit)
        return ends_only(factor) + forward * deviation * quotient

    discount = market.discount(t)
    step = step_deviation(sigma, terms.maturity, option.observations)
    if step is None:
        return Estimate(discount * continuous(1.0), jnp.zeros(()))

    factor = jnp.exp(side * OVERSHOOT * step)
    corrected, floor = continuous(factor) / factor, ends_only(1.0)
    # With few dates or a strong drift, the correction can pass this lower bound.
    # At zero volatility the two are equal, and the one with the larger vega is taken.
    floored = jnp.where(random, corrected < floor, (drift != 0) | (option.observations < 3))
    value = jnp.where(floored, floor, corrected)
    share = relative_error(step, s, drift, distance_to(level_of(1.0)))
    error = jnp.minimum(share, 1.0) * 2 * jnp.abs(continuous(1.0) - corrected)
    return Estimate(discount * value, discount * error)
