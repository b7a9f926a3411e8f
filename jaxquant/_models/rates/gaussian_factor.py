"""The random part of a Hull-White or Vasicek rate."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.special.elementary import decay_integral, polynomial, sqrt_or_zero
from ..steps import Step

_MEAN_SERIES = [(-1) ** n / math.factorial(n + 2) for n in range(12)]
_SQUARE_SERIES = [(-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in range(12)]


def _loading_moments(y: Array) -> tuple[Array, Array]:
    """The means of b and b^2 over [0, 1], where b(s) = (1 - exp(-y s))/y."""
    small = y < 0.2
    safe = jnp.where(small, 1.0, y)
    b = -jnp.expm1(-safe) / safe
    mean = (1 - b) / safe
    return (
        jnp.where(small, polynomial(_MEAN_SERIES, y), mean),
        jnp.where(small, polynomial(_SQUARE_SERIES, y), (mean - b * b / 2) / safe),
    )


class RateStep(NamedTuple):
    """One step of a rate factor: its new value, its integral, and the change in its driver W."""

    value: Array
    integral: Array
    brownian: Array


class GaussianFactor(NamedTuple):
    """The Ornstein-Uhlenbeck process dx = -kappa x dt + sigma dW, from zero.

    A Hull-White rate is x plus a function of time. Up to t, its integral exceeds that of the
    market's forward rate by int x + `integral_variance(t)`/2.
    """

    kappa: Array
    sigma: Array

    def integral_variance(self, t: Array) -> Array:
        """The variance of the integral of x up to t."""
        return self.sigma**2 * t**3 * _loading_moments(self.kappa * t)[1]

    def convexity(self, step: Step) -> Array:
        """What to add to a step's integral of x, to get the rate's excess over the market's."""
        return (self.integral_variance(step.time + step.dt) - self.integral_variance(step.time)) / 2

    def step(self, x: Array, step: Step) -> RateStep:
        """An exact step of any length, from two normals."""
        dt = step.dt
        mean, square = _loading_moments(self.kappa * dt)
        z, other = step.draws.normal(), step.draws.normal()
        root = sqrt_or_zero(dt)
        noise = dt * root * (mean * z + sqrt_or_zero(square - mean**2) * other)
        integral = x * decay_integral(self.kappa, dt) + self.sigma * noise
        return RateStep(x - self.kappa * integral + self.sigma * root * z, integral, root * z)
