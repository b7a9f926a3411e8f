"""Backward induction in the log-price and the variance, for one contract."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.parameters import Count
from ...._core.types import Schedule
from ...._market.curve import SAME_DATE
from ...._market.market import Market, accrued, carry
from ...._products.dates import schedule
from ...._products.terms import Terms
from ..exercise_dates import ExerciseDates
from ..spectral_grid import SpectralGrid, apply, exercise_value, positive_part, transition

# The finest Bermudan has this many times the dates of the coarsest.
_FINENESS = 4
# A step in a curve is a date of exercise, unless missing it would cost less than this part of the spot.
_MISSED = 1e-5


def _spectrum(grid: SpectralGrid, payoff: Array) -> Array:
    return jnp.tile(jnp.fft.rfft(payoff), (grid.variance.size, 1))


def roll_back(
    grid: SpectralGrid,
    observations: Schedule,
    maturity: Array,
    market: Market,
    elapsed: Array,
    payoff: Array,
    observe: Callable[[Array, Array], tuple[Array, Any]],
) -> tuple[Array, Any]:
    """Today's value, and a record from each date. `observe(values, date)` gives both new ones."""
    dates = jnp.asarray(schedule(observations, maturity))
    starts = jnp.append(0.0, dates[:-1])
    spectrum, even_step = _spectrum(grid, payoff), None
    if isinstance(observations, Count):
        even_step = transition(grid, dates[0])
    else:
        starts, dates = jnp.append(0.0, dates), jnp.append(dates, maturity)

    def step(spectrum: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        start, end, is_listed = period
        held = jnp.fft.irfft(spectrum)
        values, record = observe(held, end)
        # Today is left to the caller, who knows the spot exactly.
        values = jnp.where(is_listed & (end > SAME_DATE), values, held)
        matrices = transition(grid, end - start) if even_step is None else even_step
        growth = grid.growth(market, start - elapsed, end - elapsed)
        return growth * apply(matrices, jnp.fft.rfft(values)), record

    # A list of dates was given the maturity as one more, on which nothing is observed.
    is_listed = jnp.arange(dates.size) < dates.size - (even_step is None)
    spectrum, records = lax.scan(step, spectrum, (starts, dates, is_listed), reverse=True)
    # Shorten the first period, to first order, which is all that theta needs.
    spectrum -= elapsed * apply(grid.generator, spectrum)
    spectrum *= grid.growth(market, jnp.zeros(()), -elapsed)
    return grid.read(grid.today @ spectrum, market.spot), records


def bermudan(grid: SpectralGrid, terms: Terms, market: Market, elapsed: Array) -> Array:
    vanilla, exercise = known(terms.vanilla), known(terms.exercise)
    paid = exercise_value(grid, vanilla)

    def observe(held: Array, date: Array) -> tuple[Array, None]:
        is_early = date < terms.maturity - SAME_DATE
        return held + jnp.where(is_early, positive_part(paid - held), 0.0), None

    dates = exercise.observations, terms.maturity
    value, _ = roll_back(grid, *dates, market, elapsed, positive_part(paid), observe)
    now = vanilla.payoff(market.spot)
    today = (exercise.dates(terms.maturity)[0] <= SAME_DATE) & (now > 0) & (now > value)
    return jnp.where(today | (terms.maturity <= SAME_DATE), now, value)


def exercise_dates(market: Market, maturity: Array, dates: int) -> ExerciseDates:
    return ExerciseDates.of(market, maturity, jnp.zeros(0), dates // _FINENESS, dates, _MISSED)


def american(
    grid: SpectralGrid, terms: Terms, market: Market, elapsed: Array, dates: int, levels: int
) -> Array:
    """Richardson's limits from Bermudans with `dates` and half as many, then half again, and so on."""
    vanilla = known(terms.vanilla)
    paid, maturity = exercise_value(grid, vanilla), terms.maturity - elapsed
    periods = exercise_dates(market, maturity, dates)

    def period(done: Array, spectra: Array) -> Array:
        k = periods.timeline.count - 1 - done
        start, end = periods.timeline.starts[k], periods.timeline.ends[k]

        def level(matrices: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            count, spectrum = row
            dt = (end - start) / count.astype(float)

            def step(i: Array, spectrum: Array) -> Array:
                held = jnp.fft.irfft(spectrum)
                values = jnp.where((done + i > 0) & (paid > held), paid, held)
                later = end - dt * i.astype(float)
                return grid.growth(market, later - dt, later) * apply(
                    matrices, jnp.fft.rfft(values)
                )

            return matrices @ matrices, lax.fori_loop(0, count, step, spectrum)

        counts = periods.counts[k] * jnp.array([_FINENESS >> i for i in range(levels)])
        finest = transition(grid, (end - start) / counts[0].astype(float))
        return lax.scan(level, finest, (counts, spectra))[1]

    spectra = jnp.stack([_spectrum(grid, positive_part(paid))] * levels)
    count = periods.timeline.count if periods.counts.size > 1 else 1
    spectra = grid.today @ lax.fori_loop(0, count, period, spectra)
    held = jnp.stack([grid.read(each, market.spot) for each in spectra])
    limits = 2 * held[:-1] - held[1:]
    now = vanilla.payoff(market.spot)
    # Where exercise is due, holding for a period loses its interest, and the limit of that is 0
    # only to second order. So a spot from which the next date is sure exercise is due now.
    dt = periods.date(jnp.ones((), int), jnp.asarray(_FINENESS))
    forward = market.discount(dt) * vanilla.sign * (market.forward(dt) - vanilla.strike)
    is_deep = (forward < now) & (held[0] - forward < 0.02 * (now - forward))
    is_due = (now > 0) & (is_deep | (limits < now))
    return jnp.where(is_due | (terms.maturity <= SAME_DATE), now, limits)


def barrier(grid: SpectralGrid, model: Any, terms: Terms, market: Market, elapsed: Array) -> Array:
    """A barrier contract. Its surviving claims are rolled back together."""
    corridor, maturity, spot = known(terms.corridor), terms.maturity - elapsed, market.spot
    held, has_expired = corridor.holdings(), terms.maturity <= SAME_DATE
    inside = corridor.side * (grid.log_spot - jnp.log(corridor.barrier)) < 0
    bond = grid.taper * jnp.exp(-grid.power * grid.log_spot)
    payoff, now, value = 0.0, 0.0, held.bond * market.discount(maturity)
    if terms.vanilla is not None:
        payoff, now = positive_part(exercise_value(grid, terms.vanilla)), terms.vanilla.payoff(spot)
    if corridor.knocks_in:
        u = grid.frequency
        growth = jnp.exp(model.log_cf(u, maturity) + 1j * u * carry(market, maturity))
        vanilla = grid.read(jnp.fft.rfft(payoff) * growth, spot) * market.discount(maturity)
        value += held.vanilla * jnp.where(has_expired, now, vanilla)
    surviving, _ = roll_back(
        grid,
        corridor.observations,
        terms.maturity,
        market,
        elapsed,
        held.surviving_vanilla * payoff + held.surviving_bond * bond,
        lambda values, _: (values * inside, None),
    )
    now = held.surviving_vanilla * now + held.surviving_bond
    return value + jnp.where(corridor.is_clear(spot), jnp.where(has_expired, now, surviving), 0.0)


def boundary(grid: SpectralGrid, terms: Terms, market: Market) -> tuple[Array, Array]:
    """A Bermudan's dates, and the critical spot for each date and variance."""
    vanilla, exercise = known(terms.vanilla), known(terms.exercise)
    paid, sign, x = exercise_value(grid, vanilla), vanilla.sign, grid.log_spot
    dates = exercise.dates(terms.maturity)

    def observe(held: Array, date: Array) -> tuple[Array, Array]:
        later = jnp.min(jnp.where(dates > date + SAME_DATE, dates, terms.maturity))
        interest, income = (
            -jnp.expm1(accrued(rate, date) - accrued(rate, later))
            for rate in (market.rate, market.dividend)
        )
        # Exercise must beat waiting one period for certain, which ripples alone cannot fake.
        can_pay = sign * (jnp.exp(x) * income - vanilla.strike * interest) > 0
        gain = paid - held
        is_due = (gain > 0) & (paid > 0) & can_pay & (jnp.abs(x - x.mean()) < 0.35 * jnp.ptp(x))
        index = jnp.argmax(jnp.where(is_due, -sign * x, -jnp.inf), axis=1)
        rows = jnp.arange(index.size)
        within, beyond = gain[rows, index], gain[rows, index - sign.astype(int)]
        share = jnp.where(beyond < 0, within / jnp.where(beyond < 0, within - beyond, 1.0), 0.0)
        spot = jnp.exp(x[index] - sign * share * (x[1] - x[0]))
        spot = jnp.where(is_due.any(1), spot, jnp.where(sign > 0, jnp.inf, 0.0))
        is_early = date < terms.maturity - SAME_DATE
        values = held + jnp.where(is_early, positive_part(gain), 0.0)
        return values, jnp.where(is_early, spot, vanilla.strike)

    today = exercise.observations, terms.maturity, market, jnp.zeros(())
    return dates, roll_back(grid, *today, positive_part(paid), observe)[1]
