"""How far the factor behind a volatility may go, found by walking out from its mean."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._models.dynamics import Factor
from ..._numerics.special.elementary import expm1_ratio

# The grid holds this many deviations of the factor. A range is walked in this many strides.
FACTOR_DEVIATIONS, STRIDES = 5.0, 16
# There is a walk down and one up. Their strides, in deviations, are `_PACE`.
_SIDES = np.array([-1.0, 1.0])
_PACE = _SIDES * FACTOR_DEVIATIONS / STRIDES
# A lognormal factor's nodes are finest within this distance in its logarithm, and end within that.
# A shorter reach would bias prices where a low volatility has a high one of its own.
_LOG_UNIT, _LOG_REACH = 0.7, 8.0


class FactorRange(NamedTuple):
    """The factor stays between `low` and `high`. Its nodes are finest within `unit` of `centre`.

    If `floor` is positive, that distance is in the logarithm of the factor plus `floor`.
    """

    low: Array
    high: Array
    centre: Array
    unit: Array
    floor: Array


def walk(speed: Callable[[Array, Array], Array], start: Array) -> Array:
    """The path of dx = speed(i, x) di by Heun's rule, which keeps its pace where that is no number."""

    def stride(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        def pace(x: Array, last: Array) -> Array:
            found = speed(i, x)
            return jnp.where(jnp.isnan(found), last, found)

        x, last = state
        first = pace(x, last)
        x = x + (first + pace(x + first, first)) / 2
        return (x, first), x

    return lax.scan(stride, (start, jnp.zeros_like(start)), jnp.arange(STRIDES))[1]


def factor_paths(factor: Factor, times: Array, lengths: Array) -> tuple[FactorRange, Array, Array]:
    """Its range, its mean at `times`, and its distance from that after each stride down and up.

    `times` are the middles of periods of these `lengths`.
    """

    def advance(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (mean, memory), (t, dt) = state, step
        drift, slope = jax.jvp(lambda y: factor.drift(y, t) + 0 * y, (mean,), (jnp.ones(()),))
        slope = jnp.minimum(jnp.nan_to_num(slope), 0.0)
        span = dt * expm1_ratio(slope * dt)
        moved = mean + drift * span
        return (moved, memory + (1 + slope * memory) * span), (mean + moved) / 2

    (last, memory), means = lax.scan(advance, (factor.today, jnp.zeros(())), (times, lengths))
    ends = jnp.append(means, jnp.stack([factor.today, last]))
    spread, low, high = _Spread(factor, times, lengths, memory), ends.min(), ends.max()
    if not factor.is_positive:
        extent, strays = spread.in_level(low, high)
        return extent, means, strays
    typical = high + 1e-8
    # A volatility that is proportional to the factor, or steeper, has a steady speed in its logarithm.
    here, quarter = spread.deviation(typical * np.array([1.0, 0.25]))
    is_steep = (here > 3 * quarter) & (low > 1e-3 * typical)
    both = spread.in_logarithm(low, typical), spread.in_root(typical)
    extent, strays = jax.tree.map(lambda a, b: jnp.where(is_steep, a, b), *both)
    return extent, means, strays


class _Spread(NamedTuple):
    """The walks out from a factor's mean, in three coordinates. Each gives a range and its path.

    `memory` is the time over which shocks add up, which mean reversion limits.
    """

    factor: Factor
    times: Array
    lengths: Array
    memory: Array

    def deviation(self, y: Array) -> Array:
        """The one that the factor would have, if its volatility stayed as it is at `y`."""
        squares = jax.vmap(lambda t: self.factor.volatility(y, t) ** 2 + 0 * y)(self.times)
        return jnp.sqrt(self.memory * (self.lengths @ squares) / self.lengths.sum())

    def in_level(self, low: Array, high: Array) -> tuple[FactorRange, Array]:
        """For a factor of either sign, whose mean stays between `low` and `high`."""
        start = jnp.stack([low, high])
        path = walk(lambda _, y: self.deviation(y) * _PACE, start)
        unit = (path[-1, 1] - path[-1, 0]) / 6 + 1e-3 * jnp.abs(start).max() + 1e-8
        low, high = path[-1] + _SIDES * unit / 4
        return FactorRange(low, high, start.mean(), unit, jnp.zeros(())), path - start

    def in_root(self, typical: Array) -> tuple[FactorRange, Array]:
        """In the root of a positive factor, a square-root process has a constant speed."""
        root, limit = jnp.sqrt(typical) * jnp.ones(2), 1e3 * jnp.sqrt(typical) + 10

        def speed(_: Array, u: Array) -> Array:
            u = jnp.clip(u, 1e-6 * root, limit)
            return self.deviation(u * u) / (2 * u) * _PACE

        path = jnp.clip(walk(speed, root), 1e-6 * root, limit) ** 2
        zero, top = jnp.zeros(()), jnp.maximum(path[-1, 1], 1.5 * typical)
        return FactorRange(zero, top, zero, typical / 2, zero), path - typical

    def in_logarithm(self, low: Array, typical: Array) -> tuple[FactorRange, Array]:
        """For a positive factor that is more like a lognormal one."""
        start = jnp.stack([low, typical])

        def speed(i: Array, x: Array) -> Array:
            y = jnp.exp(jnp.clip(x, -_LOG_REACH, _LOG_REACH)) * start
            free = self.deviation(y) / y
            # Against a drift, reaching z deviations costs z^2/2 = the integral of 2 drift/volatility^2.
            pull = jax.vmap(lambda t: -_SIDES * self.factor.drift(y, t) * y)(self.times).min(0)
            deviations = (i + 1) * _PACE[1]
            against = deviations * (free * y) ** 2 / (2 * self.memory * jnp.maximum(pull, 1e-30))
            return jnp.minimum(free, against) * _PACE

        path = start * jnp.exp(jnp.clip(walk(speed, jnp.zeros(2)), -_LOG_REACH, _LOG_REACH))
        centre, top = jnp.sqrt(low * typical), jnp.maximum(path[-1, 1], 2 * typical)
        unit = jnp.hypot(_LOG_UNIT, jnp.log(typical / low) / 2)
        floor = jnp.clip(path[-1, 0], low / 10, low / 4)
        return FactorRange(jnp.zeros(()), top, centre, unit, floor), path - start
