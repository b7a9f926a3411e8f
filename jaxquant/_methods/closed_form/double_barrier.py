"""Continuous double barriers under Black-Scholes.

Let Y be the log return, with mean m and deviation s at maturity, between barriers l < 0 < u that are
w apart. On paths with no touch its density is exp((m y - m^2/2)/s^2) times that without a drift,

    sum_n phi_s(y - 2 n w) - phi_s(y - 2 u - 2 n w)
        = (2/w) sum_k sin(-k pi l/w) sin(k pi (y - l)/w) exp(-(k pi s/w)^2/2).

The images converge fast where s is small against w, and the sines elsewhere.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.derivatives import clip_value
from ..._core.descriptions import known
from ..._market.black import black
from ..._market.market import Market, carry
from ..._numerics.special.elementary import sqrt_or_zero
from ..._products.terms import Claims, Terms
from ..results import Estimate
from .lognormal import is_random
from .reflection import cancellation_error, reflected_tail

# On either side of this s/w, the terms that are left out are below exp(-42).
_SINES_FROM = 0.75
_SINES = np.arange(1.0, 5.0)
# An image is centred on twice the sum of some widths and, if its sign is negative, a barrier.
# The first is the free density, and the rest lie above the corridor or below it.
_SIDES = np.array([1.0] * 8 + [-1.0] * 7)
_FROM_BARRIER = np.array([0.0] + [1, 1, 1, 1, 0, 0, 0] * 2)
_WIDTHS = np.array([0.0] + [0, 1, 2, 3, 1, 2, 3] * 2)


def _images(y: Array, l: Array, u: Array, m: Array) -> Array:
    """An antiderivative of the density at y, from the images. All arguments are in deviations."""
    y, l, u, m = (x[..., None] for x in (y, l, u, m))
    c = 2 * (jnp.where(_SIDES > 0, u, l) * _FROM_BARRIER + (u - l) * _SIDES * _WIDTHS)
    reduced = -0.5 * (y - m) ** 2 - 0.5 * c * (c - 2 * y)
    tails = reflected_tail(m * c, (c + m - y) * _SIDES, reduced)
    return (tails * _SIDES * (1 - 2 * _FROM_BARRIER)).sum(-1)


def _sines(y: Array, l: Array, u: Array, m: Array) -> Array:
    """The same from the sines, up to a constant."""
    y, l, w, m = (x[..., None] for x in (y, l, u - l, m))
    beta = math.pi * _SINES / w
    size = jnp.exp(m * y - (m**2 + beta**2) / 2) * jnp.sin(-beta * l) / (m**2 + beta**2)
    return (2 / w * size * (m * jnp.sin(beta * (y - l)) - beta * jnp.cos(beta * (y - l)))).sum(-1)


def _untouched_between(low: Array, high: Array, l: Array, u: Array, m: Array) -> Array:
    """P(low < Y < high, no touch), for limits within the corridor. All are in deviations."""
    low, high, l, u, m = jnp.broadcast_arrays(low, high, l, u, m)
    ends, is_narrow = jnp.stack([low, high]), _SINES_FROM * (u - l) < 1
    # In a wide corridor the sines would overflow.
    narrow = (jnp.where(is_narrow, x, safe) for x, safe in ((ends, 0), (l, -1), (u, 1), (m, 0)))
    found = jnp.where(is_narrow, _sines(*narrow), _images(ends, l, u, m))
    return found[1] - found[0]


def double_barrier(sigma: Array, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    t, corridor, spot = terms.maturity - elapsed, known(terms.corridor), market.spot
    deviation, drift, forward = sigma * sqrt_or_zero(t), carry(market, t), market.forward(t)
    lower, upper = (jnp.log(level / spot) for level in (corridor.lower, corridor.upper))
    is_clear = corridor.is_clear(spot)
    uncertain = is_clear & is_random(deviation)
    forward_survives = is_clear & (lower < drift) & (drift < upper)
    s = jnp.where(uncertain, deviation, 1.0)
    l, u = jnp.where(uncertain, lower / s, -1.0), jnp.where(uncertain, upper / s, 1.0)
    # The mean of Y with the bond as numeraire. With the asset it is a variance higher.
    m = drift / s - s / 2
    cases = [(l, u, m)]
    if terms.vanilla is not None:
        strike, sign = terms.vanilla
        k = jnp.log(jnp.where(strike > corridor.lower, strike, corridor.lower) / spot) / s
        k = jnp.where(uncertain & (k < u), k, u)
        low, high = jnp.where(sign > 0, k, l), jnp.where(sign > 0, u, k)
        cases += [(low, high, m + s), (low, high, m)]
    # Stacked, the cases compile as one.
    low, high, mean = (jnp.stack(jnp.broadcast_arrays(*x), -1) for x in zip(*cases, strict=True))
    chances = _untouched_between(low, high, l[..., None], u[..., None], mean)
    survival = clip_value(chances[..., 0], 0.0, 1.0)
    survival = jnp.where(uncertain, survival, jnp.where(forward_survives, 1.0, 0.0))
    values, error = Claims(1.0, surviving_bond=survival), jnp.zeros(())
    if terms.vanilla is not None:
        strike, sign = terms.vanilla
        vanilla = black(forward, strike, deviation, sign)
        surviving = sign * (forward * chances[..., 1] - strike * chances[..., 2])
        surviving = clip_value(surviving, 0.0, vanilla)
        surviving = jnp.where(uncertain, surviving, jnp.where(forward_survives, vanilla, 0.0))
        values = values._replace(vanilla=vanilla, surviving_vanilla=surviving)
        error = cancellation_error(forward, strike)
    return Estimate(market.discount(t) * corridor.value(values), market.discount(t) * error)
