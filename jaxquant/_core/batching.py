"""Running a function over a batch: in parts of one size, or one element at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .backend import is_cpu
from .compiling import standard_promotion
from .derivatives import merged, select


def in_whole_batches(size: int, batch: int) -> Array:
    """The numbers below `size`, with the last repeated until they fill whole batches.

    A shorter last batch would be compiled apart.
    """
    return jnp.minimum(jnp.arange(size + -size % batch), size - 1)


def one_at_a_time(f: Callable[[Any, Any], Any], deciding: Any, rest: Any) -> Any:
    """`f(deciding, rest)`, which on a CPU `vmap` runs in a loop if it batches a leaf of `deciding`.

    A batched loop runs for every element until the worst is done, and a batched branch runs both
    sides. The result must not be differentiated.
    """
    if not is_cpu():
        return f(deciding, rest)
    # Traced once, for the call and for its rule. What `f` closes over becomes an argument.
    closed, shapes = jax.make_jaxpr(jax.jit(f), return_shape=True)(deciding, rest)
    jaxpr, leaves = closed.jaxpr, [*closed.consts, *jax.tree.leaves((deciding, rest))]
    held = len(closed.consts)
    decisive = held + len(jax.tree.leaves(deciding))

    def run(leaves: list[Any]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, leaves[:held]))(*leaves[held:])

    wrapped = custom_vmap(run)

    @wrapped.def_vmap
    @standard_promotion()
    def rule(_: int, in_batched: list[Any], leaves: list[Any]) -> tuple[Any, Any]:
        (chosen,) = in_batched
        batch = select(leaves, chosen)
        is_sharded = any(axis is not None for x in batch for axis in jax.typeof(x).sharding.spec)
        if any(chosen[:decisive]) and not is_sharded:
            found = lax.map(lambda values: wrapped(merged(leaves, chosen, values)), batch)
        else:
            found = jax.vmap(lambda values: run(merged(leaves, chosen, values)))(batch)
        return found, [True] * len(found)

    return jax.tree.structure(shapes).unflatten(wrapped(leaves))
