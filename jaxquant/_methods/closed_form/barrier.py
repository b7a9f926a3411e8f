"""Barriers and one-touches under Black-Scholes (Merton, 1973; Reiner and Rubinstein, 1991).

Let Y be the log return, negated for a down barrier, with mean m and deviation s at maturity, and
h > 0 the barrier on that scale. By reflection, for c <= h,

    P(Y < c, no touch) = N((c - m)/s) - exp(2 m h/s^2) N((c - 2 h - m)/s).

For n even dates, h moves out by 0.5826 s/sqrt(n) (Broadie, Glasserman and Kou, 1997).
"""

import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import clip_value
from ..._core.descriptions import known
from ..._market.black import black
from ..._market.market import Market, carry
from ..._numerics.special.elementary import normal_cdf, sqrt_or_zero
from ..._products.terms import Claims, Terms
from ..results import Estimate
from .lognormal import is_random
from .monitoring import OVERSHOOT, relative_error, step_deviation
from .reflection import cancellation_error, reflected_tail


def _untouched_below(c: Array, h: Array, m: Array, s: Array) -> Array:
    c, h, m = c / s, h / s, m / s
    reduced = -0.5 * (c - m) ** 2 - 2 * h * (h - c)
    return normal_cdf(c - m) - reflected_tail(2 * m * h, 2 * h + m - c, reduced)


class _Reflection:
    """The law of a path against a barrier."""

    def __init__(self, sigma: Array, terms: Terms, market: Market, t: Array) -> None:
        corridor = known(terms.corridor)
        self.side, self.spot, self.forward = corridor.side, market.spot, market.forward(t)
        self.deviation = sigma * sqrt_or_zero(t)
        self.drift = self.side * carry(market, t)
        distance = self.side * jnp.log(corridor.barrier / market.spot)
        # Today's spot is held against the contract's barrier, and not the shifted one.
        clear = corridor.is_clear(market.spot)
        self.uncertain = clear & is_random(self.deviation)
        self.forward_survives = clear & (self.drift < distance)
        self.s = jnp.where(self.uncertain, self.deviation, 1.0)
        self.h = jnp.where(self.uncertain, distance, 1.0)
        self.step = step_deviation(sigma, terms.maturity, corridor.observations)

    def _level(self, shifts: int) -> Array:
        return self.h if self.step is None else self.h + shifts * OVERSHOOT * self.step

    def _mean(self, numeraire: float) -> Array:
        """The mean of Y with the bond (-1) or the asset (1) as numeraire."""
        return self.drift + numeraire * self.side * self.s**2 / 2

    def log_strike(self, strike: Array) -> Array:
        """The strike on the scale of Y. Zero becomes a level that Y never passes."""
        positive = strike > 0
        k = jnp.log(jnp.where(positive, strike, self.spot) / self.spot)
        never = jnp.abs(self.drift) + self.h + self.s * (40 + self.s)
        return self.side * jnp.where(positive, k, -never)

    def survival(self, shifts: int = 1) -> Array:
        """The probability of no touch, with the barrier moved by so many corrections."""
        h = self._level(shifts)
        chance = clip_value(_untouched_below(h, h, self._mean(-1), self.s), 0.0, 1.0)
        return jnp.where(self.uncertain, chance, jnp.where(self.forward_survives, 1.0, 0.0))

    def knock_out(self, strike: Array, sign: Array, vanilla: Array, shifts: int = 1) -> Array:
        """The undiscounted knock-out option, without a rebate."""
        h, k = self._level(shifts), self.log_strike(strike)

        def exercised(m: Array) -> Array:
            below = _untouched_below(jnp.where(k < h, k, h), h, m, self.s)
            above = jnp.where(k < h, _untouched_below(h, h, m, self.s) - below, 0.0)
            return jnp.where(sign * self.side > 0, above, below)

        value = self.forward * exercised(self._mean(1)) - strike * exercised(self._mean(-1))
        certain = jnp.where(self.forward_survives, vanilla, 0.0)
        return jnp.where(self.uncertain, clip_value(sign * value, 0.0, vanilla), certain)

    def error(self, spread: Array, gap: Array) -> Array:
        """The error of the correction, from the `spread` in value between 0 and 2 shifts.

        The series fails within a few steps of the barrier. `gap` is the distance from it to the
        spot or the strike.
        """
        assert self.step is not None
        step = jnp.where(self.uncertain, self.step, 1.0)
        share = relative_error(step, self.s, self.drift, self.h) + 0.5 * jnp.exp(-gap / step)
        return jnp.minimum(share, 1.0) * spread

    def survival_spread(self) -> Array:
        return jnp.abs(self.survival(2) - self.survival(0))


def barrier(sigma: Array, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    t, corridor = terms.maturity - elapsed, known(terms.corridor)
    law = _Reflection(sigma, terms, market, t)
    values = Claims(1.0, surviving_bond=law.survival())
    error, spread, gap = 0.0, 0.0, law.h
    if terms.vanilla is not None:
        strike, sign = terms.vanilla
        vanilla = black(law.forward, strike, law.deviation, sign)
        values = values._replace(
            vanilla=vanilla, surviving_vanilla=law.knock_out(strike, sign, vanilla)
        )
        error = cancellation_error(law.forward, strike)
        if law.step is not None:
            near, far = (law.knock_out(strike, sign, vanilla, shifts) for shifts in (0, 2))
            spread = jnp.abs(far - near)
            gap = jnp.minimum(gap, jnp.abs(law.log_strike(strike) - law.h))
    if law.step is not None:
        spreads = Claims(surviving_bond=law.survival_spread(), surviving_vanilla=spread)
        error = error + law.error(corridor.error(spreads), gap)
    return Estimate(market.discount(t) * corridor.value(values), market.discount(t) * error)
