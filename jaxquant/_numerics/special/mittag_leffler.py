"""The Mittag-Leffler function E_(a,b)(z) = sum z^n/Gamma(a n + b), for complex z."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from .elementary import is_within, polynomial

_SERIES_RADIUS, _SERIES_TERMS = 0.1, 18
# The contour is s = _VERTEX p^2, with p = 1 + i w and w a step apart.
_VERTEX, _STEP, _REACH = 3.0, 0.16, 24


def log_mittag_leffler(z: Array, a: Array, b: Array) -> Array:
    """A logarithm of Gamma(b) E_(a,b)(z), for scalars 0 < a <= 2 and 0 < b <= 2.

    It inverts the Laplace transform s^(a - b)/(s^a - z) by the trapezoid rule on a parabola
    (Weideman and Trefethen, 2007). What each pole adds to the rule's error is known exactly, so
    one contour serves every z. Where the function is small, its error is absolute.
    """
    small = is_within(z, _SERIES_RADIUS)
    terms = jnp.exp(gammaln(b) - gammaln(a * np.arange(_SERIES_TERMS) + b))
    series = polynomial(list(terms), jnp.where(small, z, 0.0))
    value, shift = _contour(jnp.where(small, 1.0, z), a, b)
    value = jnp.where(small, series, value * jnp.exp(gammaln(b)))
    return jnp.log(jnp.where(value == 0, 1e-30, value)) + jnp.where(small, 0.0, shift)


def _contour(z: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """E_(a,b)(z) exp(-shift), and a shift that keeps it from overflowing."""
    log_z = jnp.log(z)
    # The roots of s^a = z that can lie on the principal sheet.
    angle = jnp.stack([log_z.imag, log_z.imag - jnp.where(log_z.imag > 0, 2, -2) * math.pi]) / a
    present = jnp.abs(angle) < math.pi
    log_pole = jnp.minimum(log_z.real / a, 60.0)[None] + 1j * jnp.where(present, angle, math.pi)
    pole = jnp.exp(log_pole)
    steps = (jnp.exp(log_pole / 2) / math.sqrt(_VERTEX) - 1) / _STEP
    shift = lax.stop_gradient(jnp.maximum(pole[0].real, 0.0))

    # A pole next to a node would cancel against it, so the nodes go in the wider gap between poles.
    place = lax.stop_gradient(jnp.where(jnp.abs(steps.imag) < 2 * _REACH, steps.imag, 0.0)) % 1.0
    offset = (place.mean(0) + jnp.where(jnp.abs(place[0] - place[1]) < 0.5, 0.5, 0.0)) % 1.0

    index = np.arange(-_REACH, _REACH, dtype=float).reshape(-1, *[1] * z.ndim)
    p = 1 + 1j * _STEP * (index + offset[None])
    log_s = math.log(_VERTEX) + 2 * jnp.log(p)
    top = p * jnp.exp(_VERTEX * p * p + (a - b) * log_s)
    rule = _VERTEX * _STEP / math.pi * (top / (jnp.exp(a * log_s) - z[None])).sum(0)

    residue = jnp.exp(pole - shift[None] + (1 - b) * log_pole) / a
    share = 1 / (1 - jnp.exp(-2 * math.pi * (steps - 1j * offset[None])))
    return rule * jnp.exp(-shift) + jnp.where(present, residue * share, 0.0).sum(0), shift
