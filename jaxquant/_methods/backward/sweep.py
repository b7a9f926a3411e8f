"""A discrete barrier's value on every path and time, from one backward pass over a grid.

Pricing each point by itself would repeat that pass for each of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.parameters import replace
from ..._market.market import Market, accrued, carry
from ..._models.base import AbstractLevyModel
from ..._models.levy.term_black_scholes import TermBlackScholes
from ..._models.stochastic_volatility.bates import Bates
from ..._models.stochastic_volatility.heston import Heston
from ..._products.barrier import Barrier, OneTouch
from ..._products.fields import sign_of
from ..._products.forward_start import ForwardStart
from ..._products.remainder import SAME_TIME
from .cos.law import Law
from .cos.method import BackwardCOS
from .variance_grid.grid import (
    Grid,
    apply,
    lay_out,
    make_grid,
    positive_part,
    transition,
)
from .variance_grid.method import VarianceGrid
from .variance_grid.recursion import exercise_value

# The first price may move by this much of the spot on a grid that is wider and coarser.
_LIMIT, _WIDER = 5e-4, 1.4
_WIDEST_MARGIN = 3.0


def can_sweep(model: Any, product: Any, method: Any) -> bool:
    touch: Any = product.product if isinstance(product, ForwardStart) else product
    if type(touch) not in (Barrier, OneTouch) or touch.observations is None:
        return False
    if type(model) in (Heston, Bates):
        return isinstance(method, VarianceGrid | None)
    is_levy = isinstance(model, AbstractLevyModel | TermBlackScholes)
    return is_levy and isinstance(method, BackwardCOS | None)


class Points(NamedTuple):
    """Where values are wanted. `time` counts from the model's today, and the rest have a path axis."""

    time: Array
    log_spot: Array
    variance: Array


class _Sweep(NamedTuple):
    model: Any
    market: Market
    touch: Any
    dates: Array
    maturity: Array
    points: Points
    reach: Array

    def grid(self, power: Array, states: int, terms: int) -> Grid:
        model, points = self.model, lax.stop_gradient(self.points)
        centre = points.log_spot[0, 0]
        margin = jnp.minimum(jnp.abs(points.log_spot - centre).max(), _WIDEST_MARGIN)
        market = replace(self.market, {"spot": jnp.exp(centre)})
        if isinstance(model, Heston | Bates):
            shape = self.touch.barrier, power, states, terms, self.reach
            return make_grid(model, market, self.maturity, *shape, margin, points.variance.max())
        width = Law(model, power > 0).reach(self.maturity)[0] + jnp.abs(
            carry(market, self.maturity)
        )
        spacing = lax.stop_gradient(self.reach * (width + margin) / (0.9 * terms))
        log_spot, u = lay_out(market.spot, self.touch.barrier, power, spacing, terms)
        exponent = Law(model, jnp.asarray(False)).exponent(u)
        return Grid(log_spot, jnp.zeros(1), power, u, exponent[:, None, None], jnp.ones(1), None)

    def roll(
        self, grid: Grid, values: Array, inside: Any, end: Any, points: Points
    ) -> tuple[Array, Array]:
        """From `values` at `end`, those at each point, and on the whole grid at the earliest time."""

        def step(floor: Array, now: Array, spectrum: Array, matrices: Array, last: Array) -> tuple:
            is_watched = (jnp.abs(self.dates - now) <= SAME_TIME).any()
            spectrum = jnp.fft.rfft(jnp.fft.irfft(spectrum) * jnp.where(is_watched, inside, 1.0))
            earlier = jnp.max(
                jnp.where(self.dates < now - SAME_TIME, self.dates, floor), initial=floor
            )
            if grid.typical is None:
                clock = Law(self.model, jnp.asarray(False)).clock
                matrices = jnp.exp((clock(now) - clock(earlier)) * grid.generator)
            else:
                matrices, last = lax.cond(
                    jnp.abs(now - earlier - last) <= SAME_TIME,
                    lambda: (matrices, last),
                    lambda: (transition(grid, now - earlier), now - earlier),
                )
            growth = grid.growth(self.model, self.market, earlier, now)
            return earlier, growth[None] * apply(matrices, spectrum), matrices, last

        def smoothed(spectrum: Array) -> Array:
            return jnp.fft.irfft(spectrum * grid.filter[None])

        def back_to(carry: tuple, at: Points) -> tuple[tuple, Array]:
            carry = lax.while_loop(
                lambda c: c[0] > at.time + SAME_TIME, lambda c: step(at.time, *c), carry
            )
            rows = _interpolate(grid, smoothed(carry[1]), at.log_spot)
            weights = jnp.ones_like(rows) if grid.typical is None else grid.weights(at.variance).T
            return carry, (rows * weights).sum(0)

        spectrum = jnp.fft.rfft(jnp.broadcast_to(values, (grid.variance.size, grid.log_spot.size)))
        first = end, spectrum, grid.generator, -jnp.ones(())
        (_, spectrum, _, _), found = lax.scan(back_to, first, points, reverse=True)
        return found, smoothed(spectrum)


