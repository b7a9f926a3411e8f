"""How far a model's price and factor may go, which is what a grid has to cover."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import inputs_read
from ..._core.descriptions import known
from ..._market.market import Market, carry, risky
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._models.dynamics import Diffusion
from ..._numerics.breaks import Breaks, find_breaks
from .factor_range import FACTOR_DEVIATIONS, STRIDES, FactorRange, factor_paths, walk

# The grid holds this many deviations of the log-price.
_DEVIATIONS = 6.5
# A volatility must be a number for this many of the strides in which that range is walked.
_CORE = 10
# The part of its own walk that the factor has made where the price is at the end of its range.
_FACTOR_SHARE = 0.5
# No grid goes further than this from the forward, in the log-price.
WIDEST = 24.0


class Extent(NamedTuple):
    """Up to some maturity, for the log of the price over its forward. None of it has a derivative.

    Attributes:
        deviation: The standard deviation, from the volatility at the forward.
        reach, core: The lowest and the highest value: that matter at all, and that are likely.
        breaks: The times at which the model's coefficients change abruptly.
    """

    deviation: Array
    reach: Array
    core: Array
    breaks: Breaks
    factor: FactorRange | None = None

    @staticmethod
    def of(model: AbstractModel, market: Market, maturity: Array) -> "Extent":
        model, market, maturity = lax.stop_gradient((model, market, maturity))
        dynamics = dynamics_of(model)
        if dynamics.lognormal is None:
            return _of_diffusion(known(dynamics.diffusion), risky(market), maturity)
        total = jnp.maximum(dynamics.lognormal.variance(maturity), 1e-10)
        reach = (_DEVIATIONS * jnp.sqrt(total) + total / 2) * np.array([-1.0, 1.0])
        return Extent(jnp.sqrt(total), reach, reach, Breaks(jnp.zeros(0), jnp.zeros(())))


def central_variance(diffusion: Diffusion, market: Market, times: Array) -> Array:
    """The variance rate at the forward, with today's factor. The market has no cash dividends."""
    y = jnp.zeros(()) if diffusion.factor is None else diffusion.factor.today
    spots = market.spot * jnp.exp(carry(market, times))
    return jax.vmap(lambda s, t: diffusion.volatility(s, y, t, market))(spots, times) ** 2


def _breaks(diffusion: Diffusion, market: Market, maturity: Array) -> Breaks:
    """The declared knots, or else the times at which a mean of the coefficients changes abruptly."""
    if diffusion.knots is not None:
        return Breaks(diffusion.knots, jnp.zeros(()))
    factor, one = diffusion.factor, jnp.ones(())
    # Several uneven points, so that a jump does not cancel in their mean.
    y = (one if factor is None else jnp.abs(factor.today) + 0.01) * np.array([0.71, 1.03, 1.57])

    def activity(spot: Array, t: Array) -> Array:
        spots = spot * np.array([0.77, 1.0, 1.21])
        found = jnp.nanmean(diffusion.volatility(spots, y, t, market) ** 2 * jnp.ones(3))
        if factor is None:
            return found
        moves = factor.volatility(y, t) ** 2 / y + jnp.abs(factor.drift(y, t))
        return found + 0.1 * jnp.nanmean(moves)

    if not inputs_read(activity, one, one)[1]:
        return Breaks(jnp.zeros(0), jnp.zeros(()))
    return find_breaks(jax.vmap(lambda t: activity(market.spot, t)), maturity)


def _of_diffusion(diffusion: Diffusion, market: Market, maturity: Array) -> Extent:
    breaks = _breaks(diffusion, market, maturity)
    edges = jnp.append(maturity * np.linspace(0.0, 1.0, 17), jnp.clip(breaks.times, 0, maturity))
    edges = jnp.sort(edges) if breaks.times.size else edges
    times, lengths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
    factor, means, strays = None, jnp.zeros_like(times), jnp.zeros((STRIDES, 1))
    if diffusion.factor is not None:
        factor, means, strays = factor_paths(diffusion.factor, times, lengths)

    def variance(k: Array, stray: Array) -> Array:
        """Of the log-price at each of `k`, with the factor off its mean by the worse of `stray`."""

        def rate(t: Array, mean: Array) -> Array:
            spots = market.spot * jnp.exp(carry(market, t) + jnp.clip(k, -WIDEST, WIDEST))
            y = (mean + stray)[:, None]
            y = y if factor is None else jnp.maximum(y, factor.low)
            return diffusion.volatility(spots, y, t, market) ** 2 * jnp.ones((y.size, k.size))

        rates = jnp.where((lengths > 0)[:, None, None], jax.vmap(rate)(times, means), 0.0)
        return jnp.tensordot(lengths, rates, 1).max(0)

    total = jnp.maximum(variance(jnp.zeros(1), jnp.zeros(1))[0], 1e-10)
    sides = np.array([-1.0, 1.0])

    def speed(i: Array, k: Array) -> Array:
        stray = strays[(_FACTOR_SHARE * _DEVIATIONS / FACTOR_DEVIATIONS * i).astype(int)]
        stride = _DEVIATIONS / STRIDES * jnp.sqrt(variance(k, stray))
        return jnp.minimum(stride, WIDEST) * sides

    path = walk(speed, jnp.zeros(2))
    deviation = jnp.sqrt(total)
    reach = path[-1] + sides * (total / 2 + deviation / 2)
    return Extent(deviation, reach, path[_CORE - 1] + sides * deviation / 20, breaks, factor)
