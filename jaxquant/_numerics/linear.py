"""Small systems of linear equations."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.backend import is_cpu

# Up to this size, elimination compiles faster than a call to LAPACK and runs as fast.
_SMALL = 24


def solve_positive(matrix: Array, vector: Array) -> Array:
    """The solution for a positive definite matrix, which Gauss and Jordan's rule needs no pivots for."""
    if vector.size > _SMALL or not is_cpu():
        return jnp.linalg.solve(matrix, vector)

    def eliminate(i: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, i, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(rows, i, 1, allow_negative_indices=False)
        row = row / lax.dynamic_index_in_dim(row, i, 1, allow_negative_indices=False)
        return jnp.where(jnp.arange(vector.size)[:, None] == i, row, rows - column * row)

    return lax.fori_loop(0, vector.size, eliminate, jnp.column_stack([matrix, vector]))[:, -1]