def _interpolate(grid: Grid, values: Array, log_spot: Array) -> Array:
    """Each row at each log-price, by cubics. It is NaN where the grid's ends are joined."""
    size = grid.log_spot.size
    place = (log_spot - grid.log_spot[0]) / (grid.log_spot[1] - grid.log_spot[0])
    column = jnp.clip(jnp.floor(lax.stop_gradient(place)), 1, size - 3)
    a, b, c, d = (place - column - j for j in (-1, 0, 1, 2))
    weights = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
    found = sum(w[None] * values[:, column.astype(int) + j] for j, w in enumerate(weights, -1))
    return nan_unless(jnp.abs(place / size - 0.5)[None] < 0.45, jnp.asarray(found))


def swept_prices(
    model: Any, product: Any, market: Market, method: Any, today: Array, at: Points, states: Any
) -> Array:
    """Prices of shape (times, paths). The model and market are those of the contract's `today`."""
    is_later = isinstance(product, ForwardStart)
    touch: Any = product.product if is_later else product
    dates = jnp.asarray(touch.dates()) - today
    touched = touch._has_touched(states[1] if is_later else states)[..., 0]
    maturity, start, log_unit = touch.maturity - today, 0.0, 0.0
    if is_later:
        start = jnp.maximum(product.start - today, 0.0)
        started = (at.time >= start - SAME_TIME)[:, None]
        log_unit = jnp.where(started, states[0].log_spot[..., 0], at.log_spot)
    x = at.log_spot - log_unit
    # A path that is done with must not stretch the grid.
    is_knock_in = isinstance(touch, Barrier) and touch.knock == "in"
    points = Points(
        jnp.maximum(at.time, start),
        jnp.where(touched & ~np.bool_(is_knock_in), lax.stop_gradient(x[0, 0]), x),
        at.variance,
    )
    sizes = (16, 2048) if isinstance(model, Heston | Bates) else (1, 8192)
    if method is not None and method.terms is not None:
        sizes = getattr(method, "states", 1), 4 * method.terms

    def leg(sweep: _Sweep, is_cash: Array, knocks: Array) -> Array:
        """The value of 1, or of the vanilla, which if it `knocks` is paid only without a touch."""
        power = jnp.zeros(())
        if isinstance(touch, Barrier):
            power = jnp.where(is_cash, 0.0, (1 + sign_of(touch)) / 2)
        grid = sweep.grid(power, *sizes)
        payoff = grid.taper
        if isinstance(touch, Barrier):
            payoff = jnp.where(is_cash, payoff, positive_part(exercise_value(grid, touch)))
        inside = (touch._side * (grid.log_spot - jnp.log(touch.barrier)) < 0) | ~knocks
        found, first = sweep.roll(grid, payoff[None], inside[None], maturity, points)
        found, scales = found * jnp.exp(power * points.log_spot), jnp.where(is_cash, 0.0, 1.0)
        if is_later:
            # Until the start, the value over the spot is the same at every spot.
            flat = sweep.grid(scales, sizes[0], 32)
            middle = jnp.full_like(x, flat.log_spot[32])
            waiting = Points(jnp.minimum(at.time, start), lax.stop_gradient(middle), at.variance)
            at_start = _interpolate(grid, first, jnp.zeros(1))
            found = jnp.where(started, found, sweep.roll(flat, at_start, 1.0, start, waiting)[0])
        return jnp.where(touched & knocks, 0.0, found * jnp.exp(scales * log_unit))

    sure, legs = _legs(touch)
    discount = jnp.exp(accrued(market.rate, at.time) - accrued(market.rate, maturity))

    def prices(reach: Array) -> Array:
        sweep = _Sweep(model, market, touch, dates, maturity, points, reach)

        def add(total: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, None]:
            amount, *kind = terms
            part = lax.cond(amount == 0, lambda: jnp.zeros_like(x), lambda: leg(sweep, *kind))
            return total + amount * part, None

        return lax.scan(add, jnp.broadcast_to(sure * discount[:, None], x.shape), legs)[0]

    fine, rough = lax.map(prices, jnp.array([1.0, _WIDER]))
    error = lax.stop_gradient(jnp.abs(fine[0] - rough[0]) / product._scale(jnp.exp(at.log_spot[0])))
    return nan_unless((error <= _LIMIT).all(), fine)


def _legs(touch: Any) -> tuple[Any, Any]:
    """The cash that is sure, and for each other part its amount, if it is cash, and if it knocks."""
    if isinstance(touch, OneTouch):
        sure, rows = 1.0, [(-1.0, True, True)]
    elif touch.knock == "out":
        sure, rows = touch.rebate, [(1.0, False, True), (-touch.rebate, True, True)]
    else:
        sure, rows = 0.0, [(1.0, False, False), (-1.0, False, True), (touch.rebate, True, True)]
    return sure, jax.tree.map(lambda *column: jnp.array(column), *rows)
