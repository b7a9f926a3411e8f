"""One contract with early exercise, and its paths from one exercise date to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.compiling import standard_promotion
from ...._core.derivatives import (
    flat,
    jacobian_at_zero,
    perturbed,
    refuse_derivative,
    select,
    shifted,
)
from ...._core.parameters import Count, replace
from ...._market.market import Market, accrued
from ...._numerics.random.draws import Draws
from ...._numerics.random.sources import Source
from ...._products.base import same_date
from ...._products.early_exercise import American
from ...._products.fields import sign_of
from ..grid import make_grid
from ..limits import bounded
from ..method import MonteCarlo
from ..payoffs import Batch
from ..walk import Position, Walk

AMERICAN_DATES = 128


class Contract(NamedTuple):
    """A Bermudan or American with scalar fields. The dates of the walk's grid are its own."""

    walk: Walk
    strike: Array
    sign: Array
    today: Array

    @staticmethod
    def pose(
        model: Any, product: Any, market: Market, method: MonteCarlo, elapsed: Any = 0.0
    ) -> "Contract":
        elapsed, end = jnp.asarray(elapsed, float), product.maturity
        if isinstance(product, American):
            # Its dates are arbitrary, and moving them all gives a far less noisy theta.
            dates = (end - elapsed) * jnp.arange(AMERICAN_DATES + 1.0) / AMERICAN_DATES
            elapsed = jnp.zeros(())
        else:
            dates = product._exercise_dates()
            if not isinstance(product.observations, Count):
                dates = jnp.where(dates >= end - same_date(end), end, dates)
        grid = bounded(make_grid(model, method, dates[:-1], dates[-1:]), method.paths)
        today = dates[0] <= same_date(dates[0])
        walk = Walk(model, market, method, grid, elapsed)
        return Contract(walk, product.strike, sign_of(product), today)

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
            return self.walk._step(last, dt, Draws(dataclasses.replace(source, step=index)))[0]

        at = lax.fori_loop(first, first + grid.steps[i], step, at)
        return at._replace(date=grid.dates[i], time=grid.dates[i])


def each_contract(f: Any, product: Any, market: Market) -> Any:
    """`f(contract, market)` for each contract and spot in turn, in the shape of the batch."""
    batch, shape = Batch.flatten(product, market.spot)

    def one(i: Array) -> Any:
        picked = batch.pick(i)
        return f(picked.product, replace(market, {"spot": picked.spot}))

    found = lax.map(one, jnp.arange(batch.size()))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)


def once_differentiable(f: Any, message: str) -> Any:
    """`f(inputs, differentiating)` with first derivatives in either mode, and no second ones."""
    wrapped = jax.custom_jvp(lambda inputs: f(inputs, False))

    @standard_promotion()
    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        inputs, chosen = refuse_derivative(primals[0], message), perturbed(tangents)
        tangent = flat(select(tangents, chosen))
        value, slopes = jacobian_at_zero(
            lambda shift: f(shifted(inputs, chosen, shift), True), tangent.size
        )
        return value, jax.tree.map(lambda s: jnp.tensordot(tangent, s, 1), slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
