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

NODES = 64
_MOST_PASSES = 32
# Pass m shifts the nodes by this fraction of a step, so that 2^j passes make an even grid.
_OFFSETS = np.array([int(f"{m:05b}"[::-1], 2) / 32 for m in range(_MOST_PASSES)])
_DOUBLINGS = np.array([(m + 1) & m == 0 for m in range(_MOST_PASSES)])


class Integral(NamedTuple):
    """Values of shape (functions, k), and for each function an error and the size of its integral."""

    value: Array
    error: Array
    size: Array

    def within(self, tolerance: Array | float) -> Array:
        return self.error <= tolerance * jnp.maximum(self.size, 1.0)


def _fourier_sum(terms: Array, first: Array, angle: Array) -> Array:
    """The real part of sum_j terms[:, j] exp(-i (first + j angle)), by Clenshaw's recurrence."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    parts = jnp.stack([terms.real, terms.imag])[..., None]

    def recur(later: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        return (term + 2 * cos * later[0] - later[1], later[0]), None

    zero = jnp.zeros((2, len(terms), angle.size))
    (b0, b1), _ = lax.scan(recur, (zero, zero), jnp.moveaxis(parts, 2, 0), reverse=True, unroll=8)
    real = b0[0] - cos * b1[0] + sin * b1[1]
    imag = b0[1] - cos * b1[1] - sin * b1[0]
    return jnp.cos(first) * real + jnp.sin(first) * imag


def integrate(
    f: Callable[[Array], Array], poles: np.ndarray, k: Array, cutoff: Array, tolerance: Array
) -> Integral:
    """Integrate a stack of functions up to `cutoff`, halving the step until all have converged.

    `f` maps nodes to an array of shape (functions, nodes), and `poles` holds their real values at
    -i/2 and i/2. An infinite cutoff returns an infinite error at no cost.
    """
    right, left = jnp.asarray(poles[0])[:, None], jnp.asarray(poles[1])[:, None]
    feasible = jnp.isfinite(cutoff)
    step = jnp.where(feasible, cutoff, 1.0) / NODES
    index = jnp.arange(float(NODES))

    def aliases(k: Array | float, period: Array) -> Array:
        tails = right * jnp.exp(-(period + k) / 2) + left * jnp.exp(-(period - k) / 2)
        return tails / -jnp.expm1(-period / 2)

    def unfinished(carry: tuple[Array, Array, Array, Integral, Array]) -> Array:
        passes, _, _, result, truncation = carry
        # More nodes cannot mend a cutoff that came too early, or a NaN.
        hopeless = ~result._replace(error=truncation).within(tolerance).all()
        done = result.within(tolerance).all() | hopeless | (passes == _MOST_PASSES)
        return feasible & ~done

    def add_pass(carry: tuple[Array, Array, Array, Integral, Array]) -> tuple:
        passes, total, coarse, result, _ = carry
        offset = jnp.asarray(_OFFSETS)[passes]
        u = (index + offset) * step
        values = f(u)
        terms = values * (jnp.where(u == 0, 0.5, 1.0) * step / math.pi / (u * u + 0.25))
        total = total + terms.real.sum(1)
        coarse = jnp.where(passes == 0, 2 * terms.real[:, ::2].sum(1), coarse)
        complete = jnp.asarray(_DOUBLINGS)[passes]
        passes = passes + 1

        period = 2 * math.pi * passes / step
        fine = total / passes
        gap = fine - coarse + (aliases(0.0, period / 2) - aliases(0.0, period))[:, 0]
        truncation = jnp.abs(terms[:, -1]) * NODES
        result = Integral(
            result.value + _fourier_sum(terms, offset * step * k, step * k),
            jnp.where(complete, jnp.abs(gap) + truncation, jnp.inf),
            (jnp.abs(terms.real) + jnp.abs(terms.imag)).sum(1),
        )
        return passes, total, jnp.where(complete, fine, coarse), result, truncation

    zero = jnp.zeros(len(right))
    start = Integral(jnp.zeros((len(right), k.size)), zero + jnp.inf, zero)
    passes, _, _, result, _ = lax.while_loop(
        unfinished, add_pass, (jnp.zeros((), int), zero, zero, start, zero)
    )
    period = 2 * math.pi * passes / step
    near = jnp.abs(k) < period / 2
    inside = result.value / passes - aliases(jnp.where(near, k, 0.0), period)
    outside = jnp.where(k > 0, right, left) * jnp.exp(-jnp.abs(k) / 2)
    return result._replace(value=jnp.where(near, inside, outside))
