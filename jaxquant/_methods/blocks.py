"""A batch of contracts in blocks, for a solver whose loops run until a whole block is done."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.backend import is_cpu
from .._core.batching import in_whole_batches

_Result = TypeVar("_Result")


def in_blocks(f: Callable[[Array], _Result], maturity: Array, size: int) -> _Result:
    """`f(index)` for vectors of the numbers below `size`. Near maturities share a block."""
    width = 32 if is_cpu() else 4096
    if size <= width:
        return f(jnp.arange(size))
    order = jnp.argsort(lax.stop_gradient(maturity)) if maturity.ndim else jnp.arange(size)
    found = lax.map(f, order[in_whole_batches(size, width)].reshape(-1, width))
    place = jnp.zeros_like(order).at[order].set(jnp.arange(size))
    return jax.tree.map(lambda x: x.ravel()[place], found)
