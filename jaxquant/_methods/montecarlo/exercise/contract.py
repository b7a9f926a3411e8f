"""One contract with early exercise, and its paths from one exercise date to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.parameters import Count, replace
from ...._market.curve import same_date
from ...._market.market import (
    Market,
    accrued,
    assets_of,
    ex_dates,
    knots_of,
    market_at,
    nearer,
    rate_jumps,
    spots_of,
)
from ...._models.base import AbstractPathModel
from ...._models.memory import is_memory
from ...._numerics.random.draws import Draws
from ...._numerics.random.sources import Source
from ...._products.base import AbstractProduct, Observation, contract_terms
from ...._products.dates import falls_on
from ...._products.underlying import FEW_ASSETS, Underlying
from ..grid import make_time_grid
from ..joint_walk import walk_of
from ..settings import Settings
from ..walk import Position, Walk

AMERICAN_DATES = 128
_MOST_KNOTS = 32
# The factors of a `Memory` that last about a year and a month.
_REMEMBERED = slice(3, 6, 2)


class Exercisable(NamedTuple):
    """A Bermudan or American with scalar fields.

    Attributes:
        sign: 1 for a call, and -1 for a put.
        today: Whether it may be exercised today.
        dates: When it may be exercised, or None if that is on every date of the walk's grid.
        underlying: How several assets make the price that it is on, or None for one asset.
    """

    walk: Walk
    strike: Array
    sign: Array
    today: Array
    dates: Array | None
    underlying: Underlying | None

    @staticmethod
    def of(
        model: AbstractPathModel,
        product: AbstractProduct,
        market: Market,
        method: Settings,
        elapsed: Any = 0.0,
    ) -> "Exercisable":
        elapsed, end = jnp.asarray(elapsed, float), product.maturity
        terms = contract_terms(product)
        exercise, (strike, sign) = known(terms.exercise), known(terms.vanilla)
        if exercise.is_american:
            # Its dates are arbitrary, and moving them all gives a far less noisy theta.
            dates = (end - elapsed) * jnp.arange(AMERICAN_DATES + 1.0) / AMERICAN_DATES
            market, elapsed = nearer(market, elapsed), jnp.zeros(())
            own = [_market_dates(asset, dates[-1]) for asset in assets_of(market)]
            dates = jnp.concatenate([dates[:-1], *own, dates[-1:]])
        else:
            dates = exercise.dates(end)
            if not isinstance(exercise.observations, Count):
                dates = jnp.where(dates >= end - same_date(end), end, dates)
        grid = make_time_grid(model, market, method, dates[:-1], dates[-1:], elapsed)
        today = dates[0] <= same_date(dates[0])
        walk = walk_of(model, market, method, grid, elapsed)
        has_others = grid.dates.size > dates.size and not exercise.is_american
        return Exercisable(
            walk, strike, sign, today, dates if has_others else None, terms.underlying
        )

    def observe(self, at: Position) -> Observation:
        """Its `spot` is the price that the option is on."""
        now = self.walk.observe(at)
        return (
            now if self.underlying is None else now._replace(spot=self.underlying.level(now.spot))
        )

    @property
    def spot(self) -> Array:
        spots = spots_of(self.walk.market)
        return spots if self.underlying is None else self.underlying.level(spots)

    @property
    def size(self) -> Array:
        """The scale of today's price, which is positive even for a spread of zero."""
        spots = spots_of(self.walk.market)
        return spots if self.underlying is None else self.underlying.size(spots)

    def factors(self, at: Position) -> Array:
        """Rows of what else, besides the price, bears on the value of waiting."""
        # Past discounting says nothing about the future.
        shown = {k: v for k, v in self.walk.shown_state(at).items() if k != "log_discount"}
        leaves = jax.tree.leaves(shown)
        leaves += [x.factors[:, _REMEMBERED] for x in at.state.values() if is_memory(x)]
        paths = at.noise.size
        rows = jnp.concatenate([jnp.zeros((0, paths)), *(x.reshape(paths, -1).T for x in leaves)])
        if self.underlying is None:
            return rows
        rows = rows if len(rows) <= FEW_ASSETS else rows.mean(0, keepdims=True)
        return jnp.concatenate([self.underlying.composition(self.walk.observe(at).spot), rows])

    def payoff_on(self, i: Array, spot: Array) -> Array:
        """On date i of the grid, where it is 0 if exercise is not allowed."""
        if self.dates is None:
            return self.payoff(spot)
        return jnp.where(falls_on(self.walk.grid.dates[i], self.dates), self.payoff(spot), 0.0)

    def forward_after(self, i: Array, spot: Array) -> Array:
        """The value on date i of exercising on the next date that allows it, whatever the price."""
        market, grid = self.walk.market, self.walk.grid
        now, then = grid.dates[i], grid.dates[jnp.minimum(i + 1, grid.size - 1)]
        if self.dates is not None:
            then = jnp.where(self.dates >= then - same_date(then), self.dates, self.dates[-1]).min()
        bond = jnp.exp(accrued(market.rate, now) - accrued(market.rate, then))
        share = spot / self.dividends(now, then)
        if market.cash_dividends is not None:
            share = bond * replace(market_at(market, now), {"spot": spot}).forward(then - now)
        return self.sign * (share - self.strike * bond)

    def payoff(self, spot: Array) -> Array:
        gain = self.sign * (spot - self.strike)
        return jnp.where(gain > 0, gain, 0.0)

    def dividends(self, start: Array, end: Array) -> Array:
        """What one share grows to between two dates, with its dividends reinvested."""
        dividend = self.walk.market.dividend
        return jnp.exp(accrued(dividend, end) - accrued(dividend, start))

    def advance(self, at: Position, i: Array, source: Source) -> Position:
        """The paths on date i, from where they were on the date before."""
        grid = self.walk.grid
        first = jnp.cumsum(grid.steps)[i] - grid.steps[i]
        dt = (grid.dates[i] - at.time) / grid.steps[i].astype(float)

        def step(index: Array, last: Position) -> Position:
            return self.walk._step(
                last, dt, Draws(dataclasses.replace(source, step=jnp.asarray(index)))
            )[0]

        at = lax.fori_loop(first, first + grid.steps[i], step, at)
        return self.walk.arrive(at, grid.dates[i])


def _market_dates(market: Market, end: Array) -> Array:
    """Before `end`, the moment before each drop, and the largest steps in the curves. Others are 0."""
    knots, drops = knots_of(market), ex_dates(market)
    jumps = jnp.where(knots < end, rate_jumps(lax.stop_gradient(market)), 0.0)
    largest = lax.top_k(jumps, min(knots.size, _MOST_KNOTS))[1] if knots.size else np.s_[:]
    dates = jnp.append(knots[largest], drops - 100 * same_date(lax.stop_gradient(drops)))
    return jnp.where(dates < end - same_date(end), dates, 0.0)
