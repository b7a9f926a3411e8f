"""Knock-outs whose rebate is paid at the hit, under Black-Scholes with continuous monitoring.

In deviations at maturity, let h be the distance to the barrier and m the drift towards it, and let R
be the rate times the maturity. With q = m^2 + 2 R, 1 at the hit is worth

    exp((m - sqrt q) h) N(sqrt q - h) + exp((m + sqrt q) h) N(-sqrt q - h).

A negative rate can make q negative, and the root has no derivative at 0. But the value is
exp(m h) E[exp(-q u/2); u <= 1], where u is the time of the hit without a drift, as a share of the
maturity. So it has a power series in q, whose terms follow by parts from each other.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.descriptions import known
from ..._market.market import Market, accrued, carry
from ..._numerics.special.elementary import normal_pdf, sqrt_or_zero
from ..._products.terms import Terms
from ..results import Estimate
from .barrier import barrier
from .lognormal import is_random
from .reflection import reflected_tail

_TERMS = 40
# Below this q the series would need more. A bond is then worth over 3,000 times its face.
_LEAST_Q = -16.0


def _by_roots(h: Array, m: Array, R: Array, root: Array) -> Array:
    # Of m - root and m + root, one cancels. Their product is -2 R.
    large = jnp.where(m > 0, m + root, m - root)
    small = -2 * R / large
    less, more = jnp.where(m > 0, small, large), jnp.where(m > 0, large, small)
    reduced = -0.5 * (h - m) ** 2 - R
    return reflected_tail(jnp.stack([less, more]) * h, h + jnp.stack([-root, root]), reduced).sum(0)


def _by_series(h: Array, m: Array, q: Array) -> Array:
    """With I_n = E[u^n; u <= 1], which is (2 h phi(h) - h^2 I_(n-1))/(2 n - 1)."""
    first = 2 * reflected_tail(m * h, h, m * h - h**2 / 2)
    source = 2 * h * normal_pdf(h - m) * jnp.exp(m**2 / 2)

    def add(sums: tuple[Array, ...], n: Array) -> tuple[tuple[Array, ...], None]:
        total, term, source = sums
        factor = -q / (2 * n)
        term = factor * (source - h**2 * term) / (2 * n - 1)
        return (total + term, term, factor * source), None

    return lax.scan(add, (first, first, source), jnp.arange(1.0, _TERMS))[0][0]


def _paid_at_hit(distance: Array, drift: Array, deviation: Array, R: Array) -> Array:
    """The value of 1, from the distance and the drift of the log-price towards the barrier."""
    distance, drift, deviation, R = jnp.broadcast_arrays(distance, drift, deviation, R)
    uncertain = is_random(deviation)
    s = jnp.where(uncertain, deviation, 1.0)
    h, m = distance / s, drift / s
    q = m**2 + 2 * R
    is_small = q < 1
    roots = _by_roots(h, m, jnp.where(is_small, 0.0, R), jnp.sqrt(jnp.where(is_small, m**2 + 1, q)))
    series = _by_series(*(jnp.where(is_small, x, 0.0) for x in (h, m, q)))
    arrives = drift >= distance
    certain = jnp.where(arrives, jnp.exp(-R * distance / jnp.where(arrives, drift, distance)), 0.0)
    found = jnp.where(is_small, nan_unless(q > _LEAST_Q, series), roots)
    return jnp.where(uncertain, found, certain)


def rebate_at_hit(sigma: Array, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    t, corridor = terms.maturity - elapsed, known(terms.corridor)
    deviation, is_clear = sigma * sqrt_or_zero(t), corridor.is_clear(market.spot)
    distance = jnp.where(is_clear, corridor.side * jnp.log(corridor.barrier / market.spot), 1.0)
    drift = corridor.side * (carry(market, t) - deviation**2 / 2)
    unit = jnp.where(is_clear, _paid_at_hit(distance, drift, deviation, accrued(market.rate, t)), 1)
    if corridor.touched is not None:  # Its rebate is then in what has been paid.
        unit = jnp.where(corridor.touched, 0.0, unit)
    cash = corridor.rebate * unit + (0.0 if terms.paid is None else terms.paid)
    if terms.vanilla is None:
        return Estimate(cash, jnp.zeros(()))
    option = barrier(sigma, terms._replace(corridor=corridor._replace(rebate=0.0)), market, elapsed)
    return Estimate(option.value + cash, option.error)
