"""Small sums that run in NumPy in an eager call, and in JAX under a transformation.

Compiling an operation takes about a thousand times as long as running it in NumPy.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .parameters import is_traced

_Tree = TypeVar("_Tree")


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jax.jit`, even if their inputs are known."""
    return is_traced(jax.device_put(0.0))


def on_host(tree: _Tree) -> _Tree:
    """The same in NumPy arrays, unless some leaf is traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def on_device(tree: _Tree) -> _Tree:
    """The same in JAX arrays, without compiling a conversion."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def select(condition: Any, chosen: _Tree, other: _Tree) -> _Tree:
    """One of two trees, by a scalar condition."""
    if namespace(condition) is np:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    """`lax.while_loop`, or a loop in Python if the carry holds no JAX array."""
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry
