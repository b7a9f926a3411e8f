"""A discrete barrier's value on every path and time, from one backward pass over a grid.

Pricing each point by itself would repeat that pass for each of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.descriptions import known
from ..._core.parameters import is_valid, replace
from ..._core.types import Level
from ..._market.market import Market, accrued, carry
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractPathProduct, contract_terms
from ..._products.dates import SAME_TIME, schedule
from ..marks import Bump, Marks, PathPoints, differentiate
from .increments import Increments
from .spectral_grid import (
    SpectralGrid,
    apply,
    exercise_value,
    lay_out,
    make_spectral_grid,
    positive_part,
    transition,
)

# The first price may move by this much of the spot on a grid that is wider and coarser.
_LIMIT, _WIDER = 5e-4, 1.4
_WIDEST_MARGIN = 3.0


class _Points(NamedTuple):
    """Where values are wanted. `time` counts from the model's today, and the rest have a path axis."""

    time: Array
    log_spot: Array
    variance: Array


class _Sweep(NamedTuple):
    """One pass back through a barrier's `dates`, on a grid with `reach` times the usual range."""

    model: AbstractModel
    market: Market
    barrier: Array
    dates: Array
    maturity: Array
    points: _Points
    reach: Array

    def grid(self, power: Array, states: int, terms: int) -> SpectralGrid:
        model, points = self.model, lax.stop_gradient(self.points)
        centre = points.log_spot[0, 0]
        margin = jnp.minimum(jnp.abs(points.log_spot - centre).max(), _WIDEST_MARGIN)
        market = replace(self.market, {"spot": jnp.exp(centre)})
        if (variance := dynamics_of(model).square_root) is not None:
            shape = self.barrier, power, states, terms, self.reach, margin, points.variance.max()
            return make_spectral_grid(variance, market, self.maturity, *shape)
        width, _ = Increments(model, power > 0).reach(self.maturity)
        width += jnp.abs(carry(market, self.maturity))
        spacing = lax.stop_gradient(self.reach * (width + margin) / (0.9 * terms))
        log_spot, u = lay_out(market.spot, self.barrier, power, spacing, terms)
        exponent = Increments(model, jnp.asarray(False)).exponent(u)
        return SpectralGrid(
            log_spot, jnp.zeros(1), power, u, exponent[:, None, None], jnp.ones(1), None
        )

    def roll(
        self, grid: SpectralGrid, values: Array, inside: Any, end: Any, points: _Points
    ) -> tuple[Array, Array]:
        """From `values` at `end`, those at each point, and on the whole grid at the earliest time."""

        def step(floor: Array, now: Array, spectrum: Array, matrices: Array, last: Array) -> tuple:
            """Back to the date before `now`, or to `floor`. `matrices` are for a step of `last`."""
            is_watched = (jnp.abs(self.dates - now) <= SAME_TIME).any()
            spectrum = jnp.fft.rfft(jnp.fft.irfft(spectrum) * jnp.where(is_watched, inside, 1.0))
            earlier = jnp.max(
                jnp.where(self.dates < now - SAME_TIME, self.dates, floor), initial=floor
            )
            if grid.typical is None:
                clock = Increments(self.model, jnp.asarray(False)).clock
                matrices = jnp.exp((clock(now) - clock(earlier)) * grid.generator)
            else:
                matrices, last = lax.cond(
                    jnp.abs(now - earlier - last) <= SAME_TIME,
                    lambda: (matrices, last),
                    lambda: (transition(grid, now - earlier), now - earlier),
                )
            growth = grid.growth(self.market, earlier, now)
            return earlier, growth[None] * apply(matrices, spectrum), matrices, last

        def smoothed(spectrum: Array) -> Array:
            return jnp.fft.irfft(spectrum * grid.filter[None])

        def back_to(carry: tuple, at: _Points) -> tuple[tuple, Array]:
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


def _interpolate(grid: SpectralGrid, values: Array, log_spot: Array) -> Array:
    """Each row at each log-price, by cubics. It is NaN where the grid's ends are joined."""
    size = grid.log_spot.size
    place = (log_spot - grid.log_spot[0]) / (grid.log_spot[1] - grid.log_spot[0])
    column = jnp.clip(jnp.floor(lax.stop_gradient(place)), 1, size - 3)
    a, b, c, d = (place - column - j for j in (-1, 0, 1, 2))
    weights = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
    found = sum(w[None] * values[:, column.astype(int) + j] for j, w in enumerate(weights, -1))
    return nan_unless(jnp.abs(place / size - 0.5)[None] < 0.45, jnp.asarray(found))


