"""Sharing work between the elements of a batch that have equal keys, when the keys are traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def map_groups(
    f: Callable[[tuple[Array, ...], Array], Any], keys: tuple[Array, ...], x: Array
) -> Any:
    """Call `f(keys, xs)` once for each run of up to a few hundred `x` whose keys are all equal.

    `x` is a vector, and each key is a scalar or a vector like it. `f` returns arrays whose last
    axis matches `xs`, and so does this function for `x`. The groups are found at run time, so
    another pattern of keys compiles nothing.
    """
    n = x.size
    if all(key.ndim == 0 for key in keys) and n <= 4096:
        return f(keys, x)
    keys = tuple(jnp.broadcast_to(key, x.shape) for key in keys)
    *sorted_keys, x, order = lax.sort((*keys, x, jnp.arange(n)), num_keys=len(keys))
    width = min(n, 48 if n <= 512 else 256)
    # Padding repeats the last element, under keys that equal nothing.
    table = jnp.pad(jnp.stack(sorted_keys), ((0, 0), (0, width)), constant_values=jnp.nan)
    x = jnp.pad(x, (0, width), mode="edge")

    def next_group(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start, results = carry
        tile = lax.dynamic_slice_in_dim(table, start, width, axis=1)
        member = (tile == tile[:, :1]).all(0)
        xs = lax.dynamic_slice_in_dim(x, start, width)
        # What is written past the group's end is overwritten by the next group.
        results = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, axis=-1),
            results,
            group(tuple(tile[:, 0]), jnp.where(member, xs, xs[0])),
        )
        return start + jnp.maximum(member.sum(), 1), results

    group = jax.jit(f)  # Traced once, for the shapes and for the loop.
    shapes = jax.eval_shape(group, tuple(table[:, 0]), x[:width])
    empty = jax.tree.map(lambda s: jnp.zeros((*s.shape[:-1], n + width), s.dtype), shapes)
    _, results = lax.while_loop(lambda carry: carry[0] < n, next_group, (jnp.zeros((), int), empty))
    position = jnp.zeros(n, int).at[order].set(jnp.arange(n), unique_indices=True)
    return jax.tree.map(lambda whole: whole[..., position], results)
