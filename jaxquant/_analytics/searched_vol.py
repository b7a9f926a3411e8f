"""Black-Scholes volatilities where no formula gives the price: Americans, and drops in the spot."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import ONE_CORE, entry_point, standard_promotion
from .._core.conversion import is_traced
from .._core.derivatives import (
    flat,
    jacobian_at_zero,
    merged,
    nan_unless,
    perturbed,
    select,
    shifted,
)
from .._core.descriptions import known
from .._core.modes import differentiable
from .._core.parameters import batch_shape, is_valid, replace
from .._core.precision import attainable
from .._market.black import black_vega, implied_deviation
from .._market.curve import SAME_DATE
from .._market.market import Market, accrued, carry, ex_dates, knots_of
from .._methods.backward.fixed_point.contract import aim
from .._methods.backward.fixed_point.method import FixedPoint
from .._methods.blocks import in_blocks
from .._methods.finite_difference.method import FiniteDifference
from .._methods.results import Estimate
from .._methods.time_value import BlackInputs
from .._methods.timeline import Timeline
from .._models.levy.black_scholes import BlackScholes
from .._numerics.special.elementary import sqrt_or_zero
from .._products.base import AbstractProduct, contract_terms
from .._products.batch import Batch

_HIGHEST, _MOST_STEPS = 10.0, 60


def searched_vol(price: Array, option: AbstractProduct, market: Market) -> Array:
    """An eager call compiles the grid only if some quote needs it."""
    if market.cash_dividends is None and not is_traced(lax.stop_gradient((price, option, market))):
        with jax.debug_nans(False):
            found, is_final = _search_all(True, price, option, market)
        if not is_traced(is_final) and np.asarray(is_final):
            return found
    return _search_all(False, price, option, market)[0]


def least_value(option: AbstractProduct, market: Market) -> Array:
    """The price of one call or put at a volatility of zero."""
    terms = contract_terms(option)
    (strike, sign), times = known(terms.vanilla), terms.maturity[None]
    if terms.exercise is not None:
        starts, ends, _ = Timeline.through(terms.maturity, ex_dates(market), knots_of(market))
        length = jnp.maximum(ends - starts, SAME_DATE)
        r = (accrued(market.rate, ends) - accrued(market.rate, starts)) / length
        growth = (carry(market, ends) - carry(market, starts)) / length
        # Within a period, the best time is when the yield on the share equals the interest.
        driven = BlackInputs.of(terms._replace(maturity=starts), market).forward
        best = jnp.nan_to_num(jnp.log(r * strike / ((r - growth) * driven)) / growth)
        last = jnp.maximum(length - 4 * SAME_DATE * jnp.maximum(ends, 1.0), 0.0)
        times = jnp.concatenate([starts, starts + jnp.clip(best, 0.0, last), starts + last, times])
    return jnp.max(market.discount(times) * sign * (market.forward(times) - strike), initial=0.0)


@entry_point(0, options=ONE_CORE)
def _search_all(quick: bool, price: Array, option: Any, market: Market) -> tuple[Array, Array]:
    shape = jnp.broadcast_shapes(price.shape, batch_shape(option), jnp.shape(market.spot))
    if 0 in shape:
        return jnp.zeros(shape), jnp.asarray(True)
    price, batch = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape).ravel(), (price, Batch(option, market.spot))
    )
    bare = replace(market, {"spot": jnp.ones(())})

    def block(index: Array) -> tuple[Array, Array]:
        return _solve(quick, price[index], batch.pick(index), bare)

    if market.cash_dividends is None:
        found, is_final = in_blocks(block, batch.product.maturity, price.size)
    else:
        found, is_final = lax.map(block, jnp.arange(price.size)[:, None])
    valid = is_valid(option) & is_valid(market)
    return nan_unless(valid, found.reshape(shape)), (is_final > 0).all()


def _prices(quick: bool, sigma: Array, batch: Batch, market: Market) -> Estimate:
    if market.cash_dividends is None:
        method = FixedPoint()._quick() if quick else FixedPoint()
        return method._at_volatilities(sigma, batch, market)
    # With cash dividends a block is one contract.
    product, spot = batch.pick(jnp.zeros((), int))
    there = replace(market, {"spot": spot})
    found = FiniteDifference()._contract(BlackScholes(sigma[0]), product, there, jnp.zeros(()))
    return Estimate(found.value[None], found.error[None])


class _Search(NamedTuple):
    """The state of the search for each contract.

    Attributes:
        sigma: The next trial.
        last, miss: The trial before, and by how much the root of its time value missed.
        low, high: The bracket.
        is_open: Whether the search goes on.
        is_sound: Whether the last trial matched the price, with an error that lets it be shown.
        is_final: Whether that error is so small that the grid would not be tried.
    """

    sigma: Array
    last: Array
    miss: Array
    low: Array
    high: Array
    is_open: Array
    is_sound: Array
    is_final: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@standard_promotion()
def _solve(quick: bool, price: Array, batch: Batch, market: Market) -> tuple[Array, Array]:
    """The secant rule within a bracket, from Black's volatility.

    It works on the root of the time value, which is nearly straight even next to the exercise region.
    The second result is `_Search.is_final`, as a float.
    """
    (option, spot), tolerance = batch, attainable(1e-9)
    floor = jax.vmap(lambda p, x: least_value(p, replace(market, {"spot": x})))(*batch)
    black = BlackInputs.of(contract_terms(option), replace(market, {"spot": spot}))
    target, root_time = sqrt_or_zero(price - floor), jnp.sqrt(jnp.maximum(black.time, SAME_DATE))
    has_time_value = (price - floor > attainable(1e-11) * spot) & (black.time > 0)
    guess = (
        implied_deviation(price / black.discount, black.forward, black.strike, black.sign)
        / root_time
    )
    guess = jnp.where(guess > 0, jnp.minimum(guess, _HIGHEST), 0.5)

    def improve(state: tuple[int, _Search]) -> tuple[int, _Search]:
        count, now = state
        value, error = _prices(quick, now.sigma, batch, market)
        root = sqrt_or_zero(value - floor)
        miss = root - target
        low = jnp.where(miss < 0, now.sigma, now.low)
        high = jnp.where(miss < 0, now.high, now.sigma)
        vega = (
            black.discount
            * root_time
            * black_vega(black.forward, black.strike, now.sigma * root_time)
        )
        slope = jnp.where(
            count == 0, vega / (root + target), (miss - now.miss) / (now.sigma - now.last)
        )
        trial = now.sigma - miss / slope
        # A secant through a point with no time value says nothing, and a late one may be creeping.
        is_usable = (trial >= low) & (trial <= jnp.minimum(high, 2 * now.sigma)) & (root > 0)
        is_usable &= (count < 10) | (count % 2 == 0)
        trial = jnp.where(is_usable, trial, jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2))
        is_near = jnp.abs(value - price) <= error + 100 * tolerance * spot
        step = jnp.abs(trial - now.sigma) / now.sigma
        # The secant's next step would be about the product of its last two.
        ahead = step * jnp.where(
            is_usable & (count > 0), jnp.minimum(10 * jnp.abs(now.sigma / now.last - 1), 1.0), 1.0
        )
        is_open = ~((ahead < tolerance) & is_near) & (step > tolerance / 1e3) & (low < _HIGHEST)
        # A time value within the error of the price has no digits to invert.
        is_sound = is_near & (price - floor > error) & (error <= FixedPoint._error_limit * spot)
        is_final = error <= aim() * spot
        is_open &= ~jnp.isnan(value) & (error < jnp.inf)
        new = _Search(trial, now.sigma, miss, low, high, is_open, is_sound, is_final)
        return count + 1, jax.tree.map(lambda a, b: jnp.where(now.is_open, a, b), new, now)

    zero = jnp.zeros_like(price)
    first = _Search(guess, zero, zero, zero, zero + jnp.inf, has_time_value, zero > 0, zero == 0)
    _, last = lax.while_loop(
        lambda s: s[1].is_open.any() & (s[0] < _MOST_STEPS), improve, (0, first)
    )
    is_floor = jnp.abs(price - floor) <= attainable(1e-11) * spot
    is_found = jnp.where(has_time_value, last.is_sound & ~last.is_open, is_floor)
    sigma = nan_unless(is_found, jnp.where(has_time_value, last.sigma, 0.0))
    return sigma, jnp.where(last.is_final, 1.0, 0.0)


@standard_promotion()
def _solve_jvp(quick: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sigma, is_final = _solve(quick, *primals)
    in_price, in_batch, in_market = map(perturbed, tangents)
    own, shared = select(tangents[1], in_batch), flat(select(tangents[2], in_market))

    def table(point: tuple[Array, Batch, Market]) -> Array:
        """No contract depends on another's fields, so one direction serves each field of them all."""
        sigma, batch, market = point

        def moved(shift: Array) -> Array:
            fields = [x + shift[i] for i, x in enumerate(select(batch, in_batch), 1)]
            there = shifted(market, in_market, shift[1 + len(own) :])
            return _prices(quick, sigma + shift[0], merged(batch, in_batch, fields), there).value

        return jacobian_at_zero(moved, 1 + len(own) + shared.size)[1]

    is_found = sigma > 0
    slopes = differentiable(table)((jnp.where(is_found, sigma, 0.3), *primals[1:]))
    change = sum(select(tangents[0], in_price), -shared @ slopes[1 + len(own) :])
    change -= sum(slopes[i] * move for i, move in enumerate(own, 1))
    inverse = jnp.where(is_found, 1 / jnp.where(is_found, slopes[0], 1.0), sigma)
    return (sigma, is_final), (change * inverse, jnp.zeros_like(is_final))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
