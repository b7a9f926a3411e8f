"""The exercise boundary that the grid finds."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._core.parameters import replace
from ..._market.curve import SAME_DATE
from ..._market.market import Market, escrow, ex_dates
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.terms import Terms
from ..results import ExerciseBoundary
from .claims import Claim
from .extent import Extent
from .recursion import Grid, Recursion, time_left


def _critical(prices: Array, gain: Array, sign: Array, is_smooth: Array) -> Array:
    """The end of the exercise region that is nearest the strike, from the gain in one row.

    Waiting gains over exercise in proportion to the distance from there, or if `is_smooth` its square.
    """
    prices, gain = (jnp.where(sign > 0, x[::-1], x) for x in (prices, gain))
    is_due = (gain >= 0).at[:4].set(False).at[-4:].set(False)
    i = jnp.max(jnp.where(is_due, jnp.arange(gain.size), 0))
    near, far = i + jnp.where(is_smooth, 2, 0), i + jnp.where(is_smooth, 3, 1)
    a, b = (jnp.where(is_smooth, jnp.sqrt(jnp.abs(gain[j])), -gain[j]) for j in (near, far))
    found = prices[near] - a * (prices[far] - prices[near]) / (b - a)
    ends = prices[i - 1], prices[i + 2]
    found = jnp.clip(jnp.nan_to_num(found), jnp.minimum(*ends), jnp.maximum(*ends))
    return jnp.where(is_due.any(), found, jnp.where(sign > 0, jnp.inf, 0.0))


def boundary(grid: Grid, model: AbstractModel, terms: Terms, market: Market) -> ExerciseBoundary:
    """An American's times include the ex-dates, where the boundary is that just before the drop."""
    (strike, sign), exercise, zero = known(terms.vanilla), known(terms.exercise), jnp.zeros(())
    if exercise.is_american:
        times = terms.maturity * jnp.linspace(0.0, 1.0, 129)
        times = jnp.sort(jnp.append(times, jnp.minimum(ex_dates(market), terms.maturity)))
    else:
        times = exercise.dates(terms.maturity)
    market = replace(market, {"spot": jnp.where(strike > 0, strike, 1.0) + escrow(market, zero)})
    extent = Extent.of(model, market, time_left(terms.maturity, zero))
    recursion = Recursion.of(
        dynamics_of(model), Claim.of(terms), market, zero, grid, extent, [times]
    )
    equation, (starts, ends, count) = recursion.equation, recursion.timeline

    def critical(held: Array, t: Array, since: Array) -> Array:
        since = since if exercise.is_american else t
        paid, prices = recursion.exercise(t, since), equation.prices(t, since)
        is_smooth = (recursion.cash_dividend(t, since) == 0) & exercise.is_american
        gain = paid - held + jnp.where(is_smooth, 1e-13 * jnp.abs(paid), -1e-9 * strike)
        gain = jnp.where(paid > 0, gain, -jnp.abs(gain) - 1e-30)
        return jax.vmap(lambda row: _critical(prices, row, sign, is_smooth))(gain)

    def record(rows: Array, i: Array, after: Array, before: Array) -> Array:
        return rows.at[i + 1].set(
            critical(before if exercise.is_american else after, ends[i], starts[i])
        )

    today, rows = recursion.roll_back(record, jnp.zeros((ends.size + 1, equation.shape[0])))
    rows = rows.at[0].set(critical(today, zero, zero)).at[count].set(strike)
    spot = rows[jnp.minimum(jnp.searchsorted(jnp.append(0.0, ends), times - SAME_DATE), count)]
    if equation.factor is None:
        return ExerciseBoundary(times, spot[:, 0])
    # The highest factors are there only to keep the edge of the grid away.
    kept = 3 * equation.shape[0] // 4
    return ExerciseBoundary(times, spot[:, :kept], equation.factor.nodes[:kept])
