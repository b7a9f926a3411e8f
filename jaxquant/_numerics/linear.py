"""Small systems of linear equations."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.backend import is_cpu

# Up to this size, elimination compiles faster than a call to LAPACK and runs as fast.
_SMALL = 24


def eliminate(matrix: Array, vector: Array) -> Array:
    """Solve by Gauss-Jordan elimination, for a matrix that needs no pivots. Further axes come last."""
    index = jnp.arange(len(vector)).reshape((-1,) + (1,) * vector.ndim)

    def clear(i: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, i, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(rows, i, 1, allow_negative_indices=False)
        row = row / lax.dynamic_index_in_dim(row, i, 1, allow_negative_indices=False)
        return jnp.where(index == i, row, rows - column * row)

    augmented = jnp.concatenate([matrix, vector[:, None]], 1)
    return lax.fori_loop(0, len(vector), clear, augmented)[:, -1]


def solve_positive(matrix: Array, vector: Array) -> Array:
    """The solution for a positive definite matrix."""
    is_small = vector.size <= _SMALL and is_cpu()
    return eliminate(matrix, vector) if is_small else jnp.linalg.solve(matrix, vector)
