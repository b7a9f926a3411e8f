"""Ornstein-Uhlenbeck processes driven by a subordinator: dy = -lam y dt + dz(lam t)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.special import decay_integral, log1p_ratio
from .base import Step
from .jumps import JUMPS_PER_STEP


class Move(NamedTuple):
    """One step of the process: its new value, its integral, and the sum of its jumps."""

    value: Array
    integral: Array
    jump: Array


class GammaOU(NamedTuple):
    """Exponential jumps of mean 1/b at rate a lam. The stationary law is gamma with mean a/b."""

    lam: Array
    a: Array
    b: Array

    def jump_exponent(self, c: Array) -> Array:
        """log E[exp(c z(lam))]."""
        return self.lam * self.a * c / (self.b - c)

    def log_mgf(self, y0: Array, c: Array, c_jump: Any, t: Array) -> Array:
        """log E[exp(c int y + c_jump z(lam t))]."""
        lam, a, b = self
        start, limit = b - c_jump, b - c_jump - c / lam
        # The textbook form is 0/0 where `limit` vanishes. This one would overflow instead, so it
        # stops once exp(-lam t) is far below rounding and the integrand has reached its limit.
        span = jnp.minimum(lam * t, 60.0)
        growth = jnp.expm1(span) / start
        late = (lam * t - span) / jnp.where(lam * t > span, limit, 1.0)
        integral = b * (growth * log1p_ratio(limit * growth) + late)
        return c * y0 * decay_integral(lam, t) + a * (integral - lam * t)

    def log_joint_mgf(self, y0: Array, c: Any, c_end: Array, t: Array) -> Array:
        """log E[exp(c int y + c_end y_t)], from y_t = y0 - lam int y + z(lam t)."""
        return c_end * y0 + self.log_mgf(y0, c - self.lam * c_end, c_end, t)

    def steps_per_year(self) -> Array:
        return jnp.maximum(8 * self.lam, jnp.maximum(self.a * self.lam / JUMPS_PER_STEP, 16.0))

    def step(self, y: Array, step: Step) -> Move:
        """Exact, except that two jumps in one step arrive together."""
        lam, a, b = self
        draws = step.draws
        jump = draws.exponential_sum(draws.poisson(a * lam * step.dt)) / b
        since_jump = decay_integral(lam, step.dt * draws.uniform())
        integral = y * decay_integral(lam, step.dt) + jump * since_jump
        return Move(jnp.maximum(y + jump - lam * integral, 0.0), integral, jump)
