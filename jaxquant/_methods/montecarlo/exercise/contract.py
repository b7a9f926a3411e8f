"""One contract with early exercise, and its paths from one exercise date to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.parameters import Count
from ...._market.market import Market, accrued
from ...._models.base import AbstractPathModel
from ...._numerics.random.draws import Draws
from ...._numerics.random.sources import Source
from ...._products.base import AbstractProduct, contract_terms
from ...._products.dates import same_date
from ..grid import bounded, make_time_grid
from ..settings import Settings
from ..walk import Position, Walk

AMERICAN_DATES = 128


class Exercisable(NamedTuple):
    """A Bermudan or American with scalar fields. The dates of the walk's grid are its own."""

    walk: Walk
    strike: Array
    sign: Array
    today: Array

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
            elapsed = jnp.zeros(())
        else:
            dates = exercise.dates(end)
            if not isinstance(exercise.observations, Count):
                dates = jnp.where(dates >= end - same_date(end), end, dates)
        grid = bounded(make_time_grid(model, method, dates[:-1], dates[-1:]), method.paths)
        today = dates[0] <= same_date(dates[0])
        walk = Walk(model, market, method, grid, elapsed)
        return Exercisable(walk, strike, sign, today)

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
        return at._replace(date=grid.dates[i], time=grid.dates[i])
