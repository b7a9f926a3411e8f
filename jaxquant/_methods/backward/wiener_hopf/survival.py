"""Expectations over the paths of a Lévy process that never reach a level.

Let y be the log-return, with its sign turned so that the level h lies above, and weight each path
by sqrt(S/S0). The transform of y in space and time is then R(u) = 1/(q - psi(u)), on the one line
where every model has an exponent. It splits as R+ R-, the transforms of the maximum and of the fall
from it. For a payoff g with transform G, the paths that survive are worth

    E[g(y); y < h] + int int exp(i (v - u) h) G(v) R+(u) (R-(v) - R-(u))/(i (v - u)) du dv/(2 pi)^2.

The quotient is smooth, so u and v can share the line. See Boyarchenko and Levendorskii (2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.modes import differentiable
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._numerics.quadrature.factorisation import Line, cauchy_integral, euler_weights

_NODES = 1280
_TERMS = 56


class Survival(NamedTuple):
    """Undiscounted means over the surviving paths, for a spot of 1.

    `cash` is that of 1, `asset` of S and `capped` of min(S, K). Where the strike is on the spot's
    side of the barrier, `capped` leaves out the mean of min(S, K) over all paths. `tail` is the
    size of the last terms in the inversion of `cash` and `asset`.
    """

    cash: Array
    asset: Array
    capped: Array
    tail: Array


def survival(
    model: AbstractModel, carry: Array, t: Array, side: float, h: Array, k: Array
) -> Survival:
    """Three results along a new first axis: the best, and two coarser ones to judge it by.

    `h` > 0 and `k` are vectors of log-barriers and log-strikes times `side`, and `t` is one time.
    """
    # This damping balances the inversion's bias against its rounding error.
    damping = -float(np.log(jnp.finfo(h.dtype).eps)) * np.array([0.58, 0.55, 0.56])
    steps = np.array([0.038, 0.042, 0.040])
    weights = np.stack([euler_weights(n, m, _TERMS) for n, m in ((19, 36), (14, 30), (16, 33))])

    @jax.checkpoint
    def run(rule: tuple[Array, Array, Array]) -> Survival:
        return _survival(model, carry, t, side, h, k, *rule)

    return lax.map(run, (jnp.asarray(steps), jnp.asarray(damping), jnp.asarray(weights)))


def _exponent(arguments: tuple[AbstractModel, Array]) -> Array:
    model, u = arguments
    value = known(dynamics_of(model).levy).exponent(u - 0.5j)
    return jnp.stack([value.real, value.imag])


def _survival(
    model: AbstractModel,
    carry: Array,
    t: Array,
    side: float,
    h: Array,
    k: Array,
    step: Array,
    damping: Array,
    euler: Array,
) -> Survival:
    outer, inner = Line.of(_NODES, step), Line.of(_NODES + 1, step)
    u, v = outer.nodes, inner.nodes

    # With the forward's growth added, q - psi has a positive real part and its log has no cut.
    growth = lax.stop_gradient(jnp.maximum(carry, 0.0))
    q = growth + (damping / 2 + 1j * jnp.pi * jnp.arange(float(_TERMS))) / t
    inverse = euler * jnp.exp(damping / 2 + growth * t) / t

    both = side * jnp.concatenate([u, v])
    real, imaginary = differentiable(_exponent)((model, both))
    psi = real + 1j * imaginary + carry * (0.5 + 1j * both)
    log_u, log_v = jnp.split(-jnp.log((q[:, None] - psi) * t), [_NODES], axis=1)
    # Each factor is in units of sqrt(t), so that the logs stay small.
    rise = jnp.exp(log_u / 2 + cauchy_integral(log_v, inner, u))
    fall = jnp.exp(log_v / 2 - cauchy_integral(log_u, outer, v))
    whole = t * (inverse @ jnp.exp(log_u))
    above, below = cauchy_integral(log_u, outer, jnp.array([0.5j, -0.5j])).T

    # The payoffs 1 and S are exp(-y/2) and exp(y/2) after weighting, in an order set by the side.
    to_barrier = outer.fourier_weights(-h)
    rate = 0.0 if side > 0 else carry
    # The second row is what the last four terms of the inversion add.
    last = jnp.pad(inverse[1:], (1, 0)) - jnp.pad(inverse[5:], (1, 4))
    rows = jnp.stack([inverse, last])
    shrinking = (rows * jnp.exp(-above) / (q - rate)) @ rise / (0.5 + 1j * u)
    growing = t * (rows * jnp.exp(-below)) @ rise / (0.5 - 1j * u)
    # At the centre of a jump every rule gives the midpoint. Only the modulus of the last terms, in
    # time and in space, shows that they have not died away.
    last_waves = to_barrier - outer._replace(step=1.1 * step).fourier_weights(-h)
    tail, sums = jnp.zeros_like(h), []
    for integrand, scale in ((shrinking, jnp.exp(-h / 2)), (growing, jnp.exp(h / 2))):
        total, last_terms = scale * (integrand @ to_barrier.T)
        ends = lax.stop_gradient(jnp.stack([last_terms, scale * (last_waves @ integrand[0])]))
        tail = jnp.maximum(tail, jnp.abs(ends).sum(0))
        sums.append(total.real)
    shrinking, growing = jnp.exp(rate * t) - sums[0], sums[1]

    # After weighting, min(S, K) is sqrt(K) exp(-|y - k|/2).
    d = h - k
    quotient = (t * (rise.T * inverse) @ fall - whole[:, None]) / (v - u[:, None])
    payoff = inner.fourier_weights(d) / (v * v + 0.25)
    returned = ((to_barrier @ quotient) * payoff).sum(-1).imag
    ended = jnp.where(
        d > 0,
        -jnp.exp(-d / 2) * (to_barrier @ (whole / (0.5 + 1j * u))).real,
        jnp.exp(d / 2) * (to_barrier @ (whole / (0.5 - 1j * u))).real,
    )
    cash, asset = (shrinking, growing) if side > 0 else (growing, shrinking)
    return Survival(cash, asset, jnp.exp(side * k / 2) * (ended + returned), tail)
