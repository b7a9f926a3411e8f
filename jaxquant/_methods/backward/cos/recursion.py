"""The backward recursion of Fang and Oosterlee (2009), in present values and relative to forwards.

The range follows the forward, so it shrinks with the volatility whatever the carry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._market.curve import SAME_DATE
from ...._market.market import Market, accrued, carry
from ...results import Estimate
from ..increments import Increments
from .series import CosineSeries


class PutClaim(NamedTuple):
    """Pays (cash - shares exp(z))+ in today's money, at maturity or when it is exercised.

    With a `barrier` it cannot be exercised, and dies at or beyond it on `side`, which is 1 for up.
    `market.spot` only anchors z: the caller brings in the true spot, as the start of z.
    """

    law: Increments
    market: Market
    strike: Array
    maturity: Array
    has_shares: Any = 1.0
    barrier: Array | None = None
    side: float = 1.0

    def legs(self, t: Array) -> tuple[Array, Array]:
        """Today's values of the cash and of the shares, if they change hands at `t`."""
        cash = self.strike * self.market.discount(t)
        shares = self.has_shares * self.market.spot * jnp.exp(-accrued(self.market.dividend, t))
        return jnp.where(self.law.dual, shares, cash), jnp.where(self.law.dual, cash, shares)

    def alive(self, series: CosineSeries, t: Array, watched: Array) -> Array:
        """The interval of z that survives a date."""
        whole = jnp.stack([-series.reach, series.reach])
        if self.barrier is None:
            return whole
        sign = jnp.where(self.law.dual, -1.0, 1.0)
        level = series.clip(
            sign * (jnp.log(self.barrier / self.market.spot) - carry(self.market, t))
        )
        return jnp.where(watched & (sign * self.side * whole > 0), level, whole)

    def final(self, series: CosineSeries, watched: Array) -> Array:
        """The cosine coefficients of the payoff at maturity."""
        cash, shares = self.legs(self.maturity)
        both = (cash > 0) & (shares > 0)
        kink = jnp.log(jnp.where(both, cash, 1.0) / jnp.where(both, shares, 1.0))
        kink = jnp.where(both, kink, jnp.where(cash > 0, series.reach, -series.reach))
        lower, upper = self.alive(series, self.maturity, watched)
        upper = jnp.where(kink < upper, kink, upper)
        return series.linear(
            cash, shares, jnp.stack([lower, jnp.where(upper > lower, upper, lower)])
        )

    def step(
        self, series: CosineSeries, waiting: Array, t: Array, later: Array, today: bool = False
    ) -> tuple[Array, Array]:
        """The coefficients at `t` from the series for waiting, and the interval acted on."""
        # A price deals with today and with maturity exactly, outside the series.
        due = (today | (t > SAME_DATE)) & (t < self.maturity - SAME_DATE)
        samples = series.sample(waiting)
        if self.barrier is not None:
            alive = self.alive(series, t, due)
            return series.restrict(samples, alive), alive
        (cash, shares), (next_cash, next_shares) = self.legs(t), self.legs(later)
        # Otherwise the next date is better in every state, and any gain would be rounding.
        due &= (cash > next_cash) | (shares < next_shares)
        stop = jnp.where(due, series.exercise(samples, cash, shares), -series.reach)
        held = series.restrict(samples, stop, outside=True)
        return held + series.linear(cash, shares, stop), stop


def roll_back(
    claim: PutClaim,
    series: CosineSeries,
    exponent: Array,
    date: Callable[[Array], Array],
    count: Array,
    watched: Array,
    start: Array,
    share: Array,
) -> Array:
    """The value at z = `start`, from `share` of the terms.

    `date(i)` for 0 < i < count are the dates before maturity, and `watched` says whether a barrier
    also applies at maturity. Nothing is decided today.
    """
    used = share * series.terms
    kept = jnp.arange(float(series.terms)) < used

    def wait(values: Array, t: Array, later: Array) -> Array:
        period = claim.law.clock(later) - claim.law.clock(t)
        return jnp.where(kept, values, 0.0) * jnp.exp(period * exponent)

    def back(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, later = state
        t = date(count - i)
        return claim.step(series, wait(values, t, later), t, later)[0], t

    values, first = lax.fori_loop(1, count, back, (claim.final(series, watched), claim.maturity))
    return series.evaluate(wait(values, jnp.zeros(()), first), start, used)


def refine(
    attempt: Callable[[int], tuple[Any, Array]], ladder: tuple[int, ...], tolerance: Array
) -> Estimate:
    """The first attempt along the ladder of terms whose error is within the tolerance."""
    result = attempt(ladder[0])
    for terms in ladder[1:]:
        # Under vmap a `cond` would always take both branches, but this loop is still skipped.
        _, result = lax.while_loop(
            lambda state: state[0],
            lambda _, terms=terms: (jnp.asarray(False), attempt(terms)),
            (result[1] > tolerance, result),
        )
    return Estimate(result[0], lax.stop_gradient(result[1]))
