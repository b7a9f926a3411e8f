"""The integral of `trapezoid`, for an f that decays slowly or not at all.

On each panel, f is stripped of its mean phase and fitted by Legendre polynomials, whose products
with exp(-i u k) are integrated exactly. So a panel may hold any number of oscillations. Panels
double in width while the fit holds, and halve where it fails.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.precision import attainable
from ..special.elementary import dot
from ..special.pairs import Pair, multiply, sin_cos
from .trapezoid import Integral

_ORDER = 20
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_TO_LEGENDRE = (
    np.polynomial.legendre.legvander(_NODES, _ORDER - 1)
    * _WEIGHTS[:, None]
    * (np.arange(_ORDER) + 0.5)
)
# Even if f never decays, the integral past here is below 1e-10. A smooth window ends it there,
# since a sharp end would ring in the second derivative in k.
_HORIZON = 2.0**33
# Panels are first fitted well enough for that second derivative, and past this many attempts only
# well enough for the integral itself.
_PATIENCE = 400
_MOST_ATTEMPTS = 6000
# A misfit below this part of the height, which halving a narrow panel does not cut, is rounding in f.
_NOISIEST = 1e-5


def _moment_tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tables for the integral of P_n(t) exp(i x t) over [-1, 1].

    For small x it is a Gauss rule. For large x, integration by parts ends after n + 1 terms.
    """
    nodes, weights = np.polynomial.legendre.leggauss(48)
    gauss = np.polynomial.legendre.legvander(nodes, _ORDER - 1).T * weights

    def derivative_at_one(n: int, m: int) -> float:
        return math.comb(n + m, 2 * m) * math.factorial(2 * m) / (2**m * math.factorial(m))

    at_one = [[derivative_at_one(n, m) for m in range(_ORDER)] for n in range(_ORDER)]
    return nodes, gauss, np.array(at_one)


_FINE_NODES, _GAUSS, _DERIVATIVES_AT_ONE = _moment_tables()


