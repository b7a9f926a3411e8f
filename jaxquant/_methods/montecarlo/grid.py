"""The time grid of a simulation. Its length is found at run time, so any date may be traced."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._market.curve import same_date
from ..._market.market import Market, assets_of
from ..._models.base import AbstractPathModel
from .limits import MOST_PATH_STEPS, MOST_STEPS
from .settings import Settings

# The least default steps to a maturity under continuous monitoring.
_LEAST_WATCHED_STEPS = 128


class TimeGrid(NamedTuple):
    """The first `size` of `dates` are distinct, and `steps[i]` even steps lead up to date i."""

    dates: Array
    steps: Array
    size: Array
    horizon: Array
    maturities: Array

    def total_steps(self, dtype: type = int) -> Array:
        return jnp.where(jnp.arange(self.steps.size) < self.size, self.steps, 0).astype(dtype).sum()


def make_time_grid(
    model: AbstractPathModel,
    market: Market,
    method: Settings,
    dates: Array,
    maturities: Array,
    elapsed: Array | float = 0.0,
    continuous_rate: float = 0.0,
) -> TimeGrid:
    """The grid through `dates` and `maturities`, the market's ex-dates and the model's knots.

    They need be neither sorted nor distinct. `continuous_rate` is the least default steps a year
    under continuous monitoring, and 0 without it. A grid with too many steps is left empty, and its
    horizon is NaN.
    """
    dates = _with_knots(_with_ex_dates(dates, market, maturities), model, maturities, elapsed)
    return _bounded(_through(model, method, dates, maturities, continuous_rate), method.paths)


def _through(
    model: AbstractPathModel,
    method: Settings,
    dates: Array,
    maturities: Array,
    continuous_rate: float,
) -> TimeGrid:
    dates = jnp.concatenate([dates, maturities])
    # A date that is not valid is reported elsewhere. It must not make the loop endless.
    dates = jnp.sort(jnp.where(jnp.isfinite(dates) & (dates > 0), dates, 0.0))
    gaps = lax.stop_gradient(jnp.diff(dates, prepend=0.0))
    distinct = gaps > same_date(dates)
    if method.steps_per_year is not None:
        rate = jnp.asarray(method.steps_per_year)
    else:
        wanted = lax.stop_gradient(jnp.asarray(model.steps_per_year(), float))
        least = model._least_steps
        if continuous_rate:
            wanted, least = jnp.maximum(wanted, continuous_rate), max(least, _LEAST_WATCHED_STEPS)
        ends = jnp.sort(lax.stop_gradient(maturities))
        next_end = ends[jnp.searchsorted(ends, dates - same_date(dates)).clip(max=ends.size - 1)]
        rate = jnp.maximum(wanted, least / next_end)
        # Rounding up to 31.25, 62.5, 125, 250 and so on keeps the grid still when a parameter is
        # bumped. Each rung also takes rates up to 4% above it, so 256 gives 250.
        rate = jnp.where(wanted > 0, 31.25 * 2 ** jnp.ceil(jnp.log2(rate / 32.5)), 0.0)
        rate = jnp.where(jnp.isfinite(rate), rate, 0.0)
    steps = jnp.maximum(jnp.ceil(gaps * rate * (1 - 1e-6)), 1.0).astype(int)
    order = jnp.argsort(~distinct, stable=True)
    horizon, maturities = lax.stop_gradient((dates[-1], maturities))
    return TimeGrid(dates[order], steps[order], distinct.sum(), horizon, maturities)


def _with_ex_dates(dates: Array, market: Market, maturities: Array) -> Array:
    """`dates`, and those of the market's dividends up to the last maturity."""
    for asset in assets_of(market):
        if (cash := asset.cash_dividends) is not None:
            is_paid = cash._is_paid(maturities.max(initial=0.0))
            dates = jnp.append(dates, jnp.where(is_paid, cash.times, 0.0))
    return dates


def _with_knots(
    dates: Array, model: AbstractPathModel, maturities: Array, elapsed: Array | float
) -> Array:
    """`dates`, and those before the last maturity on which the model's parameters change.

    Those stay where they are as time elapses. One that falls on another date gives way to it.
    """
    if (knots := model._step_ends()) is None:
        return dates
    others = jnp.append(dates, maturities)
    is_own = (jnp.abs(knots[:, None] - others[None]) > same_date(knots)[:, None]).all(1)
    is_own &= knots < maturities.max(initial=0.0)
    return jnp.append(dates, jnp.where(is_own, knots + elapsed, 0.0))


def _bounded(grid: TimeGrid, paths: int) -> TimeGrid:
    steps = grid.total_steps(float)
    ok = steps <= min(MOST_STEPS, MOST_PATH_STEPS / paths)
    # Under `vmap` an empty grid still runs the others' dates, so it must have no long ones.
    return grid._replace(
        steps=jnp.where(ok, grid.steps, 1),
        size=jnp.where(ok, grid.size, 0),
        horizon=jnp.where(ok, grid.horizon, jnp.nan),
    )
