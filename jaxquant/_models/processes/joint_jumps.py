"""Jumps that move a square-root variance and the log-price together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import decay_integral, log1p_ratio
from ..steps import Increment
from .cir import CIR
from .jumps import log_normal_cf


class JointJumps(NamedTuple):
    """At rate `lam` the variance jumps by an exponential z of mean `var_mean`, and the log-price by
    a normal of mean `mean + rho z` and deviation `std`. One pair of jumps has the transform

        E[exp(i u jump + D z)] = exp(i u mean - std^2 u^2/2)/(g - var_mean D),

    where g = 1 - i u rho var_mean (Duffie, Pan and Singleton, 2000).
    """

    lam: Any
    mean: Any
    std: Any
    var_mean: Any
    rho: Any

    def _log_normal_cf(self, u: Any) -> Array:
        return log_normal_cf(self.mean, self.std, u)

    def _combine(self, log_normal: Array, tilt: Any, t: Array, feedback: Any) -> Array:
        """The jumps' exponent, from g = 1 - tilt and the integral of var_mean D/(g - var_mean D)."""
        total = t * (jnp.expm1(log_normal) + tilt) + jnp.exp(log_normal) * feedback
        return self.lam * total / (1 - tilt)

    def growth(self) -> Array:
        """The rate at which the jumps would raise the forward."""
        tilt = self.rho * self.var_mean
        return self.lam * (jnp.expm1(self.mean + self.std**2 / 2) + tilt) / (1 - tilt)

    def log_cf(self, variance: CIR, rho: Array, u: Array, t: Array) -> Array:
        """What the compensated jumps add to `variance.log_return_cf`."""
        kappa, _, sigma = variance
        c, b = -0.5 * u * (u + 1j), kappa - 1j * rho * sigma * u
        w, E, z, t = variance.riccati(c, b, t)

        tilt = 1j * u * self.rho * self.var_mean
        m = self.var_mean / (1 - tilt)
        y = z - m * c * E
        # 1 + y = (1 + z)(1 - m D). Neither factor crosses the branch cut, so follow their angles.
        angle = jnp.angle(1 + z) + jnp.angle((1 + y) / (1 + z))
        turns = jnp.round((angle - jnp.angle(1 + y)) / (2 * jnp.pi))
        turns = jnp.where(jnp.abs(turns) == 1, turns, 0.0)
        ratio = log1p_ratio(y) + 2j * jnp.pi * turns / jnp.where(turns == 0, 1.0, y)
        feedback = m * w / (1 - m * w) * (t - E * ratio)
        jumps = self._combine(self._log_normal_cf(u), tilt, t, feedback)
        return jumps - 1j * u * t * self.growth()

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        """A falling bound on the real part of `log_cf`, from Re D <= 0."""
        tilt = -u.imag * self.rho * self.var_mean
        return self._combine(self._log_normal_cf(u).real, tilt, t, 0.0) + u.imag * t * self.growth()

    def log_terminal_mgf(self, variance: CIR, c: Array, b: Any, t: Array, power: float) -> Array:
        """What the jumps add to `variance.log_terminal_mgf`, under the weight exp(power x_t)."""
        tilt = power * self.rho * self.var_mean
        m = self.var_mean / (1 - tilt)
        scale = c * decay_integral(b, t) / (1 - m * c)
        # The argument of the logarithm moves along a straight line from 1, so the branch is right.
        feedback = m * scale * log1p_ratio(scale * (m * b - variance.sigma**2 / 2))
        jumps = self._combine(self._log_normal_cf(-1j * power), tilt, t, feedback)
        return jumps - power * t * self.growth()

    def variation_rate(self) -> Array:
        """The expected sum of a year's squared jumps of the log-price."""
        tilt = self.rho * self.var_mean
        return self.lam * ((self.mean + tilt) ** 2 + tilt**2 + self.std**2)

    def draw(self, dt: Array, draws: Draws) -> tuple[Array, Increment]:
        """A step's jumps of the variance, and its compensated jumps of the log-price."""
        count = draws.poisson(self.lam * dt)
        z = self.var_mean * draws.exponential_sum(count)
        mean = count * self.mean + self.rho * z - dt * self.growth()
        return z, Increment(mean, count * self.std**2, 0.0)