def legendre_fourier(x: Array) -> Array:
    """2 j_n(x) for each n of the rule along a first axis: the integral above, over i^n."""
    n = np.arange(_ORDER)
    near = jnp.abs(x) < 36
    sin, cos = sin_cos(jnp.asarray(_FINE_NODES)[:, None] * jnp.where(near, x, 0.0)[None])
    # P_n is even or odd, so it picks the cosine or the sine out of their sum.
    small = dot(jnp.asarray(_GAUSS * (-1.0) ** (n // 2)[:, None]), sin + cos)
    far = jnp.where(near, 36.0, jnp.abs(x))
    powers = jnp.exp(jnp.asarray(-1.0 - n)[:, None] * jnp.log(far)[None])
    turn = 2 * _DERIVATIVES_AT_ONE * 1j ** (n[None] - n[:, None] - 1)
    sin, cos = sin_cos(far[None])
    large = dot(jnp.asarray(turn.real), powers) * cos - dot(jnp.asarray(turn.imag), powers) * sin
    odd = jnp.asarray(n % 2 == 1)[:, None]
    return jnp.where(near[None], small, jnp.where(odd & (x < 0)[None], -large, large))


def _modulus(z: Pair) -> Array:
    """A cheap bound on |z|."""
    return jnp.abs(z.real) + jnp.abs(z.imag)


class _March(NamedTuple):
    """The next panel to try, and the integral up to its start.

    For each function, `noise` is its relative rounding, and `rejected` its relative misfit on the
    last panel if that was refused.
    """

    start: Array
    width: Array
    noise: Array
    rejected: Array
    attempts: Array
    done: Array
    result: Integral


def integrate(
    f: Callable[[Array], tuple[Pair, Array]], count: int, k: Array, cutoff: Array, wanted: Array
) -> Integral:
    """Integrate a stack of `count` functions, past `cutoff` until they are negligible.

    `f` returns the stack, and a phase that they share. If not `wanted`, nothing is computed.
    """
    accuracy = attainable(1e-11)
    # The columns carry the factor i^n of each moment.
    rotated = _TO_LEGENDRE * 1j ** np.arange(_ORDER)
    to_series = np.block([[rotated.real, rotated.imag], [-rotated.imag, rotated.real]])

    def add_panel(march: _March) -> _March:
        half = march.width / 2
        middle = march.start + half
        offsets = half * jnp.asarray(_NODES)
        u = middle + offsets
        values, phase = f(u)
        # Fit the integrand, less the mean slope of its phase.
        slope = (phase[-1] - phase[0]) / (offsets[-1] - offsets[0])
        slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
        window = jnp.exp(-jnp.minimum((u / _HORIZON) ** 4, 40.0))
        sin, cos = sin_cos(slope * offsets)
        divisor = math.pi * (u * u + 0.25) / window
        integrand = Pair(
            *(x / divisor[None] for x in multiply(values, Pair(cos[None], -sin[None])))
        )
        series = dot(jnp.concatenate(integrand, 1), jnp.asarray(to_series)).reshape(count, 2, -1)
        terms = jnp.abs(series).sum(1)
        misfit = march.width * (terms[:, -1] + terms[:, -2]) / 4
        height = _modulus(integrand).max(1)

        # Accept the fit if its misfit is small, or is only rounding.
        size = march.result.size + march.width * terms[:, 0]
        scale = jnp.maximum(size, 1.0)
        strict = jnp.where(march.attempts < _PATIENCE, jnp.maximum(middle / 10, 1.0), 1.0)
        # A derivative may be far smaller than the terms that cancel in it.
        bulk = march.width * jnp.maximum(height, height[0])
        relative = misfit / bulk
        stalled = (
            (4 * relative > march.rejected) & (relative < _NOISIEST) & (half < (1 + middle) / 40)
        )
        # A heavy tail makes f singular at 0, where halving cuts the misfit as slowly as for noise.
        stalled &= march.start > 0
        learned = jnp.where(stalled, jnp.maximum(8 * relative, march.noise), march.noise)
        rounding = 20 * jnp.finfo(u.dtype).eps * (1 + jnp.abs(phase).max())
        noise = rounding * march.width * height + learned * bulk
        accept = ~(misfit > accuracy * scale / strict + noise).any()

        # Integrate it at each k, and choose the next panel.
        moments = dot(series, legendre_fourier((slope - k) * half))
        sin, cos = sin_cos(k[None] * middle)
        panel = half * (moments[:, 0] * cos + moments[:, 1] * sin)
        end = march.start + march.width
        tail = _modulus(integrand)[:, -1] * end
        has_decayed = (tail * strict <= accuracy * scale).all() & (end >= cutoff)
        negligible = has_decayed | (end > 3 * _HORIZON)
        exhausted = march.attempts >= _MOST_ATTEMPTS
        done = (accept & negligible) | exhausted | jnp.isnan(misfit[0])
        error = march.result.error + misfit + jnp.where(done, tail, 0.0)
        # With no attempts left, the rest of the integral is known only to be below this.
        error = error + jnp.where(exhausted, height * end + 1 / end, 0.0)
        old, new = march.result, Integral(march.result.value + panel, error, size)
        result = Integral(*(jnp.where(accept | done, b, a) for a, b in zip(old, new, strict=True)))
        easy = (misfit <= 1e-2 * accuracy * scale / strict + noise).all()
        grown = jnp.minimum(jnp.where(easy, 2.0, 1.2) * march.width, end)
        return _March(
            jnp.where(accept, end, march.start),
            jnp.where(accept, grown, half),
            learned,
            jnp.where(accept, jnp.inf, relative),
            march.attempts + 1,
            done,
            result,
        )

    nothing = Integral(jnp.zeros((count, k.size)), jnp.zeros(count), jnp.zeros(count))
    start, width, unseen = jnp.zeros(()), jnp.full((), 0.5, float), jnp.full(count, jnp.inf, float)
    first = _March(start, width, nothing.error, unseen, jnp.zeros((), int), ~wanted, nothing)
    return lax.while_loop(lambda march: ~march.done, add_panel, first).result
