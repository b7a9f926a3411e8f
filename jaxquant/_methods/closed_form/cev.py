"""Payoffs of the final price under CEV (Cox, 1975; Schroder, 1989).

With b = 1 - beta, the price over its forward is a driftless CEV process of total variance
s^2 = sigma^2 int F(t)^(-2 b) dt. Let z = 1/(b s)^2 and y = z (K/F)^(2 b), and let C(x; n, c) be the
noncentral chi-square distribution. Then

    P(S > K) = C(z; 1/b, y),    E[S; S <= K] = F C(y; 2 + 1/b, z).

Zero absorbs the price, so P(S > 0) is below 1.
"""

import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import clip_value
from ..._core.descriptions import known
from ..._core.precision import attainable
from ..._market.market import Market, carry, knots_of
from ..._models.dynamics import Elasticity
from ..._numerics.special.chi_square import noncentral_chi_square_cdf
from ..._numerics.special.elementary import expm1_ratio, sqrt_or_zero
from ..._products.terms import Terms
from ..results import Estimate
from ..terminal import value_of_legs
from .lognormal import is_random, kink_value

# A value of log(K/F) that stands for a strike of zero.
_ZERO_STRIKE = -1e3


def _clock(market: Market, power: Array, t: Array) -> Array:
    """The integral of (F/S)^power from 0 to t. Its logarithm is linear between the curves' knots."""
    knots, end = jnp.sort(jnp.append(0.0, knots_of(market))), t[..., None]
    dates = jnp.concatenate([jnp.where(knots < end, knots, end), end], -1)
    exponent = power * carry(market, dates)
    return (jnp.diff(dates) * jnp.exp(exponent[..., :-1]) * expm1_ratio(jnp.diff(exponent))).sum(-1)


def _chances(k: Array, b: Array, s: Array) -> Array:
    """P(S > K) and E[S/F; S <= K] along a new first axis, at k = log(K/F)."""
    power = jnp.minimum(2 * b * k, jnp.log(jnp.finfo(k.dtype).max) / 8)
    y, gap, one = jnp.exp(power), 2 * k * expm1_ratio(power) / s, jnp.ones_like(k)
    return noncentral_chi_square_cdf(
        jnp.stack([one, y]),
        jnp.stack([y, one]),
        jnp.stack([-gap, gap]),
        jnp.stack([s * one, s * (1 + 2 * b) * one]),
        b * s,
    )


def terminal(model: Elasticity, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    t, b = terms.maturity - elapsed, 1 - model.beta
    deviation = model.sigma * market.spot**-b * sqrt_or_zero(_clock(market, -2 * b, t))
    forward, legs, live = market.forward(t), known(terms.legs), is_random(deviation)
    s = jnp.where(live, deviation, 1.0)[..., None]

    def capped(k: Array, order: int) -> tuple[Array, Array]:
        above, below = _chances(k, b, s)
        slope = jnp.exp(k) * above
        errors = attainable(1e-12) * jnp.stack([1 + jnp.exp(k), jnp.exp(k)][: order + 1])
        return jnp.stack([below + slope, slope][: order + 1]), errors

    value, error = value_of_legs(legs, forward, live, capped)
    value = value + kink_value(legs, forward, deviation)
    if legs.digital is not None:
        # `value_of_legs` takes a digital that is struck at zero to be sure to pay.
        absorbed = 1 - _chances(jnp.full_like(s, _ZERO_STRIKE), b, s)[0, ..., 0]
        at_zero = jnp.where(legs.strike == 0, legs.digital, 0.0).sum(-1)
        value -= at_zero * jnp.where(live, clip_value(absorbed, 0.0, 1.0), 0.0)
        error += jnp.abs(at_zero) * attainable(1e-12)
    return Estimate(market.discount(t) * value, market.discount(t) * error)
