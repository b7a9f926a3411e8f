"""Sharing work between the elements of a batch that have equal keys, when the keys are traced."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def map_groups(
    f: Callable[[tuple[Array, ...], Array], Array], keys: tuple[Array, ...], x: Array
) -> Array:
    """Call `f(keys, xs)` on tiles in which each row of `xs` has one value of every key.

    `x` is a vector, and each key is a scalar or a vector like it. `f` gets keys of shape (rows,)
    and `xs` of shape (rows, width). It returns an array of shape (rows, m, width), which comes back
    from here with the shape (m, len(x)). The groups are found at run time, so another pattern of
    keys compiles nothing.
    """
    n = x.size
    if all(key.ndim == 0 for key in keys) and n <= 4096:
        return f(tuple(key[None] for key in keys), x[None])[0]
    # Sized for a surface of a few dozen strikes an expiry, or a chain of a few hundred.
    small = n <= 512
    width = min(n, 38 if small else 254)
    rows = min(max(n // 24, 1), 8 if small else 4)
    index = jnp.arange(n)
    table = jnp.stack([jnp.broadcast_to(key, x.shape) for key in keys])
    *sorted_keys, order = lax.cond(
        (table[:, 1:] >= table[:, :-1]).all(),
        lambda: [*table, index],
        lambda: list(lax.sort((*table, index), num_keys=len(keys))),
    )
    table = jnp.stack(sorted_keys)
    differs = (table != jnp.concatenate([table[:, :1], table[:, :-1]], 1)).any(0)
    column = (index - lax.cummax(jnp.where(differs, index, 0))) % width
    row = jnp.cumsum(jnp.where(column == 0, 1, 0)) - 1

    def next_tile(i: Array, results: Array) -> Array:
        wanted = jnp.minimum(i * rows + jnp.arange(rows), row[-1])[:, None]
        start = jnp.searchsorted(row, wanted, method="compare_all" if small else "scan")
        # A short row is filled with its own first element.
        places = jnp.minimum(start + jnp.arange(width)[None], n - 1)
        elements = order[jnp.where(row[places] == wanted, places, start)]
        found = once(tuple(table[:, start[:, 0]]), x[elements])
        return results.at[:, elements].set(jnp.moveaxis(found, 0, 1))

    once = jax.jit(f)  # Traced once, for the shape and for the loop.
    like = jax.ShapeDtypeStruct
    tile = once.eval_shape((like((rows,), x.dtype),) * len(keys), like((rows, width), x.dtype))
    return lax.fori_loop(0, row[-1] // rows + 1, next_tile, jnp.zeros((tile.shape[1], n)))
