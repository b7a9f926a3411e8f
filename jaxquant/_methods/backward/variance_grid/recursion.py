"""Backward induction in the log-price and the variance, for one contract."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...._core.parameters import Count
from ...._market.black import intrinsic
from ...._market.market import Market, accrued, carry
from ...._products.barrier import OneTouch
from ...._products.base import SAME_DATE
from ...._products.fields import schedule, sign_of
from .grid import Grid, apply, positive_part, transition


def exercise_value(grid: Grid, product: Any) -> Array:
    """Negative out of the money, so that comparing with it does not rectify ripples around 0."""
    spot = jnp.exp(grid.log_spot)
    return grid.taper * sign_of(product) * (spot - product.strike) / spot**grid.power


def _spectrum(grid: Grid, payoff: Array) -> Array:
    return jnp.tile(jnp.fft.rfft(payoff), (grid.variance.size, 1))


def roll_back(
    grid: Grid,
    model: Any,
    product: Any,
    market: Market,
    elapsed: Array,
    payoff: Array,
    observe: Callable[[Array, Array], tuple[Array, Any]],
) -> tuple[Array, Any]:
    """Today's value, and a record from each date. `observe(values, date)` gives both new ones."""
    dates = jnp.asarray(schedule(product.observations, product.maturity))
    starts = jnp.append(0.0, dates[:-1])
    spectrum, shared = _spectrum(grid, payoff), None
    if isinstance(product.observations, Count):
        shared = transition(grid, dates[0])
    else:
        starts, dates = jnp.append(0.0, dates), jnp.append(dates, product.maturity)

    def step(spectrum: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        start, end, is_listed = period
        held = jnp.fft.irfft(spectrum)
        values, record = observe(held, end)
        # Today is left to the caller, who knows the spot exactly.
        values = jnp.where(is_listed & (end > SAME_DATE), values, held)
        matrices = transition(grid, end - start) if shared is None else shared
        growth = grid.growth(model, market, start - elapsed, end - elapsed)
        return growth * apply(matrices, jnp.fft.rfft(values)), record

    is_listed = jnp.arange(dates.size) < dates.size - (shared is None)
    spectrum, records = lax.scan(step, spectrum, (starts, dates, is_listed), reverse=True)
    # Shorten the first period, to first order, which is all that theta needs.
    spectrum -= elapsed * apply(grid.generator, spectrum)
    spectrum *= grid.growth(model, market, jnp.zeros(()), -elapsed)
    return grid.read(grid.today @ spectrum, market.spot), records


def bermudan(grid: Grid, model: Any, product: Any, market: Market, elapsed: Array) -> Array:
    paid = exercise_value(grid, product)

    def observe(held: Array, date: Array) -> tuple[Array, None]:
        is_early = date < product.maturity - SAME_DATE
        return held + jnp.where(is_early, positive_part(paid - held), 0.0), None

    value, _ = roll_back(grid, model, product, market, elapsed, positive_part(paid), observe)
    now = intrinsic(market.spot, product.strike, sign_of(product))
    today = (product._exercise_dates()[0] <= SAME_DATE) & (now > 0) & (now > value)
    return jnp.where(today | (product.maturity <= SAME_DATE), now, value)


def american(
    grid: Grid, model: Any, product: Any, market: Market, elapsed: Array, dates: int, levels: int
) -> Array:
    """Richardson's limits from Bermudans with `dates` and half as many, then half again, and so on."""
    paid, maturity = exercise_value(grid, product), product.maturity - elapsed
    final = _spectrum(grid, positive_part(paid))

    def level(matrices: Array, count: Array) -> tuple[Array, Array]:
        def step(i: Array, spectrum: Array) -> Array:
            held = jnp.fft.irfft(spectrum)
            values = jnp.where((i > 0) & (paid > held), paid, held)
            end = maturity * (1 - i / count)
            growth = grid.growth(model, market, end - maturity / count, end)
            return growth * apply(matrices, jnp.fft.rfft(values))

        return matrices @ matrices, grid.today @ lax.fori_loop(0, count, step, final)

    counts = jnp.array([dates >> i for i in range(levels)])
    _, spectra = lax.scan(level, transition(grid, maturity / dates), counts)
    held = jnp.stack([grid.read(each, market.spot) for each in spectra])
    limits = 2 * held[:-1] - held[1:]
    now = intrinsic(market.spot, product.strike, sign_of(product))
    # Where exercise is due, holding for a period loses its interest, and the limit of that is 0
    # only to second order. So a spot from which the next date is sure exercise is due now.
    dt = maturity / dates
    forward = market.discount(dt) * sign_of(product) * (market.forward(dt) - product.strike)
    is_deep = (forward < now) & (held[0] - forward < 0.02 * (now - forward))
    is_due = (now > 0) & (is_deep | (limits < now))
    return jnp.where(is_due | (product.maturity <= SAME_DATE), now, limits)


def touch(grid: Grid, model: Any, product: Any, market: Market, elapsed: Array) -> Array:
    """A barrier option or a one-touch, from the claim that pays only if there is no touch."""
    side, maturity, spot = product._side, product.maturity - elapsed, market.spot
    inside = side * (grid.log_spot - jnp.log(product.barrier)) < 0
    cash = grid.taper * jnp.exp(-grid.power * grid.log_spot)
    has_expired = product.maturity <= SAME_DATE

    def untouched(payoff: Array, now: Any) -> Array:
        value, _ = roll_back(
            grid, model, product, market, elapsed, payoff, lambda held, _: (held * inside, None)
        )
        value = jnp.where(has_expired, now, value)
        return jnp.where(side * (spot - product.barrier) < 0, value, 0.0)

    if isinstance(product, OneTouch):
        return market.discount(maturity) - untouched(cash, 1.0)
    payoff = positive_part(exercise_value(grid, product))
    now = intrinsic(spot, product.strike, sign_of(product))
    alive = untouched(payoff - product.rebate * cash, now - product.rebate)
    if product.knock == "out":
        return alive + product.rebate * market.discount(maturity)
    u = grid.frequency
    exponent = model.log_cf(u, maturity) + 1j * u * carry(market, maturity)
    vanilla = grid.read(jnp.fft.rfft(payoff) * jnp.exp(exponent), spot) * market.discount(maturity)
    return jnp.where(has_expired, now, vanilla) - alive


def boundary(grid: Grid, model: Any, product: Any, market: Market) -> tuple[Array, Array]:
    """A Bermudan's dates, and the critical spot for each date and variance."""
    paid, sign, x = exercise_value(grid, product), sign_of(product), grid.log_spot
    dates = product._exercise_dates()

    def observe(held: Array, date: Array) -> tuple[Array, Array]:
        later = jnp.min(jnp.where(dates > date + SAME_DATE, dates, product.maturity))
        interest, income = (
            -jnp.expm1(accrued(rate, date) - accrued(rate, later))
            for rate in (market.rate, market.dividend)
        )
        # Exercise must beat waiting one period for certain, which ripples alone cannot fake.
        can_pay = sign * (jnp.exp(x) * income - product.strike * interest) > 0
        gain = paid - held
        is_due = (gain > 0) & (paid > 0) & can_pay & (jnp.abs(x - x.mean()) < 0.35 * jnp.ptp(x))
        index = jnp.argmax(jnp.where(is_due, -sign * x, -jnp.inf), axis=1)
        rows = jnp.arange(index.size)
        within, beyond = gain[rows, index], gain[rows, index - sign.astype(int)]
        share = jnp.where(beyond < 0, within / jnp.where(beyond < 0, within - beyond, 1.0), 0.0)
        spot = jnp.exp(x[index] - sign * share * (x[1] - x[0]))
        spot = jnp.where(is_due.any(1), spot, jnp.where(sign > 0, jnp.inf, 0.0))
        is_early = date < product.maturity - SAME_DATE
        values = held + jnp.where(is_early, positive_part(gain), 0.0)
        return values, jnp.where(is_early, spot, product.strike)

    zero = jnp.zeros(())
    return dates, roll_back(grid, model, product, market, zero, positive_part(paid), observe)[1]
