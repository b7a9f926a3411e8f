"""The value of a terminal payoff, from the value of min(S, K) at each of its strikes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._core.derivatives import clip_value, nan_unless
from .._core.precision import attainable
from .._products.terms import Legs
from .results import Estimate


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
    means = jnp.where(regular, clip_value(F * M[0], 0.0, ceiling), ceiling)
    parts = legs.capped * means
    errors = jnp.abs(legs.capped) * F * error[0]
    if legs.digital is not None:
        above = jnp.where(regular, clip_value(M[1] / ratio, 0.0, 1.0), jnp.where(F > K, 1.0, 0.0))
        parts = parts + legs.digital * above
        errors = errors + jnp.abs(legs.digital) * error[1] / ratio
    value = legs.cash + legs.asset * forward + parts.sum(-1)
    if K.shape[-1] > 1:
        slack = 10 * jnp.where(regular, F * error[0], 0.0).max(-1) + attainable(1e-9) * F[..., 0]
        value = nan_unless(_is_free_of_arbitrage(K, means, slack), value)
    if legs.bounds is not None:
        value = clip_value(value, *legs.bounds)
    return Estimate(value, jnp.where(regular, errors, 0.0).sum(-1))


def payoff_of_legs(legs: Legs, spot: Array) -> Array:
    """What one contract pays at one final price."""
    parts = legs.capped * jnp.minimum(spot, legs.strike)
    if legs.digital is not None:
        parts += jnp.where(spot > legs.strike, legs.digital, 0.0)
    return legs.cash + legs.asset * spot + parts.sum()


def _is_free_of_arbitrage(K: Array, means: Array, slack: Array) -> Array:
    """Whether some law has these means of min(S, K). They must rise from zero, ever more slowly."""
    K, means = (jnp.concatenate([jnp.zeros_like(x[..., :1]), x], -1) for x in (K, means))
    below, above = K[..., 1:-1] - K[..., :-2], K[..., 2:] - K[..., 1:-1]
    chord = (above * means[..., :-2] + below * means[..., 2:]) / jnp.maximum(below + above, 1e-30)
    is_concave = (means[..., 1:-1] >= chord - slack[..., None]).all(-1)
    return is_concave & (means[..., -1] >= means[..., -2] - slack)
