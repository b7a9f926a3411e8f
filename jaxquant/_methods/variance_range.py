"""How far a square-root variance, and the log-price that it drives, may go."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._models.dynamics import SquareRootVariance


class VarianceRange(NamedTuple):
    """Up to some time, and leaving out any jumps.

    Attributes:
        total: The expected variance of the log-price.
        tail: What its exponential tails add to the range that a normal law would need.
        typical, top: A usual variance, and one that is hardly ever reached.
    """

    total: Array
    tail: Array
    typical: Array
    top: Array

    @staticmethod
    def of(model: SquareRootVariance, t: Array) -> "VarianceRange":
        v0, kappa, theta, sigma, *_ = model
        memory = -jnp.expm1(-kappa * t) / kappa
        typical = jnp.maximum(v0, v0 + (theta - v0) * kappa * memory) + 1e-8
        top = 1.5 * (jnp.sqrt(typical) + jnp.sqrt(3 * sigma**2 * memory)) ** 2
        # The drift at the top must point down, unless too little time is left for that to matter.
        top = jnp.maximum(top, 1.5 * theta * jnp.minimum(10 * kappa * t, 1))
        return VarianceRange(theta * (t - memory) + v0 * memory, 5 * sigma * memory, typical, top)
