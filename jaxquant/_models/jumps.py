"""Compound Poisson jumps of the log-price, as parts for other models."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.draws import Draws
from .base import Increment

# Counting jumps costs time in proportion to their number, and underflows past 700.
JUMPS_PER_STEP = 64


class NormalJumps(NamedTuple):
    """Normal jumps that arrive at rate `lam` (Merton, 1976)."""

    lam: Array
    mean: Array
    std: Array

    def _log_jump_cf(self, u: Array) -> Array:
        return 1j * u * self.mean - 0.5 * (self.std * u) ** 2

    def exponent(self, u: Array) -> Array:
        return self.lam * jnp.expm1(self._log_jump_cf(u))

    def exponent_envelope(self, u: Array) -> Array:
        return self.lam * jnp.expm1(self._log_jump_cf(u).real)

    def variation_exponent(self, c: Array) -> Array:
        """log E[exp(c times the sum of a year's squared jumps)]."""
        w = 1 - 2 * c * self.std**2
        return self.lam * jnp.expm1(c * self.mean**2 / w - 0.5 * jnp.log1p(-2 * c * self.std**2))

    def growth(self) -> Array:
        return self.lam * jnp.expm1(self.mean + self.std**2 / 2)

    def increment(self, dt: Array, draws: Draws) -> Increment:
        count = draws.poisson(self.lam * dt)
        return Increment(count * self.mean, count * self.std**2, 0.0)
