"""Payoffs of the final price under Black-Scholes."""

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._market.black import black
from ..._market.market import Market
from ..._numerics.special.elementary import normal_cdf, normal_pdf, sqrt_or_zero
from ..._products.terms import Legs, Terms, Vanilla
from ..results import Estimate
from ..terminal import value_of_legs


def is_random(deviation: Array) -> Array:
    """Whether a deviation of the log price is above rounding, and so safe to divide by."""
    return deviation > jnp.finfo(deviation.dtype).eps


def kink_value(legs: Legs, forward: Array, deviation: Array) -> Array:
    """What a kink at the forward adds where the price is not random. It has vega even there."""
    kinks = jnp.where(legs.strike == forward[..., None], legs.capped, 0.0).sum(-1)
    value = -kinks * forward * deviation * normal_pdf(jnp.zeros(()))
    return jnp.where(is_random(deviation), 0.0, value)


def european(sigma: Array, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    """Black's formula, which keeps its relative accuracy far out of the money."""
    t = terms.maturity - elapsed
    return Estimate(
        black_value(sigma * sqrt_or_zero(t), known(terms.vanilla), market, t), jnp.zeros(())
    )


def black_value(deviation: Array, vanilla: Vanilla, market: Market, t: Array) -> Array:
    return market.discount(t) * black(market.forward(t), vanilla.strike, deviation, vanilla.sign)


def terminal(sigma: Array, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    """Any piecewise linear payoff, from E[min(S/F, exp k)] = N(-d1) + exp(k) N(d2)."""
    t = terms.maturity - elapsed
    deviation, forward, legs = sigma * sqrt_or_zero(t), market.forward(t), known(terms.legs)
    live = is_random(deviation)
    s = jnp.where(live, deviation, 1.0)[..., None]

    def capped(k: Array, order: int) -> tuple[Array, Array]:
        slope = jnp.exp(k) * normal_cdf(-k / s - s / 2)
        M = jnp.stack([normal_cdf(k / s - s / 2) + slope, slope][: order + 1])
        return M, 4 * jnp.finfo(M.dtype).eps * M

    value, error = value_of_legs(legs, forward, live, capped)
    value = value + kink_value(legs, forward, deviation)
    return Estimate(market.discount(t) * value, market.discount(t) * error)
