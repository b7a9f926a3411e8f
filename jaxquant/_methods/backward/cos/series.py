"""Cosine series in the angle theta = pi (z + L)/(2 L), which runs from 0 to pi."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_BLOCK = 64


def _waves(angles: Array, count: int) -> Array:
    """exp(i n angle) for n < count. Products of two short tables cost far less than sines."""
    coarse = jnp.exp(1j * angles[:, None] * jnp.arange(0.0, count, _BLOCK))
    fine = jnp.exp(1j * angles[:, None] * jnp.arange(float(_BLOCK)))
    return (coarse[:, :, None] * fine[:, None, :]).reshape(angles.size, -1)[:, :count]


class CosineSeries(NamedTuple):
    """N `terms` on [-L, L]. A function is Re sum c_k exp(i k theta), with c_0 halved.

    An interval is the array of its two ends in z.
    """

    reach: Array
    terms: int

    def frequencies(self) -> Array:
        return jnp.arange(float(self.terms)) * (jnp.pi / (2 * self.reach))

    def _angle(self, z: Array) -> Array:
        return jnp.pi / 2 * (1 + z / self.reach)

    def clip(self, z: Array) -> Array:
        return jnp.where(jnp.abs(z) < self.reach, z, jnp.where(z > 0, self.reach, -self.reach))

    def _indicator(self, interval: Array, count: int) -> Array:
        """(2/pi) times the integral of exp(i n theta) over the interval."""
        angles, n = self._angle(interval), jnp.arange(float(count))
        waves = _waves(angles, count)
        integral = (waves[0] - waves[1]) * (1j / jnp.maximum(n, 1))
        return 2 / jnp.pi * jnp.where(n == 0, angles[1] - angles[0], integral)

    def linear(self, cash: Array, shares: Array, interval: Array) -> Array:
        """The cosine coefficients of cash - shares exp(z) on the interval, and zero outside it."""
        ends = jnp.exp(interval)[:, None] * _waves(self._angle(interval), self.terms)
        change, u = ends[1] - ends[0], self.frequencies()
        exponential = (change.real + u * change.imag) / ((1 + u * u) * self.reach)
        return cash * self._indicator(interval, self.terms).real - shares * exponential

    def sample(self, coefficients: Array) -> Array:
        """Values at 4 N angles round the whole circle, of which the first half are in range."""
        return 2 * self.terms * jnp.fft.irfft(coefficients, 4 * self.terms)

    def restrict(self, samples: Array, interval: Array, outside: bool = False) -> Array:
        """The cosine coefficients of a sampled series kept only on the interval, or `outside` it.

        This is Fang and Oosterlee's Hankel plus Toeplitz product. It involves only 2 N harmonics
        of the indicator, so a product at 4 N points gives it exactly.
        """
        harmonics = self._indicator(interval, 2 * self.terms)
        if outside:
            n = np.arange(2 * self.terms)
            harmonics = np.where(n == 0, 2, 4j / np.pi * (n % 2) / np.maximum(n, 1)) - harmonics
        window = jnp.fft.irfft(harmonics.conj(), 4 * self.terms)
        return jnp.fft.rfft(samples * window)[: self.terms].real

    def evaluate(self, coefficients: Array, z: Array, used: Array) -> Array:
        """The sum at `z`. An exponential filter stops distant kinks from ringing there."""
        k = jnp.arange(float(self.terms))
        weight = jnp.where(k == 0, 0.5, jnp.exp(-36 * (k / used) ** 10))
        return jnp.sum(weight * (coefficients * jnp.exp(1j * k * self._angle(z))).real)

    def exercise(self, samples: Array, cash: Array, shares: Array) -> Array:
        """The interval on which cash - shares exp(z) beats the sampled value of waiting.

        That value is convex in exp(z), so there is one interval, which may be empty. Under
        negative rates it may have two ends.
        """
        count = 2 * self.terms + 1
        index, spacing = jnp.arange(count), self.reach / self.terms
        z = index.astype(float) * spacing - self.reach
        gain = cash - shares * jnp.exp(z) - jnp.maximum(samples[:count], 0.0)
        # The series reflects at the ends of its range, and shows a false gain there.
        peak = jnp.argmax(gain * jnp.exp(-18 * (z / self.reach) ** 2))
        below = jnp.max(jnp.where((gain <= 0) & (index < peak), index, -1))
        above = jnp.min(jnp.where((gain <= 0) & (index > peak), index, count))
        cells = jnp.stack([below, above - 1])
        before, left, right, after = gain[
            jnp.clip(cells + jnp.arange(-1, 3)[:, None], 0, count - 1)
        ]
        # The price is stationary in each end, so a parabola places it well enough.
        slope = jnp.where(left == right, 1.0, right - left)
        share = -left / slope
        share += (before - left - right + after) * share * (1 - share) / (4 * slope)
        ends = self.clip((cells.astype(float) + jnp.clip(share, 0, 1)) * spacing - self.reach)
        ends = jnp.where(cells < 0, -self.reach, jnp.where(cells == count - 1, self.reach, ends))
        return jnp.where(gain[peak] > 0, ends, -self.reach)
