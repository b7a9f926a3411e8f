"""Ways of writing a loop that make its adjoint cheaper. They change no result."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name


def taped(flags: Array) -> Array:
    """Booleans that an adjoint stores, which is cheaper than storing the numbers they came from."""
    return checkpoint_name(flags, "taped")


def bounded_loop(count: Array, most: int, body: Callable[[Array, Any], Any], start: Any) -> Any:
    """`lax.fori_loop(0, count, body, start)` for a count up to `most`, which then sizes the tape."""
    zero: Any = np.zeros((), jnp.result_type(int))  # A literal, which `graph` can read.
    return lax.while_loop(
        lambda state: (state[0] < most) & (state[0] < count),
        lambda state: (state[0] + 1, body(*state)),
        (zero, start),
    )[1]
