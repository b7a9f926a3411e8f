"""The integral I(k) = (1/pi) int_0^inf Re[exp(-i u k) f(u)]/(u^2 + 1/4) du, for an f that decays.

The trapezoid rule with step h returns the sum of I(k + m L) over all m, with L = 2 pi/h. Far out,
I(k) tends to f(-i/2) exp(-k/2) on the right and f(i/2) exp(k/2) on the left. That part of the sum
is known, and is subtracted. What is left of I falls steadily away from k = 0, so its size at
L/2 bounds the error at every k. That size is the gap between the rules with steps h and 2 h.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..special.elementary import dot
from ..special.pairs import Pair, cos, multiply, sin_cos

# Node j is _INNER a + b. A short table of phases sums over b, and Horner's rule over a.
_OUTER, _INNER = 12, 11
_NODES = _OUTER * _INNER
_MOST_PASSES = 16
# Pass m shifts the nodes by this fraction of a step, so that 2^j passes make an even grid.
_OFFSETS = np.array([int(f"{m:04b}"[::-1], 2) / 16 for m in range(_MOST_PASSES)])


class Integral(NamedTuple):
    """Values of shape (..., functions, k), and each function's error and the size of its integral."""

    value: Array
    error: Array
    size: Array

    def within(self, tolerance: Array | float) -> Array:
        return self.error <= tolerance * jnp.maximum(self.size, 1.0)


def _fourier_sums(terms: Pair, angle: Array, offset: Array) -> Array:
    """Re sum_j terms[row, function, j] exp(-i (j + offset) angle[row, k])."""
    rows, count, _ = terms.real.shape
    shape = rows, count, _OUTER, _INNER
    real, imag = (x.reshape(shape) for x in terms)
    # The rows of `matrix` give the real and then the imaginary part of each inner sum.
    matrix = jnp.concatenate(
        [jnp.concatenate([real, imag], 3), jnp.concatenate([imag, -real], 3)], 2
    )

    multiples = jnp.tile(jnp.arange(float(_INNER)) + offset, 2)[None, :, None]
    quarter_turns = np.repeat([0, math.pi / 2], _INNER)[None, :, None]
    table = cos(multiples * angle[:, None] - quarter_turns)
    inner = dot(matrix.reshape(rows, -1, 2 * _INNER), table).reshape(rows, count, 2, _OUTER, -1)
    sine, cosine = sin_cos(_INNER * angle[:, None])
    total = Pair(inner[:, :, 0, -1], inner[:, :, 1, -1])
    for a in reversed(range(_OUTER - 1)):
        turned = multiply(total, Pair(cosine, -sine))
        total = Pair(turned.real + inner[:, :, 0, a], turned.imag + inner[:, :, 1, a])
    return total.real


class _Sums(NamedTuple):
    passes: Array
    done: Array
    coarse: Array
    result: Integral


def integrate(
    f: Callable[[Array], Pair], poles: np.ndarray, k: Array, cutoff: Array, tolerance: Array
) -> Integral:
    """Integrate a stack of functions for each row of `k`, halving the step until all converge.

    `f` maps nodes of shape (rows, n) to values of shape (rows, functions, n), and `poles` holds the
    functions' real values at -i/2 and i/2. A row with an infinite `cutoff` gets an infinite error.
    """
    right, left = (jnp.asarray(side)[None, :, None] for side in poles)
    feasible = jnp.isfinite(cutoff)[:, None]
    step = jnp.where(feasible, cutoff[:, None], 1.0) / _NODES
    # Two more columns give the plain and the alternating sum of the terms.
    angle = jnp.concatenate([step * k, jnp.tile(jnp.array([[0.0, math.pi]]), (len(k), 1))], 1)

    def add_pass(sums: _Sums) -> _Sums:
        offset = jnp.asarray(_OFFSETS)[sums.passes]
        u = (jnp.arange(float(_NODES))[None] + offset) * step
        divisor = jnp.where(u == 0, 2.0, 1.0) * math.pi / step * (u * u + 0.25)
        terms = Pair(*(part / divisor[:, None] for part in f(u)))
        total = sums.result.value + _fourier_sums(terms, angle, offset)
        height = jnp.abs(terms.real) + jnp.abs(terms.imag)

        passes = sums.passes + 1
        complete = (passes & sums.passes) == 0  # A power of two, so the grid is even.
        fine = total[..., -2] / passes
        coarse = jnp.where(passes == 1, fine + total[..., -1], sums.coarse)
        poles_share = (right + left)[..., 0] / (2 * jnp.sinh(math.pi / 2 * passes / step))
        truncation = jnp.where(feasible, height[..., -1] * _NODES / 8, jnp.inf)
        error = jnp.abs(fine - coarse + poles_share) + truncation
        result = Integral(total, error, height.sum(2))
        # More nodes cannot mend a cutoff that came too early, or a NaN.
        hopeless = ~result._replace(error=truncation).within(tolerance).all(1)
        done = (result.within(tolerance).all(1) | hopeless).all() | (passes == _MOST_PASSES)
        return _Sums(passes, complete & done, jnp.where(complete, fine, coarse), result)

    zero = jnp.zeros((len(k), poles.shape[1]))
    nothing = Integral(jnp.zeros((*zero.shape, angle.shape[1])), zero, zero)
    first = _Sums(jnp.zeros((), int), jnp.asarray(False), zero, nothing)
    passes, _, _, result = lax.while_loop(lambda sums: ~sums.done, add_pass, first)

    k, period = k[:, None], 2 * math.pi * passes / step[:, None]
    aliases = right * jnp.exp(-(period + k) / 2) + left * jnp.exp(-(period - k) / 2)
    inside = result.value[..., :-2] / passes + aliases / jnp.expm1(-period / 2)
    outside = jnp.where(k > 0, right, left) * jnp.exp(-jnp.abs(k) / 2)
    return result._replace(value=jnp.where(jnp.abs(k) < period / 2, inside, outside))
