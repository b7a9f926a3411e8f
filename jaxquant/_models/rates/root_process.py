"""The mean and variance of sqrt(x) for a square-root process x, on which the hybrids rest."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.special.elementary import decay_integral, expm1_ratio, fast_log, polynomial
from ..processes.cir import CIR

# The trapezoid rule for int f(s) s^(-3/2) ds/(2 sqrt pi), in a stretched log s.
_GRID = np.arange(-8.0, 13.0, 0.375)
_NODES = np.exp(1 + 4 * np.sinh(_GRID / 4))
_WEIGHTS = 0.375 * np.cosh(_GRID / 4) / np.sqrt(4 * math.pi * _NODES)


class RootMoments(NamedTuple):
    """m = E[sqrt x], its rate of change mu, and the rate of change of Var[sqrt x].

    That last is psi^2 = sigma^2 exp(-kappa t) `spreading`.
    """

    m: Array
    mu: Array
    spreading: Array


def root_moments(process: CIR, x0: Array, t: Array) -> RootMoments:
    """The moments at time `t`, from sqrt(x) = int (1 - exp(-s x)) s^(-3/2) ds/(2 sqrt pi).

    Only the gap between E[exp(-s x)] and exp(-s E[x]) is integrated. It has the factor sigma^2,
    which is taken out, so nothing cancels as sigma or t goes to 0.
    """
    kappa, theta, sigma, x0, t = (x[..., None] for x in jnp.broadcast_arrays(*process, x0, t))
    nodes, weights = (x.reshape((1,) * (t.ndim - 1) + (-1,)) for x in (_NODES, _WEIGHTS))
    E, e = decay_integral(kappa, t), jnp.exp(-kappa * t)
    mean = kappa * theta * E + x0 * e
    s, root = nodes / mean, jnp.sqrt(mean)
    z = sigma**2 / 2 * E * s
    small = z < 0.01
    safe = jnp.where(small, 1.0, z)
    series = polynomial([(-1) ** n / (n + 2) for n in range(7)], jnp.where(small, z, 0.0))
    log_ratio = jnp.where(small, 1 - z * series, fast_log(1 + safe) / safe)
    remainder = jnp.where(small, series, (1 - log_ratio) / safe)
    w = s / (1 + z)
    laplace = jnp.exp(-kappa * theta * E * s * log_ratio - x0 * e * w)
    log_gap = E * s / 2 * (kappa * theta * E * s * remainder + x0 * e * w)
    gap = laplace * log_gap * expm1_ratio(-(sigma**2) * log_gap)
    fall = kappa * (x0 - theta)
    gap_rate = w * (fall * (gap - np.exp(-nodes) * E * s / 2) + laplace * x0 * e * w / 2)
    deficit, rate = (root * (x * weights).sum(-1, keepdims=True) for x in (gap, gap_rate))
    m = root - sigma**2 * deficit
    mu = -e * (fall / (2 * root) + sigma**2 * rate)
    return RootMoments(m[..., 0], mu[..., 0], (2 * m * rate - deficit * fall / root)[..., 0])


def peak_time(process: CIR, x0: Array, horizon: Array) -> Array:
    """When Var[sqrt x] stops rising, or `horizon` if it has not by then. It needs x0 > theta."""
    # Bisection finds the value, without derivatives. The Newton steps after it attach those.
    still, start, end = lax.stop_gradient((process, x0, horizon))

    def halve(i: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = bracket
        t = jnp.where(i == 0, high, (low + high) / 2)
        value = root_moments(still, start, t).spreading
        new = (t, high, value, at_high), (low, t, at_low, value)
        return jax.tree.map(lambda a, b: jnp.where(value >= 0, a, b), *new)

    zero = jnp.zeros_like(start)
    halvings = jnp.finfo(zero.dtype).nmant // 2
    low, high, at_low, at_high = lax.fori_loop(0, halvings, halve, (zero, zero + end, zero, zero))
    found = (at_high < 0) & (start > still.theta)
    step = jnp.where(found, (high - low) / jnp.where(found, at_low - at_high, 1.0), 0.0)
    # Each Newton step at this fixed slope makes one more order of derivative right.
    peak = lax.fori_loop(0, 3, lambda _, t: t + step * root_moments(process, x0, t).spreading, low)
    return jnp.where(found & (peak < horizon), peak, horizon)
