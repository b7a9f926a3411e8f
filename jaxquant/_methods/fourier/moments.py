"""Which moments of the price are finite, judged from the characteristic function alone."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.precision import is_float64

_PROBES = 512
_ORDER = 8
_DIFFERENCE = np.array([(-1.0) ** j * math.comb(_ORDER, j) for j in range(_ORDER + 1)])


def probe_moments(log_mgf: Callable[[Array], Array], reach: Array) -> tuple[Array, Array]:
    """Powers p from 1/2 to 1/2 + `reach`, and log E[exp(p x)], or infinity if it may not exist.

    A closed form continues analytically past an explosion, so a finite value proves nothing. But a
    true moment is real and finite, and its differences in p of any even order are positive. The
    second shows convexity, and the eighth also shows a pole too weak to bend the curve.
    """
    index = np.arange(_PROBES)
    # The irrational offset keeps clear of removable singularities at round powers.
    p = 0.5 + reach * jnp.asarray((index + math.sqrt(0.5)) / _PROBES)
    K = log_mgf(p + 0j)
    noise = (1e-9 if is_float64() else 1e-3) * (1 + jnp.abs(K.real))
    windows = jnp.stack([K.real[j : _PROBES - _ORDER + j] for j in range(_ORDER + 1)])
    eighth = jnp.asarray(_DIFFERENCE) @ jnp.exp(windows - windows.max(0))
    second = windows[-1] - 2 * windows[-2] + windows[-3]
    convex = jnp.pad(jnp.minimum(eighth, second) >= -noise[_ORDER:], (_ORDER, 0), "edge")
    sound = convex & jnp.isfinite(K.real) & (jnp.abs(K.imag) <= noise)
    first_bad = jnp.where(sound, _PROBES, index).min()
    # The differences alternate in sign across a pole, so they may show it one probe late.
    log_moment = jnp.where(index < first_bad - 2, K.real, jnp.inf)
    # The moments of order 0 and 1 are always 1.
    return p.at[0].set(jnp.where(reach > 0, 1.0, 0.0)), log_moment.at[0].set(0.0)
