"""An American, extrapolated from Bermudans."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._products.terms import Terms
from ...results import Estimate
from ..exercise_dates import ExerciseDates
from .contracts import Roll, or_exercise, put_claim, solve

# More terms, and more dates, are tried while their errors are above these fractions of the spot.
_TERMS_TOLERANCE, _DATES_TOLERANCE = 5e-6, 1.5e-5
# The finest Bermudan has a number of dates in this range.
_FEWEST_DATES, _MOST_DATES = 256, 4096
_COARSEST = _FEWEST_DATES // 16
# A step in a curve is a date of exercise, unless missing it would cost less than this part of the spot.
_MISSED = 2e-7


def american(
    model: AbstractModel, terms: Terms, market: Market, elapsed: Array, ladder: tuple[int, ...]
) -> Estimate:
    """Richardson's extrapolation from Bermudans whose count n of dates doubles until it settles.

    Their errors go as 1/n and then n^(-3/2) (Howison, 2007), though not within one period's move
    of the boundary. It is there that the most dates are needed.
    """
    claim, spot = put_claim(model, terms, market, elapsed), market.spot
    lognormal = dynamics_of(model).lognormal
    knots = jnp.zeros(0) if lognormal is None else lognormal.knots
    dates = ExerciseDates.of(market, claim.maturity, knots, _COARSEST, _FEWEST_DATES, _MISSED)
    coarsest = dates.counts.sum()

    def runs(roll: Roll) -> tuple[Array, Array]:
        """Four Bermudans and then the `loss` from waiting one period, with the series' error."""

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
        first_date = dates.date(jnp.ones((), int), last.fineness)
        cash, shares = claim.legs(jnp.asarray([0.0, 1.0]) * first_date)
        loss = jnp.diff(shares - cash)
        return jnp.append(last.values, loss), 3 * jnp.abs(last.values[0] - last.latest)

    values, series_error = solve(claim, spot, ladder, _TERMS_TOLERANCE * spot, runs)
    (value, error), loss = _extrapolate(values[:-1]), values[-1]
    # On a diffusion's boundary, waiting a period costs about 0.6 of what it costs far inside. Past
    # that, extrapolation would only put ripples in the payoff's delta and gamma.
    payoff = known(terms.vanilla).payoff(spot)
    value = jnp.where((loss > 0) & (payoff - values[0] > 0.7 * loss), payoff, value)
    error += series_error + dates.missed * jnp.maximum(spot, claim.strike)
    return or_exercise(Estimate(value, error), terms, spot, True)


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
