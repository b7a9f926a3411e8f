"""A Bermudan or a knock-out, from the cosine recursion with as many terms as it needs."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.parameters import replace
from ...._core.types import Schedule
from ...._market.curve import SAME_DATE
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._products.dates import schedule
from ...._products.terms import Terms
from ...results import Estimate
from ..increments import Increments
from .recursion import PutClaim, refine, roll_back
from .series import CosineSeries

# More terms are tried while the error is above this fraction of the spot.
_TOLERANCE = 5e-8
# Fewer terms show the error. One comparison could agree by chance, since the error oscillates.
_SHARES = (1.0, 0.7, 0.5)

# `roll_back` on one series, as a function of its arguments `date`, `count`, `watched` and `share`.
Roll = Callable[[Callable[[Array], Array], Any, Any, Array], Array]


def _anchored(market: Market) -> Market:
    """With no derivative in the spot, so that delta and gamma come from the last series alone."""
    return replace(market, {"spot": lax.stop_gradient(market.spot)})


def solve(
    claim: PutClaim,
    spot: Array,
    ladder: tuple[int, ...],
    tolerance: Array,
    runs: Callable[[Roll], tuple[Array, Array]],
) -> Estimate:
    """The values that `runs` makes from the recursion, with their error.

    The number of terms climbs the `ladder` until that error is within the tolerance.
    """
    reach, tail = claim.law.reach(claim.maturity)
    ratio = spot / claim.market.spot
    start = jnp.where(claim.law.dual, -1.0, 1.0) * jnp.log(ratio)
    bound = jnp.maximum(claim.legs(jnp.zeros(()))[0], claim.legs(claim.maturity)[0])
    truncation = (tail + 100 * jnp.finfo(tail.dtype).eps) * bound

    def attempt(terms: int) -> tuple[Array, Array]:
        series = CosineSeries(reach, terms)
        exponent = claim.law.exponent(series.frequencies())
        return runs(
            lambda date, count, watched, share: roll_back(
                claim, series, exponent, date, count, watched, start, share
            )
        )

    tolerance = jnp.maximum(tolerance, 2 * truncation)
    value, error = refine(attempt, ladder, jnp.where(claim.maturity > 0, tolerance, jnp.inf))
    return Estimate(value * jnp.where(claim.law.dual, ratio, 1.0), error + truncation)


def _on_dates(
    claim: PutClaim, spot: Array, dates: Array, ladder: tuple[int, ...], tolerance: Array
) -> Estimate:
    watched = dates[-1] >= claim.maturity - SAME_DATE

    def runs(roll: Roll) -> tuple[Array, Array]:
        values = lax.map(
            lambda share: roll(lambda i: dates[i - 1], dates.size + 1, watched, share),
            jnp.asarray(_SHARES),
        )
        return values[0], jnp.abs(values - values[0]).max()

    return solve(claim, spot, ladder, tolerance, runs)


def _dates(observations: Schedule, maturity: Array, elapsed: Array) -> Array:
    dates = jnp.asarray(schedule(observations, maturity))
    return jnp.where(dates > SAME_DATE, dates - elapsed, 0.0)


def put_claim(model: AbstractModel, terms: Terms, market: Market, elapsed: Array) -> PutClaim:
    strike, sign = known(terms.vanilla)
    return PutClaim(
        Increments(model, sign > 0), _anchored(market), strike, terms.maturity - elapsed
    )


def or_exercise(waiting: Estimate, terms: Terms, spot: Array, today: Any) -> Estimate:
    """The value of waiting, or the payoff if that is more and exercise is allowed `today`."""
    payoff, expired = known(terms.vanilla).payoff(spot), terms.maturity <= 0
    floor = jnp.where(today, payoff, 0.0)
    value = jnp.where(expired, payoff, jnp.where(waiting.value < floor, floor, waiting.value))
    return Estimate(value, jnp.where(expired, 0.0, waiting.error))


def bermudan(
    model: AbstractModel, terms: Terms, market: Market, elapsed: Array, ladder: tuple[int, ...]
) -> Estimate:
    claim = put_claim(model, terms, market, elapsed)
    dates = _dates(known(terms.exercise).observations, terms.maturity, elapsed)
    waiting = _on_dates(claim, market.spot, dates, ladder, _TOLERANCE * market.spot)
    return or_exercise(waiting, terms, market.spot, dates[0] <= SAME_DATE)


def knock_out(
    model: AbstractModel, terms: Terms, market: Market, elapsed: Array, ladder: tuple[int, ...]
) -> Estimate:
    """Two values that a touch destroys: that of 1 at maturity, and, for a barrier, the option's."""
    corridor, spot = known(terms.corridor), market.spot
    dates = _dates(corridor.observations, terms.maturity, elapsed)
    # Each row is (dual, strike, has_shares, tolerance, payoff today).
    if terms.vanilla is None:
        rows = [(False, 1.0, 0.0, _TOLERANCE, 1.0)]
    else:
        weight = jnp.maximum(jnp.abs(corridor.rebate) / spot, 1e-4)
        (strike, sign), payoff = terms.vanilla, terms.vanilla.payoff(spot)
        rows = [
            (False, 1.0, 0.0, _TOLERANCE / weight, 1.0),
            (sign > 0, strike, 1.0, _TOLERANCE * spot, payoff),
        ]
    *columns, payoffs = (jnp.asarray(column) for column in zip(*rows, strict=True))
    maturity, touched = terms.maturity - elapsed, ~corridor.is_clear(spot)

    def leg(row: Any) -> Estimate:
        dual, strike, has_shares, tolerance = row
        barrier = corridor.barrier, corridor.side
        claim = PutClaim(
            Increments(model, dual), _anchored(market), strike, maturity, has_shares, *barrier
        )
        return _on_dates(claim, spot, dates, ladder, jnp.where(touched, jnp.inf, tolerance))

    value, error = lax.map(leg, columns)
    expired = terms.maturity <= 0
    value = jnp.where(touched, 0.0, jnp.where(expired, payoffs, value))
    return Estimate(value, jnp.where(touched | expired, 0.0, error))
