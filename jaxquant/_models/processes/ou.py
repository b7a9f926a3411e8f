"""Ornstein-Uhlenbeck processes driven by a subordinator: dy = -lam y dt + dz(lam t)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.backend import branch
from ..._numerics.special.elementary import decay_integral, log1p_ratio, polynomial
from ..steps import Step
from .jumps import JUMPS_PER_STEP

_NODES = 48
# (1 - exp(-x))/x to rounding below _SHORT, at a quarter of the cost.
_SHORT, _DECAY_SERIES = 0.14, [(-1) ** n / math.factorial(n + 1) for n in range(9)]


class OUStep(NamedTuple):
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

    def jump_tail(self) -> tuple[Array, float, Array]:
        """(k, n, r), where the jumps of z above a size x arrive at rate k x^n exp(-r x)."""
        return self.a, 0.0, self.b

    def steps_per_year(self) -> Array:
        return _steps_per_year(self.lam, self.a)

    def step(self, y: Array, step: Step) -> OUStep:
        """Exact, except that two jumps in one step arrive together."""
        lam, a, b = self
        draws = step.draws
        return _move(y, lam, draws.exponential_sum(draws.poisson(a * lam * step.dt)) / b, step)


class InverseGaussianOU(NamedTuple):
    """The stationary law is inverse Gaussian, with mean a/b and variance a/b^3.

    z is an inverse Gaussian process (a/2, b) plus jumps N^2/b^2, for a standard normal N, at rate
    a b/2 (Barndorff-Nielsen, 1998).
    """

    lam: Array
    a: Array
    b: Array

    def jump_exponent(self, c: Array) -> Array:
        """log E[exp(c z(lam))]."""
        return self.lam * self.a * c / jnp.sqrt(self.b**2 - 2 * c)

    def log_mgf(self, y0: Array, c: Array, c_jump: Any, t: Array) -> Array:
        """log E[exp(c int y + c_jump z(lam t))], where Re(c_jump + c/lam) < b^2/2."""
        lam, a, b = self
        loading, limit = c * decay_integral(lam, t), c_jump + c / lam
        first, last, root = (jnp.sqrt(b * b - 2 * x) for x in (c_jump, c_jump + loading, limit))
        change = -2 * loading / (first + last)
        # All three roots lie in the right half-plane, so this logarithm crosses no branch cut, as
        # the textbook's difference of two arctanh does.
        ratio = change / (root + first)
        integral = (lam * t + 2 * ratio * log1p_ratio(ratio)) / root
        return y0 * loading + a * (limit * integral + change)

    def jump_tail(self) -> tuple[Array, float, Array]:
        """As for `GammaOU`."""
        return self.a / math.sqrt(2 * math.pi), -0.5, self.b**2 / 2

    def steps_per_year(self) -> Array:
        return _steps_per_year(self.lam, self.a * self.b / 2)

    def step(self, y: Array, step: Step) -> OUStep:
        """The change in z is exact, but it arrives all at once."""
        lam, a, b = self
        draws, scale = step.draws, a * lam * step.dt / 2
        count = draws.poisson(scale * b)
        squares = jnp.where(count == 0, 0.0, 2 * draws.gamma(jnp.maximum(count, 1.0) / 2))
        return _move(y, lam, draws.inverse_gaussian(scale, b) + squares / b**2, step)


def _steps_per_year(lam: Array, jump_rate: Array) -> Array:
    return jnp.maximum(8 * lam, jnp.maximum(jump_rate * lam / JUMPS_PER_STEP, 16.0))


def _move(y: Array, lam: Array, jump: Array, step: Step) -> OUStep:
    age = step.dt * step.draws.uniform()
    since_jump = branch(
        lam * step.dt < _SHORT,
        lambda: age * polynomial(_DECAY_SERIES, lam * age),
        lambda: decay_integral(lam, age),
    )
    integral = y * decay_integral(lam, step.dt) + jump * since_jump
    return OUStep(jnp.maximum(y + jump - lam * integral, 0.0), integral, jump)


def log_squared_jump_mgf(
    process: GammaOU | InverseGaussianOU, y0: Array, c: Array, weight: Array, t: Array
) -> Array:
    """log E[exp(c (int y + weight times the sum of squared jumps))] for Re c <= 0.

    A Gauss-Legendre rule runs over the time and the size of a jump. The size is integrated by
    parts, against the tail of the Lévy measure, and along a ray on which it hardly oscillates.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, weights = (nodes + 1) / 2, weights / 2
    level, power, rate = process.jump_tail()
    c = jnp.asarray(c, complex)
    # Times crowd towards maturity, where the integrand changes within about rate/|c|.
    linear = c[..., None] * decay_integral(process.lam, t * nodes**4)
    square = c[..., None] * weight

    ray = jnp.where(c == 0, 1.0, jnp.exp(-0.5j * jnp.angle(-lax.stop_gradient(c))))[..., None]
    p, q = lax.stop_gradient((((rate - linear) * ray).real, jnp.abs(square)))
    reach = ray * 72 / (p + jnp.sqrt(p * p + 144 * q))  # Where the exponent has fallen to -36.
    x = reach[..., None] * nodes**2
    slope = linear[..., None] + 2 * square[..., None] * x
    integrand = slope * jnp.exp(x * ((linear - rate)[..., None] + square[..., None] * x))
    by_time = reach ** (power + 1) * jnp.sum(
        integrand * (2 * weights * nodes ** (2 * power + 1)), -1
    )
    jumps = process.lam * level * t * jnp.sum(by_time * (4 * weights * nodes**3), -1)
    return c * y0 * decay_integral(process.lam, t) + jumps
