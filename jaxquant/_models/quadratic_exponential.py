"""Andersen's (2008) sampler for a square-root process, which matches two moments."""

import jax.numpy as jnp
from jax import Array

from .._numerics.partials import by_partials
from .._numerics.special import fast_log, sqrt_or_zero

_SWITCH = 1.5


@by_partials
def quadratic_exponential(
    m: Array, spread: Array, sigma: Array, c: Array, z: Array, uniform: Array
) -> tuple[Array, Array]:
    """A new value v of mean m and variance sigma^2 spread, and c (v - m)/sigma less its log mean.

    That is, the second has an exponential of mean 1. `uniform` is the quantile of the normal z.
    """
    s2, m2 = sigma**2 * spread, m * m
    quadratic = s2 <= _SWITCH * m2
    # Either (sqrt(r) + sigma sqrt(a) z)^2, or an atom at zero with an exponential tail.
    r = jnp.sqrt(jnp.where(quadratic, m2 - s2 / 2, m2))
    quotient = jnp.where(quadratic, spread, m2 + s2) / (2 * jnp.where(quadratic, m + r, m))
    a, tail_mean = quotient, jnp.where(quadratic, m, quotient)
    tail = tail_mean * jnp.maximum(fast_log(m / (tail_mean * (1 - uniform))), 0.0)
    over_sigma = 1 / jnp.where(sigma > 0, sigma, 1.0)
    shock = jnp.where(
        quadratic, 2 * sqrt_or_zero(r * a) * z + sigma * a * (z * z - 1), (tail - m) * over_sigma
    )
    value = jnp.where(quadratic, jnp.maximum(m + sigma * shock, 0.0), tail)

    g = jnp.where(quadratic, 2 * c * sigma, c * over_sigma) * quotient
    inverse = 1 / (1 - g)
    log = fast_log(jnp.where(quadratic, inverse, 1 + c * over_sigma * m * inverse))
    log_mean = jnp.where(
        quadratic, 2 * c * c * r * a * inverse + (log - g) / 2, log - c * over_sigma * m
    )
    return value, c * shock - jnp.where(g < 1, log_mean, jnp.nan)
