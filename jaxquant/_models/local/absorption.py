"""Steps of a price whose volatility depends on its level, and which zero absorbs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import nan_slope_where
from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import fast_log
from ..steps import Increment

# Where the volatility is unbounded near zero, steps of this variance take a path there for good.
LARGEST_VARIANCE = 25.0
# A step of more variance than this is within reach of zero.
NEAR_ZERO = 0.25


def off_zero(spot: Array) -> Array:
    """The spot, at a level where its powers and their derivatives are finite even once absorbed."""
    return jnp.maximum(spot, jnp.finfo(spot.dtype).tiny ** 0.125)


def power_factor(spot: Array, beta: Array) -> Array:
    """spot^(beta - 1), kept finite."""
    ceiling = jnp.log(jnp.finfo(spot.dtype).max) / 8
    return jnp.exp(jnp.minimum((beta - 1) * fast_log(off_zero(spot)), ceiling))


def flag_absorption(variance: Array, steep: Any, draws: Draws) -> Array:
    """A step's variance, with a NaN derivative near zero on paths that carry no weights.

    `steep` says that the volatility may grow so fast towards zero that a derivative along the path
    fails there. Only the likelihood weights of a simulated price can then carry it.
    """
    if draws._has_weights:
        return variance
    return nan_slope_where(steep & (variance > NEAR_ZERO), variance)


def lognormal_step(variance: Array, steep: Any, draws: Draws) -> Increment:
    """Euler's step in the logarithm. It is a martingale, and continuous even at absorption."""
    variance = flag_absorption(jnp.minimum(variance, LARGEST_VARIANCE), steep, draws)
    if draws._has_weights:
        # A division by 1 makes XLA compute the variance in one kernel, though it has several users.
        variance = variance / jnp.where(variance < 0, 2.0, 1.0)
    return Increment(-variance / 2, variance, variance)
