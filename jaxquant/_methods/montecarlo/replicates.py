"""Independent estimates of each price, from which come its standard error and its Greeks'.

Paths run in blocks, and each position in a block keeps its own running sum. Once those that depend
on each other are merged, each is a replicate of the price. Their spread gives the error of anything
that is computed from them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._products.batch import Batch
from ..results import Estimate
from .blocks import sum_over_blocks
from .layout import independent, layout
from .payoffs import Payoffs, present_values
from .walk import Walk

_CONTRACTS_AT_ONCE = 256


class Replicates(NamedTuple):
    """`values` has the shape (contracts, replicates), and its mean over the second is the price.

    `one_path` is about how far one path that met a rare event would move each price.
    """

    values: Array
    one_path: Array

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


def replicate(
    payoffs: Callable[[Walk, Any, Array], Payoffs], walk: Walk, contracts: Any, count: int
) -> Replicates:
    """The replicates of `payoffs(walk, contracts, paths)`, which has `count` rows."""
    method = walk.method
    blocks, size = layout(method)

    def of_block(inputs: tuple[Walk, Any], block: Array) -> Payoffs:
        paths = block * size + jnp.arange(size)
        values, weight, unseen = payoffs(*inputs, paths)
        weight = jnp.where(paths < method.paths, weight, 0.0)[None]
        return Payoffs(values * weight, weight, jnp.where(block == 0, unseen, 0.0))

    zeros = Payoffs(jnp.zeros((count, size)), jnp.zeros((1, size)), jnp.zeros(count))
    sums = sum_over_blocks(of_block, (walk, contracts), zeros, blocks, method)
    total, weight = independent(sums.values, method), independent(sums.weight, method)
    # Dividing by the weights takes the price as the baseline of the likelihood ratios.
    mean = total.sum(1, keepdims=True) / weight.sum()
    values = mean + (total - weight * mean) / weight.mean()
    return Replicates(nan_unless(~jnp.isnan(walk.grid.horizon), values), sums.unseen / method.paths)


def replicate_batches(walk: Walk, batches: list[Batch]) -> list[Replicates]:
    """Only if the walk has a smoothing may these be differentiated, and only in forward mode."""

    def one_of_each(i: Array) -> Replicates:
        contracts = [batch.pick(i) for batch in batches]
        return replicate(present_values, walk, contracts, len(batches))

    # `vmap` batches only what depends on a varying field, so the paths are simulated once.
    most = max(batch.size() for batch in batches)
    if most <= _CONTRACTS_AT_ONCE:
        found = jax.vmap(one_of_each)(jnp.arange(most))
    else:
        padded = jnp.arange(most + -most % _CONTRACTS_AT_ONCE)
        found = lax.map(one_of_each, padded, batch_size=_CONTRACTS_AT_ONCE)
    return [Replicates(*(x[: batch.size(), j] for x in found)) for j, batch in enumerate(batches)]


def summarise(values: Array) -> Estimate:
    """The mean over the last axis, and its standard error."""
    spread = lax.stop_gradient(values).std(-1, ddof=1)
    return Estimate(values.mean(-1), spread / math.sqrt(values.shape[-1]))