def swept_marks(
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    at: PathPoints,
    needs: frozenset[str],
    size: tuple[int, int],
) -> Marks:
    """As `AbstractMethod.marks`, on a grid with this many variances and frequencies."""

    def past(time: Array, spot: Array, states: Any) -> tuple[Array, Level]:
        point = at._replace(time=time, discount=1.0, spots=spot, states=states)
        left = contract_terms(point.remainder(product))
        return known(left.corridor).touched, 1.0 if left.start is None else left.start.fixing

    touched, fixings = jax.vmap(jax.vmap(past, (None, 0, 0)))(at.time, at.spots, at.states)
    today = at.time[0]

    def value(bump: Bump) -> Array:
        moved, spots = bump.apply(replace(model, at.factors), at.spots)
        factor = dynamics_of(moved).square_root
        variance = jnp.broadcast_to(0.0 if factor is None else factor.v0, spots.shape)
        points = _Points(at.time - today, jnp.log(spots), variance)
        # Where only today's variance moves, the grid's values do not.
        fixed = moved if factor is None else model
        prices = _prices(fixed, product, market, today, points, touched, jnp.log(fixings), size)
        return nan_unless(is_valid(moved) & is_valid(product) & is_valid(market), prices)

    return differentiate(value, needs)


def _prices(
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    today: Array,
    at: _Points,
    touched: Array,
    log_fixings: Array,
    size: tuple[int, int],
) -> Array:
    """Prices of shape (times, paths). The model and market are those of the contract's `today`."""
    terms = contract_terms(product)
    corridor, vanilla = known(terms.corridor), terms.vanilla
    dates = jnp.asarray(schedule(corridor.observations, terms.maturity)) - today
    maturity = terms.maturity - today
    start = 0.0 if terms.start is None else jnp.maximum(terms.start.time - today, 0.0)
    started = (at.time >= start - SAME_TIME)[:, None]
    log_unit = jnp.where(started, log_fixings, at.log_spot)
    x = at.log_spot - log_unit
    # A path that is done with must not stretch the grid.
    points = _Points(
        jnp.maximum(at.time, start),
        jnp.where(touched & (not corridor.knocks_in), lax.stop_gradient(x[0, 0]), x),
        at.variance,
    )

    def claim(sweep: _Sweep, is_bond: Array, knocks: Array) -> Array:
        """The value of 1, or of the vanilla, which if it `knocks` is paid only without a touch."""
        power = (
            jnp.zeros(()) if vanilla is None else jnp.where(is_bond, 0.0, (1 + vanilla.sign) / 2)
        )
        grid = sweep.grid(power, *size)
        payoff = grid.taper
        if vanilla is not None:
            payoff = jnp.where(is_bond, payoff, positive_part(exercise_value(grid, vanilla)))
        inside = (corridor.side * (grid.log_spot - jnp.log(corridor.barrier)) < 0) | ~knocks
        found, first = sweep.roll(grid, payoff[None], inside[None], maturity, points)
        found = found * jnp.exp(power * points.log_spot)
        # Levels that are set at a start scale with the price then, as does a vanilla but no bond.
        spot_power = jnp.where(is_bond, 0.0, 1.0)
        if terms.start is not None:
            # Until the start, the value over the spot is the same at every spot.
            flat = sweep.grid(spot_power, size[0], 32)
            middle = jnp.full_like(x, flat.log_spot[32])
            waiting = _Points(jnp.minimum(at.time, start), lax.stop_gradient(middle), at.variance)
            at_start = _interpolate(grid, first, jnp.zeros(1))
            found = jnp.where(started, found, sweep.roll(flat, at_start, 1.0, start, waiting)[0])
        return jnp.where(touched & knocks, 0.0, found * jnp.exp(spot_power * log_unit))

    # For each claim but the bond: how much is held, whether it pays 1, and whether it knocks.
    held = corridor.holdings()
    rows = [(held.surviving_bond, True, True)]
    if vanilla is not None:
        rows += [(held.surviving_vanilla, False, True), (held.vanilla, False, False)]
    claims = tuple(jnp.array(column) for column in zip(*rows, strict=True))
    discount = jnp.exp(accrued(market.rate, at.time) - accrued(market.rate, maturity))

    def prices(reach: Array) -> Array:
        sweep = _Sweep(model, market, corridor.barrier, dates, maturity, points, reach)

        def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            amount, *kind = row
            part = lax.cond(amount == 0, lambda: jnp.zeros_like(x), lambda: claim(sweep, *kind))
            return total + amount * part, None

        return lax.scan(add, jnp.broadcast_to(held.bond * discount[:, None], x.shape), claims)[0]

    fine, wider = lax.map(prices, jnp.array([1.0, _WIDER]))
    error = lax.stop_gradient(jnp.abs(fine[0] - wider[0]) / product._scale(jnp.exp(at.log_spot[0])))
    return nan_unless((error <= _LIMIT).all(), fine)
