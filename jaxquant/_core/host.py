"""Small sums that run in NumPy in an eager call, and in JAX under a transformation.

Compiling an operation takes about a thousand times as long as running it in NumPy.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .conversion import is_traced

_Tree = TypeVar("_Tree")
_PLAIN = np.ndarray, np.generic, float, int


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is a JAX array, and otherwise `numpy`."""
    return np if all(isinstance(x, _PLAIN) for x in arrays) else jnp


def on_host(tree: _Tree) -> _Tree:
    """The same in NumPy arrays, unless some leaf is traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def on_device(tree: _Tree) -> _Tree:
    """The same in JAX arrays, without compiling a conversion."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([x for x in leaves if not isinstance(x, jax.Array)]))
    return structure.unflatten([x if isinstance(x, jax.Array) else next(moved) for x in leaves])
