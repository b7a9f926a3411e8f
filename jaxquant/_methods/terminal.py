"""The value of a terminal payoff, from the value of min(S, K) at each of its strikes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._core.derivatives import clip_value
from .._products.terminal import Legs
from .base import Estimate


def value_of_legs(
    legs: Legs, forward: Array, live: Array, capped: Callable[[Array, int], tuple[Array, Array]]
) -> Estimate:
    """The undiscounted value. Where not `live`, the final price is the forward.

    `capped(k, order)` gives E[min(S/F, exp k)] with its first `order` derivatives in k along a new
    first axis, and their errors.
    """
    F, K, live = jnp.broadcast_arrays(forward[..., None], legs.strike, live[..., None])
    regular = live & (K > 0)
    ratio = jnp.where(regular, K / F, 1.0)
    M, error = capped(jnp.log(ratio), 0 if legs.digital is None else 1)
    ceiling = jnp.minimum(F, K)
    parts = legs.capped * jnp.where(regular, clip_value(F * M[0], 0.0, ceiling), ceiling)
    errors = jnp.abs(legs.capped) * F * error[0]
    if legs.digital is not None:
        above = jnp.where(regular, clip_value(M[1] / ratio, 0.0, 1.0), jnp.where(F > K, 1.0, 0.0))
        parts = parts + legs.digital * above
        errors = errors + jnp.abs(legs.digital) * error[1] / ratio
    value = legs.cash + legs.asset * forward + parts.sum(-1)
    return Estimate(value, jnp.where(regular, errors, 0.0).sum(-1))
