"""The fractional Riccati equation D^alpha h = c - b h + sigma^2 h^2/2, from h(0) = 0.

h starts like t^alpha, and at a high frequency it settles almost at once. Both are smooth in
x = log t, where every operator that is needed only multiplies exp(p x) by a function of p:

    t^alpha D^alpha:   Gamma(p + 1)/Gamma(p + 1 - alpha),
    t^(beta - 1) times the integral of order 1 - beta:   Gamma(p + 1)/Gamma(p + 2 - beta).

So each is a convolution in x, which Lubich's (1988) quadrature turns into a sum over an even grid.
With backward differences of order five it is stable however stiff the equation. Each step solves a
quadratic, for all frequencies together. The kernel itself is not approximated.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ..._numerics.special import pairs
from ..._numerics.special.elementary import dot
from ..._numerics.special.gamma import log_gamma_ratio
from ..._numerics.special.pairs import Pair

_ORDER = 5
# The steps of the finer grid, and how many of them are taken between two sums over all the past.
_STEPS, _BLOCK = 128, 8
# The grids may agree by chance, so no relative error is taken to be below this.
_LEAST_ERROR = 1e-7


class Integrals(NamedTuple):
    """The integrals over (0, t) of h, and of the right side of its equation."""

    of_solution: Array
    of_rate: Array


class FractionalRiccati(NamedTuple):
    """`c` and `b` are complex vectors, and the rest are real numbers."""

    c: Array
    b: Array
    sigma: Array
    alpha: Array

    def integrals(self, t: Array, depth: Array) -> tuple[Integrals, Integrals]:
        """The integrals, extrapolated from two grids, and bounds on their errors.

        The grids start where time^alpha is exp(-`depth`) of t^alpha.
        """
        scale = t**self.alpha
        unit = self._replace(c=self.c * scale, b=self.b * scale, sigma=self.sigma * jnp.sqrt(scale))
        fine, coarse = (_solve(unit, depth, steps) for steps in (_STEPS, _STEPS // 2))
        change = (fine - coarse) / (2**_ORDER - 1)
        # Both grids take the same approximation for the time before they start.
        start = jnp.exp(-depth)[None]
        refined, crude = _early(unit, start)[0], _early(unit, start, is_refined=False)[0]
        early = jnp.exp(-depth / self.alpha) * jnp.abs(refined - crude)[None] / 8
        error = 3 * jnp.abs(change) + _LEAST_ERROR * jnp.abs(fine) + early
        lengths = jnp.stack([t, t / scale])[:, None]
        return Integrals(*(lengths * (fine + change))), Integrals(*(lengths * error))


def _early(equation: FractionalRiccati, s: Array, is_refined: bool = True) -> Array:
    """h at early times, as a rational function of s = t^alpha that tends to h's own limit.

    It matches the first term of h's series in s, and if `is_refined` the second too.
    """
    c, b, sigma, alpha = equation
    s, first, second = s[:, None], jnp.exp(-gammaln(1 + alpha)), jnp.exp(-gammaln(1 + 2 * alpha))
    square = b * b - 2 * sigma**2 * c
    speed = first * (b + jnp.sqrt(jnp.where(square == 0, 1e-30, square))) / 2
    s = s * (1 + s * (speed - b * second / first)[None]) if is_refined else s
    return first * c[None] * s / (1 + speed[None] * s)


def _weights(alpha: Array, spacing: Array, count: int) -> Array:
    """Lubich's weights for the derivative and for the two integrals, from the newest value back."""
    size = 4 * count
    delay = np.exp(-2j * math.pi * np.arange(size // 2 + 1) / size)
    differences = sum((1 - delay) ** j / j for j in range(1, _ORDER + 1))
    p = alpha * differences / spacing
    ratio = jnp.exp(log_gamma_ratio(p + 2 - alpha, 1 - alpha))
    return jnp.fft.irfft(jnp.stack([(p + 1 - alpha) * ratio, 1 / (p + 1), ratio]), size)[:, :count]


def _solve(equation: FractionalRiccati, depth: Array, steps: int) -> Array:
    """The two integrals to t = 1. Each row of values holds the real parts and then the imaginary."""
    # The grid also has `before` points ahead of its first step, whose values are from `_early`.
    before, spacing = steps // 2, depth / steps
    count, square = before + steps, equation.sigma**2
    levels = jnp.exp(spacing * np.arange(1.0 - count, 1.0))
    weights = _weights(equation.alpha, spacing, count)
    c, b = (Pair(jnp.real(x), jnp.imag(x)) for x in equation[:2])

    def convolution(rows: np.ndarray, columns: int) -> Array:
        """The matrix that gives, at these points, what all earlier ones add to the derivative."""
        lag = rows[:, None] - np.arange(columns)
        return jnp.where(lag > 0, weights[0][lag.clip(0)], 0.0)

    recent = convolution(np.arange(_BLOCK), _BLOCK)

    def block(values: Array, inputs: tuple[Any, ...]) -> tuple[Array, None]:
        first, older, levels = inputs

        def step(new: Array, inputs: tuple[Any, ...]) -> tuple[Array, None]:
            i, s, row, past = inputs
            real, imag = jnp.split(past + (row[:, None] * new).sum(0), 2)
            constant = Pair(s * c.real - real, s * c.imag - imag)
            linear = Pair(weights[0, 0] + s * b.real, s * b.imag)
            h = _stable_root(square * s / 2, linear, constant)
            return lax.dynamic_update_index_in_dim(new, jnp.concatenate(h), i, 0), None

        each = np.arange(_BLOCK), levels, recent, dot(older, values)
        new = lax.scan(step, jnp.zeros_like(values[:_BLOCK]), each)[0]
        return lax.dynamic_update_slice_in_dim(values, new, first, 0), None

    early = _early(equation, levels[:before])
    values = jnp.pad(jnp.concatenate([early.real, early.imag], 1), ((0, steps), (0, 0)))
    rows = np.arange(before, count)
    older = convolution(rows, count).reshape(-1, _BLOCK, count)
    blocks = rows[::_BLOCK], older, levels[before:].reshape(-1, _BLOCK)
    values, _ = lax.scan(block, values, blocks)
    return lax.complex(*jnp.split(dot(weights[1:, ::-1], values), 2, axis=1))


def _stable_root(a: Array, linear: Pair, constant: Pair) -> Pair:
    """The root of a h^2 - linear h + constant that attracts the solution."""
    square = pairs.multiply(linear, linear)
    root = pairs.sqrt(Pair(*(x - 4 * a * y for x, y in zip(square, constant, strict=True))))
    real, imag = linear.real + root.real, linear.imag + root.imag
    # Where the constant is zero the solution stays at zero, even if that repels.
    size = real * real + imag * imag
    size = jnp.where(size > 0, size, 1.0) / 2
    return Pair(*(x / size for x in pairs.multiply(constant, Pair(real, -imag))))
