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

from .precision import attainable
from .special import dot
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


def spherical_bessel(x: Array) -> Array:
    """j_n(x) for n below the order of the rule, along a new first axis."""
    size = jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).tiny ** 0.25)
    j0 = jnp.sin(size) / size
    x_j1 = j0 - jnp.cos(size)
    n = jnp.arange(float(_ORDER))

    # The recurrence is stable upwards while n < x, and downwards (Miller) otherwise.
    def up(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], (2 * n + 3) / large * pair[1] - pair[0]), pair[0]

    def down(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        lower = pair[0] - small**2 / ((2 * n + 3) * (2 * n + 5)) * pair[1]
        return (lower, pair[0]), lower

    large, small = jnp.maximum(size, _ORDER), jnp.minimum(size, _ORDER)
    rising = lax.scan(up, (j0, x_j1 / large), n)[1]
    # `scaled` is j_n (2n + 1)!!/x^n up to a factor, which j_0 and j_1 settle between them.
    ones = jnp.ones_like(size)
    scaled = lax.scan(down, (ones, ones), jnp.arange(_ORDER + 26.0), reverse=True)[1][:_ORDER]
    first, second = scaled[0], scaled[1] * small**2 / 3
    factor = (j0 * first + x_j1 * second) / (first**2 + second**2)

    def power(last: Array, n: Array) -> tuple[Array, Array]:
        return last * small / (2 * n + 3), last

    values = jnp.where(size[None] < _ORDER, scaled * lax.scan(power, factor, n)[1], rising)
    return jnp.where((x < 0)[None] & (n % 2 == 1)[:, None], -values, values)


class _March(NamedTuple):
    start: Array
    width: Array
    attempts: Array
    done: Array
    result: Integral


def integrate(
    f: Callable[[Array], tuple[Array, Array]], count: int, k: Array, cutoff: Array, wanted: Array
) -> Integral:
    """Integrate a stack of `count` functions, past `cutoff` until they are negligible.

    `f` returns the stack, and a phase that they share. If not `wanted`, nothing is computed.
    """
    accuracy = attainable(1e-11)
    rotation = jnp.asarray(2 * 1j ** np.arange(_ORDER))[None]

    def add_panel(march: _March) -> _March:
        half = march.width / 2
        middle = march.start + half
        offsets = half * jnp.asarray(_NODES)
        u = middle + offsets
        values, phase = f(u)
        slope = (phase[-1] - phase[0]) / (offsets[-1] - offsets[0])
        slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
        window = jnp.exp(-((u / _HORIZON) ** 4))
        weight = jnp.exp(-1j * slope * offsets) * (window / math.pi / (u * u + 0.25) + 0j)
        integrand = values * weight[None]
        series = dot(integrand, jnp.asarray(_TO_LEGENDRE + 0j))
        misfit = march.width * jnp.abs(series[:, -2:]).sum(1) / 4
        height = jnp.abs(integrand).max(1)

        size = march.result.size + march.width * jnp.abs(series[:, 0])
        scale = jnp.maximum(size, 1.0)
        strict = jnp.where(march.attempts < _PATIENCE, jnp.maximum(middle / 10, 1.0), 1.0)
        noise = 20 * jnp.finfo(u.dtype).eps * (1 + jnp.abs(phase).max()) * march.width * height
        accept = ~(misfit > accuracy * scale / strict + noise).any()

        moments = dot(series * rotation, spherical_bessel((slope - k) * half) + 0j)
        panel = half * (moments * jnp.exp(-1j * (k * middle))[None]).real
        end = march.start + march.width
        tail = jnp.abs(integrand[:, -1]) * end
        negligible = ((tail * strict <= accuracy * scale).all() & (end >= cutoff)) | (
            end > 3 * _HORIZON
        )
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
            march.attempts + 1,
            done,
            result,
        )

    nothing = Integral(jnp.zeros((count, k.size)), jnp.zeros(count), jnp.zeros(count))
    first = _March(jnp.zeros(()), jnp.full((), 0.5, float), jnp.zeros((), int), ~wanted, nothing)
    return lax.while_loop(lambda march: ~march.done, add_panel, first).result
