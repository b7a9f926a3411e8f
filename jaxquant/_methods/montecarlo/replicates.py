"""Independent estimates of each price, from which come its standard error and its Greeks'.

Paths run in blocks, and each position in a block keeps its own running sum. Once those that
depend on each other are merged, the spread between these lanes gives the error of anything computed
from them.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..base import Estimate
from .blocks import sum_over_blocks
from .layout import independent, layout
from .payoffs import Batch, present_values
from .walk import Walk

_CONTRACTS_AT_ONCE = 256


def replicates(walk: Walk, batches: list[Batch]) -> list[Array]:
    """For each batch an array (contracts, lanes), whose mean over the lanes is the price.

    Only if the walk has a smoothing may it be differentiated, and only in forward mode.
    """
    method = walk.method
    blocks, lanes = layout(method)

    def one_of_each(i: Array) -> Array:
        contracts = [batch.pick(i) for batch in batches]

        def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            paths = block * lanes + jnp.arange(lanes)
            values, weight = present_values(walk, contracts, paths)
            weight = jnp.where(paths < method.paths, weight, 0.0)
            return sums[0] + jnp.stack(values) * weight[None], sums[1] + weight[None]

        zeros = jnp.zeros((len(batches), lanes)), jnp.zeros((1, lanes))
        sums = sum_over_blocks(add_block, zeros, blocks, method)
        total, weight = (independent(x, method) for x in sums)
        # Dividing by the weights takes the price as the baseline of the likelihood ratios.
        mean = total.sum(1, keepdims=True) / weight.sum()
        return mean + (total - weight * mean) / weight.mean()

    # `vmap` batches only what depends on a varying field, so the paths are simulated once.
    most = max(batch.size() for batch in batches)
    if most <= _CONTRACTS_AT_ONCE:
        result = jax.vmap(one_of_each)(jnp.arange(most))
    else:
        padded = jnp.arange(most + -most % _CONTRACTS_AT_ONCE)
        result = lax.map(one_of_each, padded, batch_size=_CONTRACTS_AT_ONCE)
    result = nan_unless(~jnp.isnan(walk.grid.horizon), result)
    return [result[: batch.size(), j] for j, batch in enumerate(batches)]


def summarise(lanes: Array) -> Estimate:
    """The mean over the last axis, and its standard error."""
    spread = lax.stop_gradient(lanes).std(-1, ddof=1)
    return Estimate(lanes.mean(-1), spread / math.sqrt(lanes.shape[-1]))
