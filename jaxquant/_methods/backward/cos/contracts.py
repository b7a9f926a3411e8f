"""Single contracts in terms of the cosine recursion."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.parameters import replace
from ...._core.types import Schedule
from ...._market.curve import SAME_DATE
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._products.dates import schedule
from ...._products.terms import Terms
from ...results import Estimate
from ..exercise_dates import ExerciseDates
from ..increments import Increments
from .recursion import PutClaim, refine, roll_back
from .series import CosineSeries

# More terms are tried while the error is above these fractions of the spot.
_TOLERANCE, _AMERICAN_TOLERANCE = 5e-8, 5e-6
_DATES_TOLERANCE, _FEWEST_DATES, _MOST_DATES = 1.5e-5, 256, 4096
_COARSEST = _FEWEST_DATES // 16
# A step in a curve is a date of exercise, unless missing it would cost less than this part of the spot.
_MISSED = 2e-7
# Fewer terms show the error. One comparison could agree by chance, since the error oscillates.
_SHARES = (1.0, 0.7, 0.5)


def anchored(market: Market) -> Market:
    """With no derivative in the spot, so that delta and gamma come from the last series alone."""
    return replace(market, {"spot": lax.stop_gradient(market.spot)})


def _solve(
    claim: PutClaim, spot: Array, ladder: tuple[int, ...], tolerance: Array, runs: Any
) -> Estimate:
    """`runs(roll)` gives some values and their error from `roll(date, count, watched, share)`."""
    reach, tail = claim.law.reach(claim.maturity)
    ratio = spot / claim.market.spot
    start = jnp.where(claim.law.dual, -1.0, 1.0) * jnp.log(ratio)
    bound = jnp.maximum(claim.legs(jnp.zeros(()))[0], claim.legs(claim.maturity)[0])
    cut = (tail + 100 * jnp.finfo(tail.dtype).eps) * bound

    def attempt(terms: int) -> tuple[Array, Array]:
        series = CosineSeries(reach, terms)
        exponent = claim.law.exponent(series.frequencies())
        return runs(
            lambda date, count, watched, share: roll_back(
                claim, series, exponent, date, count, watched, start, share
            )
        )

    tolerance = jnp.maximum(tolerance, 2 * cut)
    value, error = refine(attempt, ladder, jnp.where(claim.maturity > 0, tolerance, jnp.inf))
    return Estimate(value * jnp.where(claim.law.dual, ratio, 1.0), error + cut)


def _on_dates(
    claim: PutClaim, spot: Array, dates: Array, ladder: tuple[int, ...], tolerance: Array
) -> Estimate:
    watched = dates[-1] >= claim.maturity - SAME_DATE

    def runs(roll: Any) -> tuple[Array, Array]:
        values = lax.map(
            lambda share: roll(lambda i: dates[i - 1], dates.size + 1, watched, share),
            jnp.asarray(_SHARES),
        )
        return values[0], jnp.abs(values - values[0]).max()

    return _solve(claim, spot, ladder, tolerance, runs)


def _dates(observations: Schedule, maturity: Array, elapsed: Array) -> Array:
    dates = jnp.asarray(schedule(observations, maturity))
    return jnp.where(dates > SAME_DATE, dates - elapsed, 0.0)


def _option(model: AbstractModel, terms: Terms, market: Market, elapsed: Array) -> PutClaim:
    strike, sign = known(terms.vanilla)
    return PutClaim(Increments(model, sign > 0), anchored(market), strike, terms.maturity - elapsed)


def _or_exercise(waiting: Estimate, terms: Terms, spot: Array, today: Any) -> Estimate:
    payoff, expired = known(terms.vanilla).payoff(spot), terms.maturity <= 0
    floor = jnp.where(today, payoff, 0.0)
    value = jnp.where(expired, payoff, jnp.where(waiting.value < floor, floor, waiting.value))
    return Estimate(value, jnp.where(expired, 0.0, waiting.error))


def bermudan(
    model: AbstractModel, terms: Terms, market: Market, elapsed: Array, ladder: tuple[int, ...]
) -> Estimate:
    claim = _option(model, terms, market, elapsed)
    dates = _dates(known(terms.exercise).observations, terms.maturity, elapsed)
    waiting = _on_dates(claim, market.spot, dates, ladder, _TOLERANCE * market.spot)
    return _or_exercise(waiting, terms, market.spot, dates[0] <= SAME_DATE)


def american(
    model: AbstractModel, terms: Terms, market: Market, elapsed: Array, ladder: tuple[int, ...]
) -> Estimate:
    """Richardson's extrapolation from Bermudans whose count n of dates doubles until it settles.

    Their errors go as 1/n and then n^(-3/2) (Howison, 2007), though not within one period's move
    of the boundary. It is there that the most dates are needed.
    """
    claim, spot = _option(model, terms, market, elapsed), market.spot
    lognormal, term = dynamics_of(model).lognormal, lax.stop_gradient(claim.maturity)
    # A step of height h in a rate costs at most h/2 of a period, if it falls between two dates.
    cost = term / (2 * _FEWEST_DATES)
    knots = jnp.zeros(0) if lognormal is None else lognormal.knots
    dates = ExerciseDates.of(market, claim.maturity, _COARSEST, _MISSED / cost, knots)
    coarsest = dates.counts.sum()

    def runs(roll: Any) -> tuple[Array, Array]:
        def advance(state: _Doubling) -> _Doubling:
            _, error = _extrapolate(state.values)
            more = (error > _DATES_TOLERANCE * spot) & (state.fineness * coarsest < _MOST_DATES)
            more |= state.fineness < _FEWEST_DATES // _COARSEST
            # The last run repeats the finest with half the terms.
            fineness, share = jnp.where(more, 2, 1) * state.fineness, jnp.where(more, 1.0, 0.5)
            value = roll(lambda i: dates.date(i, fineness), coarsest * fineness, False, share)
            values = jnp.where(more, jnp.append(value, state.values[:-1]), state.values)
            return _Doubling(values, fineness, value, more)

        first = _Doubling(jnp.zeros(4), jnp.ones((), int), jnp.zeros(()), jnp.asarray(True))
        last = lax.while_loop(lambda state: state.running, advance, first)
        cash, shares = claim.legs(
            jnp.asarray([0.0, 1.0]) * dates.date(jnp.ones((), int), last.fineness)
        )
        loss = jnp.diff(shares - cash)
        return jnp.append(last.values, loss), 3 * jnp.abs(last.values[0] - last.latest)

    values, series_error = _solve(claim, spot, ladder, _AMERICAN_TOLERANCE * spot, runs)
    (value, error), loss = _extrapolate(values[:-1]), values[-1]
    # On a diffusion's boundary, waiting a period costs about 0.6 of what it costs far inside. Past
    # that, extrapolation would only put ripples in the payoff's delta and gamma.
    payoff = known(terms.vanilla).payoff(spot)
    value = jnp.where((loss > 0) & (payoff - values[0] > 0.7 * loss), payoff, value)
    error += series_error + cost * dates.missed * jnp.maximum(spot, claim.strike)
    return _or_exercise(Estimate(value, error), terms, spot, True)


class _Doubling(NamedTuple):
    """The last four Bermudan values, finest first, and how much finer that is than `_COARSEST`."""

    values: Array
    fineness: Array
    latest: Array
    running: Array


def _extrapolate(values: Array) -> Estimate:
    limits = 2 * values[:-1] - values[1:]
    change, earlier = limits[:-1] - limits[1:]
    # Near the boundary the last change passes through zero, so the one before counts too.
    error = 2 * jnp.maximum(jnp.abs(change), jnp.abs(earlier) / 3)
    return Estimate(limits[0] + change / (2**1.5 - 1), error)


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
            Increments(model, dual), anchored(market), strike, maturity, has_shares, *barrier
        )
        return _on_dates(claim, spot, dates, ladder, jnp.where(touched, jnp.inf, tolerance))

    value, error = lax.map(leg, columns)
    expired = terms.maturity <= 0
    value = jnp.where(touched, 0.0, jnp.where(expired, payoffs, value))
    return Estimate(value, jnp.where(touched | expired, 0.0, error))
