"""Compound Poisson jumps of the log-price, as parts for other models."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.random.draws import Draws
from ..steps import Increment

# Counting jumps costs time in proportion to their number, and underflows past 700.
JUMPS_PER_STEP = 64


def log_normal_cf(mean: Array, std: Array, u: Array | complex) -> Array:
    """The log characteristic function of one normal jump."""
    return 1j * u * mean - 0.5 * (std * u) ** 2


class NormalJumps(NamedTuple):
    """Normal jumps that arrive at rate `lam` (Merton, 1976)."""

    lam: Array
    mean: Array
    std: Array

    def exponent(self, u: Array) -> Array:
        return self.lam * jnp.expm1(log_normal_cf(self.mean, self.std, u))

    def exponent_envelope(self, u: Array) -> Array:
        return self.lam * jnp.expm1(log_normal_cf(self.mean, self.std, u).real)

    def variation_exponent(self, c: Array) -> Array:
        """log E[exp(c times the sum of a year's squared jumps)]."""
        w = 1 - 2 * c * self.std**2
        return self.lam * jnp.expm1(c * self.mean**2 / w - 0.5 * jnp.log1p(-2 * c * self.std**2))

    def growth(self) -> Array:
        return self.lam * jnp.expm1(self.mean + self.std**2 / 2)

    def increment(self, dt: Array, draws: Draws) -> Increment:
        count = draws.poisson(self.lam * dt)
        return Increment(count * self.mean, count * self.std**2, 0.0)
