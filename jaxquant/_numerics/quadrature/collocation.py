"""Chebyshev collocation on [0, 1], and the exponential of the stiff matrices that it makes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, laguerre

from ..special.elementary import dot

# This root of the sixth Laguerre polynomial makes the step below L-stable and of order six.
_POLE = 2.992736326059314
_LAGUERRE = [float((-1) ** n * laguerre.lagval(_POLE, [0] * n + [1])) for n in range(6)]


class ChebyshevGrid(NamedTuple):
    """Points, and the matrices that take values there to derivatives and to a Chebyshev series."""

    points: np.ndarray
    first: np.ndarray
    second: np.ndarray
    to_series: np.ndarray


@functools.cache
def chebyshev_grid(size: int) -> ChebyshevGrid:
    x = chebyshev.chebpts2(size)
    to_series = np.linalg.inv(chebyshev.chebvander(x, size - 1))
    first = 2 * chebyshev.chebvander(x, size - 2) @ chebyshev.chebder(to_series)
    second = first @ first
    # Rows that sum to zero leave a constant exactly at rest.
    first, second = (d - np.diag(d.sum(1)) for d in (first, second))
    return ChebyshevGrid((x + 1) / 2, first, second, to_series)


def chebyshev_sum(series: Array, y: Array) -> Array:
    """The value of a series at one point of [0, 1], by Clenshaw's recurrence."""
    x, zero = 2 * y - 1, jnp.zeros_like(series[0])
    (b1, b2), _ = lax.scan(
        lambda b, c: ((c + 2 * x * b[0] - b[1], b[0]), None), (zero, zero), series, reverse=True
    )
    return b1 - x * b2


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination of a complex matrix, with partial pivoting.

    For a batch of small matrices, LAPACK's threads cost far more than the arithmetic on a busy
    machine. The real and imaginary parts are kept apart so that the update vectorises.
    """
    index = jnp.arange(len(matrix))

    def exchange(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        real, imag, order = carry
        column = lax.complex(real[:, k], imag[:, k])
        r = jnp.argmax(jnp.where(order < 0, jnp.abs(column.real) + jnp.abs(column.imag), -1.0))
        row = jnp.where(index == k, 1.0, -lax.complex(real[r], imag[r]))[None] * (1 / column[r])
        column = jnp.where(index == r, 1.0, column)[:, None]
        keep = (index != r)[:, None] & (index != k)[None]
        return (
            jnp.where(keep, real, 0.0) + column.real * row.real - column.imag * row.imag,
            jnp.where(keep, imag, 0.0) + column.real * row.imag + column.imag * row.real,
            jnp.where(index == r, k, order),
        )

    start = matrix.real, matrix.imag, jnp.full_like(index, -1)
    real, imag, order = lax.fori_loop(0, len(matrix), exchange, start)
    return lax.complex(real, imag)[jnp.argsort(order)][:, order]


_inverse.defjvps(lambda tangent, inverse, _: -dot(dot(inverse, tangent), inverse))


def exponential_of_ones(matrix: Array, squarings: int) -> Array:
    """exp(matrix) times a vector of ones, in 8 * 2^squarings equal steps.

    A step is the single-pole approximation of Nørsett (1978), exp(z) = (1 + C) sum L_n(p) (-C)^n
    with C = z/(p - z). It damps stiff modes however large they are, so the number of steps need
    not grow with the norm of the matrix.
    """
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    resolvent = _inverse(eye - matrix / (_POLE * 8 * 2**squarings))
    C = resolvent - eye
    square = dot(C, C)
    low, middle, high = (_LAGUERRE[n] * eye + _LAGUERRE[n + 1] * C for n in (0, 2, 4))
    step = dot(resolvent, low + dot(square, middle + dot(square, high)))
    step = lax.fori_loop(0, squarings, lambda _, m: dot(m, m), step)
    return lax.fori_loop(0, 7, lambda _, f: (step * f[None]).sum(1), step.sum(1))
