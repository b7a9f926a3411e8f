"""Lewis's integral for an approximate transform, whose modulus may turn and grow with frequency.

The integral stops at the first minimum u* of |phi|. A true transform would go on falling, so what
is left out is at most |phi(u*)|/(pi u*).
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.quadrature.trapezoid import Integral

_LADDER = (np.arange(1, 49) / 48) ** 1.5
_MOST_WIDENINGS = 4
# The error of the transform itself, which may come from an ODE.
TRANSFORM_ERROR = 5e-10
# With more than this left out, the approximation has no price to speak of.
_LARGEST_TAIL = 1e-4


def find_turn(
    log_modulus: Callable[[Array], Array], guess: Array, decay: float
) -> tuple[Array, Array]:
    """Where |phi| first stops falling or reaches exp(-decay), and the bound on what lies beyond.

    `log_modulus` maps a row of frequencies for each expiry. It is tried only a little way past
    `guess` at first, since high frequencies may be costly.
    """

    def search(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, reach, *_ = carry
        u = reach[:, None] * _LADDER[None]
        log = log_modulus(u)
        stops = (log[:, :-1] < -decay) | ~(log[:, 1:] < log[:, :-1])
        found = stops.any(1)
        at = jnp.where(found, stops.argmax(1), _LADDER.size - 1)[:, None]
        cutoff, log = (jnp.take_along_axis(x, at, 1)[:, 0] for x in (u, log))
        tail = jnp.exp(log) / (math.pi * cutoff)
        return count + 1, jnp.where(found, reach, 2 * reach), found.all(), cutoff, tail

    first = jnp.zeros((), int), 1.2 * guess, jnp.asarray(False), guess, guess
    *_, cutoff, tail = lax.while_loop(lambda c: ~c[2] & (c[0] < _MOST_WIDENINGS), search, first)
    return cutoff, tail


def with_tail(result: Integral, tail: Array) -> Integral:
    """The result with the whole tail in its error, or NaN if that is too large.

    The trapezoid rule expects the integrand to go on decaying, and so counts only an eighth of it.
    """
    error = result.error * jnp.where(tail > TRANSFORM_ERROR, 8.0, 1.0)[:, None]
    value = jnp.where((tail < _LARGEST_TAIL)[:, None, None], result.value, jnp.nan)
    return Integral(value, error + TRANSFORM_ERROR, result.size)
