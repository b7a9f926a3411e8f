"""Asymptotic formulas for SABR: Hagan's implied volatility and Wu's joint density."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import nan_unless
from ..._numerics.special.elementary import expm1_ratio, log1p_ratio, sqrt_or_zero


class Expansions(NamedTuple):
    """The formulas at these values of SABR's parameters."""

    alpha: Array
    beta: Array
    nu: Array
    rho: Array

    def hagan_volatility(self, forward: Array, k: Array, t: Array) -> Array:
        """Hagan's (2.17) at the strike forward exp(k), or NaN where it is negative."""
        alpha, beta, nu, rho = self
        level = alpha * jnp.exp((beta - 1) * (jnp.log(forward) + k / 2))
        square = ((1 - beta) * k) ** 2
        drift = ((1 - beta) * level) ** 2 + 6 * rho * beta * nu * level + (2 - 3 * rho**2) * nu**2
        volatility = level / (1 + square / 24 + square**2 / 1920) * (1 + drift * t / 24)
        return nan_unless(volatility >= 0, volatility * _z_over_x(-nu * k / level, rho))

    def wu_density(self, f: Array, F: Array, A: Array, T: Array) -> Array:
        """The density of the price F and the volatility A at time T, from the forward f."""
        alpha, beta, nu, rho = self
        k, rest = jnp.log(f / F), 1 - rho**2
        # The standardised distances of the price and the volatility from their values today.
        u = F ** (1 - beta) * k * expm1_ratio((1 - beta) * k) / (alpha * jnp.sqrt(T))
        v = jnp.log(alpha / A) / (nu * jnp.sqrt(T))
        ratio = F ** (beta - 1) * A / nu
        c = beta * ratio
        a, b = 2 * rho + c, 2 + beta * (1 - beta) * ratio**2
        # The coefficients of the first order, and then of the second.
        a11, a10 = -c * (u - rho * v), u * v * (u - rho * v)
        a23 = rho**4 * (20 - 6 * b) + 12 * a * rho * rest + rho**2 * (3 * a * a + 12 * b - 28)
        a23 += 8 - 3 * a * a - 6 * b
        cross = rho**3 * (2 + 3 * b) + rho**2 * (3 * c - 9 * a) + rho * (10 + 3 * a * a - 3 * b)
        a22 = (
            u * u * (3 * a * a - 12 * a * rho - 6 * b * rest + 2 * rho**2 + 10)
            - 2 * u * v * (cross - 3 * (a + c))
            + v * v * ((2 + 3 * c * c) * rho**2 - 6 * c * rho * rest - 2)
        )
        a21 = u**4 + rho**2 * v**4 + u * v * (8 * rho - 6 * a) * (u * u + rho**2 * v * v)
        a21 += (u * v) ** 2 * (12 * a * rho - 14 * rho**2 - 4)
        first = -nu * jnp.sqrt(T) / (2 * rest) * (a11 + a10)
        second = nu**2 * T / (24 * rest**2) * (a23 + a22 + a21 + 3 * a10**2)
        normal = jnp.exp(-(u * u - 2 * rho * u * v + v * v) / (2 * rest)) / (
            2 * jnp.pi * jnp.sqrt(rest)
        )
        return (1 + first + second) * normal / (nu * T * F**beta * A * A)


def _z_over_x(z: Array, rho: Array) -> Array:
    """z/x(z), with no 0/0 at the money. Its symmetry picks the side on which nothing cancels."""
    side = jnp.where(z < rho, -1.0, 1.0)
    z, rho = side * z, side * rho
    root = sqrt_or_zero((z - rho) ** 2 + (1 - rho) * (1 + rho))
    c = ((z - rho + root) / (1 - rho) + 1) / (root + 1)
    return 1 / (c * log1p_ratio(z * c))
