"""The spline's surface, at and away from its slices.

Each slice is the law of X, which without cash dividends is S/F. It has mean 1 and a piecewise linear
density, so that its calls are a cubic spline in their strike x. Every step away from the slices keeps
the laws in convex order:

- Between two slices, X is a mixture of them.
- Before the first, at T, it is 1 + sqrt(t/T) (X_T - 1).
- After the last, it is X_T times an independent factor of mean 1 that spreads as a lognormal does.
- A small share of the whole is lognormal, so that no strike has a price or a density of zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.domain import Domain, check_value
from ..._market.black import black, implied_deviation
from .frame import intrinsic_value, side_of

# A saved surface does not hold this, so changing it needs a new format version.
LOGNORMAL_SHARE = 1e-3
_NODES = 24


class SplineSlices(NamedTuple):
    times: Array
    moneyness: Array
    # For each time and moneyness, the out-of-the-money option and the density of X.
    values: Array
    densities: Array
    # The volatilities of the lognormal share, and of the factor after the last slice.
    base_vol: Array
    late_vol: Array

    def check(self) -> None:
        shape = self.times.shape + self.moneyness.shape
        if len(shape) != 2 or self.values.shape != shape or self.densities.shape != shape:
            raise ValueError("A Surface needs a value and a density for each time and moneyness")
        for name in ("values", "densities", "base_vol", "late_vol"):
            check_value(f"Surface.{name}", getattr(self, name), Domain(0, includes_lower=True))

    def time_value(self, x: Array, t: Array) -> Array:
        return _time_value(self, x, t)

    def volatility(self, x: Array, t: Array) -> Array:
        value = _time_value(self, x, t)
        # Where the price underflows only the lognormal share is left, and its volatility is the limit.
        tiny = value < jnp.finfo(value.dtype).tiny ** 0.4
        value = jnp.where(tiny, jnp.minimum(x, 1.0) / 10, value)
        volatility = implied_deviation(value, jnp.ones_like(x), x, side_of(x)) / jnp.sqrt(t)
        return jnp.where(tiny, self.base_vol, volatility)


def _slice(slices: SplineSlices, row: Array | int, x: Array, side: Array) -> Array:
    knots = slices.moneyness
    i = jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, knots.size - 2)
    h = knots[i + 1] - knots[i]
    a, b = (knots[i + 1] - x) / h, (x - knots[i]) / h
    bend = (1 + a) * slices.densities[row, i] + (1 + b) * slices.densities[row, i + 1]
    value = a * slices.values[row, i] + b * slices.values[row, i + 1] - a * b * h * h / 6 * bend
    inside = (x > knots[0]) & (x < knots[-1]) & (value > 0)
    return jnp.where(inside, value, 0.0) + intrinsic_value(x, side)


def _time_value(slices: SplineSlices, x: Array, t: Array) -> Array:
    times, side = slices.times, side_of(x)
    shrink = jnp.sqrt(t / times[0])
    early = shrink * _slice(slices, 0, 1 + (x - 1) / shrink, side)

    # The weights make the square of the at-the-money price linear in time, as a variance is.
    row = jnp.clip(jnp.searchsorted(times, t, side="left") - 1, 0, times.size - 2)
    at_the_money = slices.values[:, jnp.searchsorted(slices.moneyness, 1.0)]
    low, high = at_the_money[row], at_the_money[row + 1]
    between = (t > times[0]) & (t <= times[-1])
    u = jnp.where(between, (t - times[row]) / (times[row + 1] - times[row]), 0.0)
    w = u * (low + high) / (low + jnp.sqrt(low**2 + u * (high**2 - low**2)))
    middle = (1 - w) * _slice(slices, row, x, side) + w * _slice(slices, row + 1, x, side)

    def spread(x: Array, side: Array, wait: Array) -> Array:
        z, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        factor = jnp.exp(slices.late_vol * jnp.sqrt(wait) * z)
        factor = factor * weights.sum() / (weights @ factor)
        return (weights / weights.sum()) @ (factor * _slice(slices, -1, x / factor, side))

    late = jnp.vectorize(spread)(x, side, jnp.where(t > times[-1], t - times[-1], 1.0))
    spline = jnp.where(between, middle, jnp.where(t > times[-1], late, early))
    lognormal = black(jnp.ones_like(x), x, slices.base_vol * jnp.sqrt(t), side)
    return (1 - LOGNORMAL_SHARE) * spline + LOGNORMAL_SHARE * lognormal
