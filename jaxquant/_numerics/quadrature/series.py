"""Fourier series summed by FFT at any angles, with an estimate of what their truncation leaves."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

# Grid points on each side of an angle. Interpolation is good to exp(-2 pi _REACH/3), or 3e-15.
_REACH = 16


def sum_series(c: Array, angles: Array) -> Array:
    """sum_j c[:, j] exp(i j angle), with a column for each angle.

    An FFT gives the series, deconvolved by a Gaussian, on a grid of twice as many points. Smoothing
    by that Gaussian restores it between them (Greengard and Lee 2004).
    """
    n = c.shape[1]
    tau = math.pi * _REACH / (3 * n * n)
    centred = jnp.arange(n) - n // 2
    grid = jnp.fft.ifft(c * jnp.exp(tau * centred**2.0), 2 * n)
    step = math.pi / n
    places = jnp.floor(angles / step).astype(int)[:, None] + np.arange(1 - _REACH, _REACH + 1)
    gaps = angles[:, None] - step * places
    kernel = math.sqrt(math.pi / tau) * jnp.exp(-(gaps**2) / (4 * tau) + 1j * (n // 2) * gaps)
    return (grid[:, places % (2 * n)] * kernel).sum(-1)


def series_error(c: Array, angles: Array) -> Array:
    """The error of `sum_series` as the sum of the infinite series, from rounding and the tail.

    The tail is extrapolated as a power, no steeper than 1/j^2. Where its terms turn steadily they
    cancel, and summation by parts gives a smaller bound than the sum of their moduli.
    """
    n = c.shape[1]
    eps, tiny = jnp.finfo(angles.dtype).eps, jnp.finfo(angles.dtype).tiny
    size = jnp.abs(c)
    last, earlier = size[:, -(n // 8) :].max(1), size[:, 7 * n // 16 : n // 2].max(1)
    power = (jnp.log2(earlier + tiny) - jnp.log2(last + tiny))[:, None]
    in_modulus = n * last[:, None] / jnp.clip(power - 1, 0.01, 1.0)

    turn = jnp.exp(1j * jnp.angle(c[:, -1:] * c[:, -2:-1].conj()))
    variation = jnp.abs(c[:, n // 2 :] - turn * c[:, n // 2 - 1 : -1]).sum(1, keepdims=True)
    to_come = last[:, None] + variation / (2 ** jnp.clip(power, 0.01, 1.0) - 1)
    by_parts = to_come / (jnp.abs(1 - turn * jnp.exp(1j * angles)) + eps)
    return 2 * jnp.minimum(in_modulus, by_parts) + 500 * eps * size.sum(1, keepdims=True)
