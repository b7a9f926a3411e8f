"""Independent estimates of each price, from which come its standard error and its Greeks'.

Each position in a block of paths keeps its own running sum. Once those that depend on each other are
merged, each is a replicate of the price. Their spread gives the error of anything computed from them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..results import Estimate
from .layout import independent
from .payoffs import Payoffs
from .walk import Walk


class Replicates(NamedTuple):
    """`values` has the shape (contracts, replicates), and its mean over the second is the price.

    `one_path` is about how far one path that met a rare event would move each price.
    """

    values: Array
    one_path: Array

    @staticmethod
    def of(sums: Payoffs, walk: Walk) -> "Replicates":
        """From the sums at each position in a block."""
        method = walk.method
        total, weight = independent(sums.values, method), independent(sums.weight, method)
        mean = total.sum(1, keepdims=True) / weight.sum(1, keepdims=True)
        values = mean + (total - weight * mean) / weight.mean(1, keepdims=True)
        is_bounded = ~jnp.isnan(walk.grid.horizon)
        return Replicates(nan_unless(is_bounded, values), sums.unseen / method.paths)

    def unseen_error(self) -> Array:
        """`one_path` where so few paths differ from the rest that their spread says little."""
        values = lax.stop_gradient(self.values)
        gaps = values - values.mean(-1, keepdims=True)
        widest = jnp.abs(gaps).max(-1)
        is_flat = widest <= 100 * jnp.finfo(values.dtype).eps * jnp.abs(values[..., 0])
        squares = (gaps / jnp.where(is_flat, 1.0, widest)[..., None]) ** 2
        # Kish's effective number of replicates, among those that carry the variance.
        few = min(8, values.shape[-1] / 16)
        is_rare = squares.sum(-1) ** 2 <= few * (squares**2).sum(-1)
        return jnp.where(is_flat | is_rare, self.one_path, 0.0)

    def estimate(self) -> Estimate:
        value, error = summarise(self.values)
        return Estimate(value, jnp.maximum(error, self.unseen_error()))


def summarise(values: Array) -> Estimate:
    """The mean over the last axis, and its standard error."""
    spread = lax.stop_gradient(values).std(-1, ddof=1)
    return Estimate(values.mean(-1), spread / math.sqrt(values.shape[-1]))
