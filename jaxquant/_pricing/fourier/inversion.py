"""Lewis's integral and all its derivatives, each to a checked accuracy.

    I(k) = (1/pi) int_0^inf Re[exp(-i u k) phi(u - i/2)]/(u^2 + 1/4) du
         = exp(-k/2) E[min(exp x, exp k)]

A derivative of I is the same integral over a derivative of the integrand. So the derivative rule
stacks those onto the integrand, and the quadrature refines its grid until they have converged too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import filon, trapezoid
from ..._numerics.derivatives import flat, jacobian_at_zero, perturbed, select, shifted
from ..._numerics.grouping import map_groups
from ..._numerics.precision import attainable

_PROBE_RATIO = 2.2
_PROBES = _PROBE_RATIO ** np.arange(16)
# The integral stops where |phi| is exp(-21), or 8e-10. That is also gamma's relative error.
_DECAY = 21.0


class _Level(NamedTuple):
    """One round of differentiation: in which leaves of (law, times), and whether in k."""

    leaves: tuple[bool, ...]
    size: int
    in_strike: bool


class _Plan(NamedTuple):
    tolerance: float
    thorough: bool
    levels: tuple[_Level, ...] = ()


def _stack(levels: tuple[_Level, ...], inputs: Any, u: Array) -> tuple[Array, Array]:
    """phi(u - i/2) and its derivatives as the rows of one array, and its phase."""
    if not levels:
        law, times = inputs
        log_phi = law.log_cf(u - 0.5j, *times)
        return jnp.exp(log_phi)[None], log_phi.imag
    level = levels[-1]

    def inner(shift: Array) -> tuple[Array, Array]:
        return _stack(levels[:-1], shifted(inputs, level.leaves, shift), u)

    if level.size:
        (rows, phase), (slopes, _) = jacobian_at_zero(inner, level.size)
        parts = [rows, slopes.reshape(-1, u.size)]
    else:
        rows, phase = _stack(levels[:-1], inputs, u)
        parts = [rows]
    return jnp.concatenate(parts + [-1j * u[None] * rows] * level.in_strike), phase


def _poles(levels: tuple[_Level, ...]) -> np.ndarray:
    """The rows of `_stack` at u = -i/2 and i/2, where phi is 1 whatever the parameters."""
    poles = np.ones((2, 1))
    for level in levels:
        by_strike = [poles * [[-0.5], [0.5]]] * level.in_strike
        poles = np.hstack([poles, *[0 * poles] * level.size, *by_strike])
    return poles


def find_cutoff(envelope: Callable[[Array], Array]) -> Array:
    """The frequency past which exp(envelope) is negligible, or infinity if no probe finds one."""
    probes = jnp.asarray(_PROBES)
    log_decay = jnp.log(jnp.clip(-envelope(probes), 1e-30, 1e30))
    target = math.log(_DECAY)
    alive = jnp.where(log_decay >= target, 0, jnp.arange(probes.size))
    last = alive.max()
    before, after = log_decay[last], log_decay[jnp.minimum(last + 1, probes.size - 1)]
    fraction = jnp.clip((target - before) / jnp.maximum(after - before, 1e-3), 0.0, 1.0)
    return jnp.where(after >= target, probes[last] * _PROBE_RATIO**fraction, jnp.inf)


def _one_expiry(plan: _Plan, law: Any, times: tuple[Array, ...], k: Array) -> tuple[Array, Array]:
    stack = jax.jit(functools.partial(_stack, plan.levels))
    poles = _poles(plan.levels)
    cutoff = find_cutoff(lambda u: law.log_cf_envelope(u - 0.5j, *times))
    # A price is exp(k/2) I, so high strikes need more digits.
    tolerance = attainable(plan.tolerance) * jnp.exp(-jnp.clip(k.max(), 0.0, 16.0) / 2)
    result = trapezoid.integrate(lambda u: stack((law, times), u)[0], poles, k, cutoff, tolerance)
    if plan.thorough:
        hard = ~result.within(tolerance).all()
        reach = jnp.where(jnp.isfinite(cutoff), cutoff, _PROBES[-1])
        panels = filon.integrate(lambda u: stack((law, times), u), poles.shape[1], k, reach, hard)
        result = jax.tree.map(lambda a, b: jnp.where(hard, a, b), panels, result)
    # A derivative has no error of its own to show the caller, so a doubtful one becomes NaN.
    is_derivative = jnp.arange(poles.shape[1]) > 0
    trusted = result.within(100 * attainable(1e-7)) | ~is_derivative
    value = jnp.where(trusted[:, None], result.value, jnp.nan)
    return value, jnp.broadcast_to(result.error[:, None], value.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrals(plan: _Plan, law: Any, times: tuple[Array, ...], k: Array) -> tuple[Array, Array]:
    return map_groups(functools.partial(_one_expiry, plan, law), times, k)


def _integrals_jvp(plan: _Plan, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    k = primals[2]
    in_law, in_times = perturbed(tangents[0]), perturbed(tangents[1])
    in_strike = perturbed(tangents[2])[0]
    shared = flat(select(tangents[0], in_law))
    own = select(tangents[1], in_times) + [tangents[2]] * in_strike
    level = _Level(in_law + in_times, shared.size + sum(in_times), in_strike)
    value, error = (
        x.reshape(1 + level.size + in_strike, -1, k.size)
        for x in _integrals(plan._replace(levels=(*plan.levels, level)), *primals)
    )
    tangent = jnp.tensordot(shared, value[1 : 1 + shared.size], 1)
    for row, d in enumerate(own, 1 + shared.size):
        tangent = tangent + value[row] * jnp.broadcast_to(d, k.shape)[None]
    return (value[0], error[0]), (tangent, jnp.zeros_like(error[0]))


_integrals.defjvp(_integrals_jvp, symbolic_zeros=True)


def lewis_integral(
    law: Any, times: tuple[Array, ...], k: Array, order: int, tolerance: float, thorough: bool
) -> tuple[Array, Array]:
    """I(k) and its first `order` derivatives in k along the first axis, and their errors.

    `law` is a pytree with the methods `log_cf(u, *times)` and `log_cf_envelope(u, *times)`. `k` is
    a vector, and each time is a scalar or a vector like it. Unless `thorough`, only the fast rule
    is tried.
    """
    fixed = (False,) * len(jax.tree.leaves((law, times)))
    plan = _Plan(tolerance, thorough, (_Level(fixed, 0, True),) * order)
    rows = np.array([2**n - 1 for n in range(order + 1)])
    value, error = _integrals(plan, law, times, k)
    return (value[rows], error[rows]) if order > 1 else (value, error)
