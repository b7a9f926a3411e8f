"""Vectorised samplers that turn uniforms and normals into other laws, with true derivatives.

`jax.random.gamma` and `jax.random.poisson` cost a hundred times a whole Heston step.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._core.backend import is_cpu
from ..special.elementary import fast_log, mills_ratio, polynomial

_GAMMA_REACH = 5.5
# An accelerator sums this many probabilities, with no test to wait for. It expands a larger count.
_SUMMED = 48


def poisson_quantile(mean: Array, uniform: Array) -> Array:
    """The Poisson count, as a float, by summing probabilities. NaN past a mean of about 700."""
    mean = lax.stop_gradient(mean)
    first = jnp.exp(-mean)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, probability, total = carry
        return jnp.any((total < uniform) & (total + probability > total))

    def add_term(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        n, count, probability, total = carry
        count = count + jnp.where((total < uniform) & (total + probability > total), 1.0, 0.0)
        return n + 1, count, probability * mean / (n + 1), total + probability

    start = jnp.ones(()), jnp.zeros_like(uniform), first * mean, first
    if is_cpu():
        count = lax.while_loop(unfinished, add_term, start)[1]
    else:
        count = lax.fori_loop(0, _SUMMED, lambda _, carry: add_term(carry), start, unroll=True)[1]
        count = jnp.where(count < _SUMMED, count, jnp.fmax(_large_count(mean, uniform), _SUMMED))
    return jnp.where(first > 0, count, jnp.nan)


def _large_count(mean: Array, uniform: Array) -> Array:
    """The Cornish-Fisher expansion of the Poisson quantile."""
    w, root = ndtri(uniform), jnp.sqrt(jnp.maximum(mean, 1.0))
    square = w * w
    terms = [
        polynomial([1 / 3, 1 / 6], square),
        w * polynomial([-1 / 36, -1 / 72], square),
        polynomial([-8 / 405, 7 / 810, 1 / 270], square),
    ]
    return jnp.floor(mean + root * w + polynomial(terms, 1 / root))


@functools.cache
def _gamma_coefficients() -> list[list[float]]:
    """Least squares for P in G = a P(z/sqrt(a), 1/a)^3, where z = N^-1(F(G))."""
    from scipy import special

    grid = np.meshgrid(
        np.linspace(-_GAMMA_REACH, _GAMMA_REACH, 89),
        0.505 - 0.495 * np.cos(np.linspace(0, np.pi, 17)),
    )
    z, t = (axis.ravel() for axis in grid)
    target = np.cbrt(special.gammainccinv(t**-2, special.ndtr(-z)) * t**2)
    weight = (np.exp(-(z**2) / 4) + 1e-3) / t
    basis = np.polynomial.polynomial.polyvander2d(z * t / _GAMMA_REACH, t**2, [10, 3])
    fit = np.linalg.lstsq(basis * weight[:, None], target * weight, rcond=None)[0]
    return fit.reshape(11, 4).tolist()


def gamma_quantile(shape: Array, normal: Array) -> Array:
    """The unit-rate gamma variate at a normal's quantile, for a shape of 1 or more.

    A polynomial refines the cube-root approximation of Wilson and Hilferty until the mean is right
    to 2e-6 and the variance to 1e-5. Unlike a rejection sampler it is smooth in the shape.
    """
    t = jnp.sqrt(shape) / shape  # XLA does not vectorise a reciprocal square root.
    z = jnp.clip(normal, -_GAMMA_REACH, _GAMMA_REACH) / _GAMMA_REACH
    root = polynomial([polynomial(row, t * t) for row in _gamma_coefficients()], z * t)
    return shape * jnp.maximum(root, 0.0) ** 3


def gamma(shape: Array, normal: Array, uniform: Array) -> Array:
    """A unit-rate gamma variate of any shape, from G(a) = G(a + 1) U^(1/a)."""
    positive = jnp.maximum(shape, jnp.finfo(uniform.dtype).tiny ** 0.25)
    return gamma_quantile(shape + 1, normal) * jnp.exp(fast_log(uniform) / positive)


@jax.custom_jvp
def inverse_gaussian(a: Array, b: Array, normal: Array, uniform: Array) -> Array:
    """The time at which a Brownian motion with drift b first reaches a.

    The sampler of Michael, Schucany and Haas (1976), with its smaller root free of cancellation.
    """
    c, y = a * b, 0.5 * normal**2
    ratio = c / (c + y + jnp.sqrt(y * (y + 2 * c)))
    return a / b * jnp.where(uniform * (1 + ratio) <= 1, ratio, 1 / ratio)


@inverse_gaussian.defjvp
def _inverse_gaussian_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # The sampler jumps between two roots, which its own derivative would miss. Hold the quantile
    # fixed instead: dx = -dF/f.
    a, b = primals[:2]
    x = inverse_gaussian(*primals)
    root = jnp.sqrt(jnp.maximum(x, jnp.finfo(x.dtype).tiny))
    tail = root * mills_ratio(b * root + a / root)
    by_a = 2 * x / jnp.where(a > 0, a, 1.0) * (1 - b * tail)
    return x, by_a * tangents[0] - 2 * x * tail * tangents[1]
