"""Independent estimates of each price, from which come its standard error and its Greeks'.

Paths run in blocks, and each position in a block keeps its own running sum. These lanes are
independent, so the spread between them gives the error of anything computed from them.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..method import Estimate
from .book import Batch, present_values
from .walk import Walk

# Small enough for the state to stay in cache, and large enough for XLA to use several threads.
_BLOCK = 8192
_CONTRACTS_AT_ONCE = 256


def layout(paths: int) -> tuple[int, int]:
    """The number of blocks, and of paths in each."""
    blocks = math.ceil(paths / _BLOCK)
    return blocks, math.ceil(paths / blocks)


def replicates(walk: Walk, batches: list[Batch]) -> list[Array]:
    """For each batch an array (contracts, lanes), whose mean over the lanes is the price.

    Only if the walk has a smoothing may it be differentiated, and only in forward mode.
    """
    method = walk.method
    blocks, lanes = layout(method.paths)

    def one_of_each(i: Array) -> Array:
        contracts = [batch.pick(i) for batch in batches]

        def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            paths = block * lanes + jnp.arange(lanes)
            values, weight = present_values(walk, contracts, paths)
            weight = jnp.where(paths < method.paths, weight, 0.0)
            return sums[0] + jnp.stack(values) * weight[None], sums[1] + weight[None]

        zeros = jnp.zeros((len(batches), lanes)), jnp.zeros((1, lanes))
        total, weight = lax.fori_loop(0, blocks, add_block, zeros)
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
    return [result[: batch.size(), j] for j, batch in enumerate(batches)]


def summarise(lanes: Array) -> Estimate:
    """The mean over the last axis, and its standard error."""
    spread = lax.stop_gradient(lanes).std(-1, ddof=1)
    return Estimate(lanes.mean(-1), spread / math.sqrt(lanes.shape[-1]))
