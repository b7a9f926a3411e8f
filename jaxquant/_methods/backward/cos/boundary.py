"""The exercise boundary that the cosine recursion finds."""

import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.parameters import replace
from ...._market.curve import SAME_DATE
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._products.terms import Terms
from ...results import ExerciseBoundary
from ..increments import Increments
from .recursion import PutClaim
from .series import CosineSeries


def _levels(claim: PutClaim, dates: Array, terms: int) -> Array:
    """At each date, the end of the exercise region nearest the strike, as a fraction below 1.

    That is spot/strike for a put and strike/spot for a call. The last date is the maturity.
    """
    cash, shares = claim.legs(dates)
    lost, saved = -jnp.diff(cash), -jnp.diff(shares)
    # Exercise pays only where lost > saved exp(z), so the range must reach that far.
    needed = jnp.where((lost > 0) & (saved > 0), jnp.log(saved / lost), 0.0)
    offset = jnp.maximum(jnp.max(needed, initial=0.0), jnp.abs(jnp.log(cash / shares)).max())
    reach, tail = claim.law.reach(claim.maturity)
    series = CosineSeries(lax.stop_gradient(1.5 * (reach + offset)), terms)
    exponent = claim.law.exponent(series.frequencies())

    def back(values: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        t, later = pair
        waiting = values * jnp.exp((claim.law.clock(later) - claim.law.clock(t)) * exponent)
        return claim.step(series, waiting, t, later, today=True)

    final = claim.final(series, jnp.asarray(False))
    _, stops = lax.scan(back, final, (dates[:-1], dates[1:]), reverse=True)
    found = stops[:, 1] > -0.75 * series.reach
    # While interest is lost, a low enough spot is always exercised, even if it is out of range.
    missing = jnp.where(lost > 0, jnp.nan, 0.0)
    levels = jnp.where(found, jnp.exp(stops[:, 1]) * (shares / cash)[:-1], missing)
    levels = jnp.where(dates < claim.maturity - SAME_DATE, jnp.append(levels, 1.0), 1.0)
    return jnp.where(tail < 1e-4, levels, jnp.nan)


def boundary(model: AbstractModel, contract: Terms, market: Market, terms: int) -> ExerciseBoundary:
    """Where negative rates give two boundaries, this is the one nearer the strike."""
    (strike, sign), exercise = known(contract.vanilla), known(contract.exercise)
    is_call, maturity = sign > 0, contract.maturity
    # The boundary is in proportion to the strike, and does not depend on the spot.
    unit = jnp.ones(())
    claim = PutClaim(Increments(model, is_call), replace(market, {"spot": unit}), unit, maturity)
    if exercise.is_american:
        dates = maturity * jnp.linspace(0.0, 1.0, 513)
        times = dates[::4]
        fine, coarse = _levels(claim, dates, terms)[::4], _levels(claim, times, terms)
        # A diffusion's Bermudan boundary is off by a multiple of the root of the period.
        levels = jnp.where(coarse == 0, fine, fine**2 / jnp.where(coarse == 0, 1.0, coarse))
        levels = jnp.minimum(levels, 1.0)
    else:
        times = exercise.dates(maturity)
        levels = _levels(claim, times, terms)
    spot = jnp.where(is_call, 1 / levels, levels)
    return ExerciseBoundary(times, jnp.where(jnp.isinf(spot), spot, strike * spot))
