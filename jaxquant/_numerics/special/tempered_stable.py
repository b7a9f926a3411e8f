"""Positive jumps of Lévy density exp(-R x)/x^(1 + Y), for R > 0 and Y < 2."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .elementary import expm1_ratio, polynomial

_GRADING = 3


def _near_pole(Y: Array) -> Array:
    return abs(Y - 1) < 0.25


def regular_part(w: Array, R: Array, Y: Array) -> Array:
    """Gamma(-Y) ((R + w)^Y - R^Y) - w `pole(Y)`, which is finite for every Y, with Re w > -R."""
    near = _near_pole(Y)
    log, log_rate = jnp.log1p(w / R), jnp.log(R)
    power = jnp.where(near, Y - 1, Y)
    rise = R**Y * log * expm1_ratio(power * log)
    at_one = (1 + w / R) * rise + w * log_rate * expm1_ratio(power * log_rate)
    return jnp.exp(gammaln(2 - Y)) / jnp.where(near, Y, Y - 1) * jnp.where(near, at_one, rise)


def pole(Y: Array) -> Array:
    """Gamma(-Y) around Y = 1, and zero both far from it and within 1e-6 of it."""
    kept = _near_pole(Y) & (abs(Y - 1) > 1e-6)
    Y = jnp.where(kept, Y, 0.5)
    return jnp.where(kept, jnp.exp(gammaln(2 - Y)) / (Y * (Y - 1)), 0.0)


def _beta_quadrature(a: Array, b: Array, size: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights for the Beta(a, b) law (Golub and Welsch, 1969)."""
    k = np.arange(1.0, size)
    s = 2 * k + a + b - 2
    odd = jnp.append(a / (a + b), (k + a) * (k + a + b - 1) / ((s + 1) * (s + 2)))
    even = k * (k - 1 + b) / (s * (s + 1))
    beside = jnp.sqrt(odd[:-1] * even)
    matrix = jnp.diag(odd + jnp.append(0.0, even)) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
    nodes, vectors = jnp.linalg.eigh(matrix)
    return nodes, vectors[0] ** 2


def gamma_rule(R: Array, Y: Array, size: int) -> tuple[Array, Array, Array]:
    """Shapes c and shifts s with x^-Y close to sum c exp(-s x), and the variance they leave out.

    For 0 < Y < 2, x^-Y is the Laplace transform of s^(Y - 1)/Gamma(Y), so the jumps are those of a
    continuum of gamma processes of rate R + s. Their variance has the Beta(2 - Y, Y) law in
    z = R/(R + s). This is a Gauss-Radau rule for it in a root of z, which spreads the nodes towards
    the small jumps that matter over short times. The node at z = 0 is a Brownian motion.
    """
    a = _GRADING * (2 - Y)
    y, weights = _beta_quadrature(a + 1, Y, size)
    weights = weights * a / ((a + Y) * y)
    total = _GRADING * R ** (Y - 2) * jnp.exp(gammaln(a) - gammaln(a + Y))
    rates = R / y**_GRADING
    shapes = total * weights * polynomial([1.0] * _GRADING, y) ** (Y - 1) * rates**2
    return shapes, rates - R, total * jnp.maximum(1 - weights.sum(), 0.0)
