"""Lewis's integral and all its derivatives, each to a checked accuracy.

    I(k) = (1/pi) int_0^inf Re[exp(-i u k) phi(u - i/2)]/(u^2 + 1/4) du
         = exp(-k/2) E[min(exp x, exp k)]

A derivative of I is the same integral over a derivative of the integrand. Those are stacked onto
the integrand, and the quadrature refines its grid until they have converged too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.precision import attainable
from ..._numerics.quadrature import filon, trapezoid
from ..._numerics.quadrature.trapezoid import Integral
from ..._numerics.special.pairs import Pair
from ..._numerics.special.split_complex import in_real_arithmetic
from .growth import TRANSFORM_ERROR, find_turn, with_tail
from .laws import FinalReturn, Law
from .probes import DECAY, PROBES, find_cutoff, probe_solver
from .rules import derivative_limit, invert
from .stack import Transform
from .tabulation import COARSE, FINE, Nodes, Table

# An error at which the quick form's result is not kept.
_UNSETTLED = 1e-8

# From frequencies to the rows of the stack, and the phase of the transform.
_Integrand = Callable[[Array], tuple[Pair, Array]]


def lewis_integral(
    law: Law, times: tuple[Array, ...], k: Array, order: int, tolerance: float, thorough: bool
) -> tuple[Array, Array]:
    """I(k) and its first `order` derivatives in k along the first axis, and their errors.

    `k` is a vector, and each time is a scalar or a vector like it. Unless `thorough`, only the
    trapezoid rule is tried.
    """
    return invert(_LewisRule(tolerance, thorough, order), law, times, k, order)


class _LewisRule(NamedTuple):
    """The `Rule` that chooses a quadrature for the law, and judges the derivatives that it gives."""

    tolerance: float
    thorough: bool
    order: int

    def _invert_expiries(self, transform: Transform, k: Array) -> Array:
        is_differentiated = len(transform.rounds) > self.order
        is_derivative = jnp.arange(len(transform.orders))[None] > 0
        cutoff, solver_error = _probe(transform)
        # A price is exp(k/2) I, so high strikes need more digits.
        shrink = jnp.exp(-k.max(1, keepdims=True).clip(0.0, 16.0) / 2)
        tolerance = attainable(self.tolerance) * shrink * jnp.where(is_derivative, 20.0, 1.0)
        # For one expiry of a quick price, XLA's own complex functions will do, and compile sooner.
        small = 128 if self.thorough or is_differentiated else 160
        result = self._integrate(_Integrals(transform, k, cutoff, tolerance, small))

        value, error = result.value, lax.stop_gradient(result.error)
        if is_differentiated and not self.thorough:
            # The caller sees only the price's error, so that must show what the derivatives lack.
            excess = (error / (tolerance * jnp.maximum(result.size, 1.0))).max(1, keepdims=True)
            error = jnp.maximum(error, jnp.where(excess <= 1, 0.0, _UNSETTLED * excess))
        else:
            # A derivative has no error of its own to show the caller, so a doubtful one becomes NaN.
            is_trusted = result.within(derivative_limit()) | ~is_derivative
            value = jnp.where(is_trusted[..., None], value, jnp.nan)
        if solver_error is not None:
            error += lax.stop_gradient(solver_error)
        return jnp.concatenate([value, jnp.broadcast_to(error[..., None], value.shape)], 1)

    def _trusted(self, value: Array, error: Array) -> Array:
        """`_invert_expiries` has judged the rows already."""
        return value

    def _integrate(self, integrals: "_Integrals") -> Integral:
        law = integrals.transform.law
        if _is_interpolated(law):
            return integrals.interpolated(FINE, self.thorough)
        if not law._is_approximate:
            return integrals.direct(self.thorough)
        if self.thorough:
            return integrals.up_to_turn()
        result = integrals.interpolated(COARSE, thorough=False)
        return result._replace(error=result.error + TRANSFORM_ERROR)


def _is_interpolated(law: Law) -> bool:
    """A solved transform is costly, so it is interpolated unless it is one that does not decay."""
    return law._is_solved and isinstance(law, FinalReturn)


def _probe(transform: Transform) -> tuple[Array, Array | None]:
    """For each expiry, the frequency at which to stop, and the error of the law's solver if any."""
    law, solver_error = transform.law, None
    if law._is_solved:
        probe = jax.vmap(lambda times: probe_solver(law, times, transform.orders))
        log_modulus, solver_error = in_real_arithmetic(probe, transform.times)
        if _is_interpolated(law):
            return find_cutoff(log_modulus), solver_error
    envelope = jax.vmap(lambda times: law.log_cf_envelope(jnp.asarray(PROBES - 0.5j), *times))
    return find_cutoff(in_real_arithmetic(envelope, transform.times)), solver_error


def _integrand(transform: Transform, u: Array) -> tuple[Array, Array]:
    rows, phase = transform.at_frequency(u - 0.5j)
    return rows * transform.powers(-1j * u) if transform.orders.any() else rows, phase


def _each_integrand(transform: Transform, u: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda t, u: _integrand(transform._replace(times=t), u))(transform.times, u)


class _Integrals(NamedTuple):
    """The stack at several expiries, and the ways to integrate it.

    `k`, `cutoff` and `tolerance` have the expiries as their first axis. `small` is for `in_pairs`.
    """

    transform: Transform
    k: Array
    cutoff: Array
    tolerance: Array
    small: int

    def direct(self, thorough: bool) -> Integral:
        """From the transform itself."""

        def at_expiry(i: Array) -> _Integrand:
            one = self.transform._replace(times=tuple(t[i] for t in self.transform.times))
            return functools.partial(one.in_pairs, _integrand)

        result = self._trapezoid(lambda u: self._exact(u)[0])
        return self._mended(result, at_expiry) if thorough else result

    def interpolated(self, nodes: Nodes, thorough: bool) -> Integral:
        """From a table of the transform at these nodes."""
        table = Table.build(self._exact, jnp.minimum(self.cutoff, PROBES[-1]), nodes)
        result = self._trapezoid(table)
        if thorough:
            result = self._mended(result, lambda i: functools.partial(table.row, i))
        return result._replace(error=result.error + table.error())

    def up_to_turn(self) -> Integral:
        """For an approximate transform, as far as its modulus falls. The tail limits the accuracy."""
        law, times = self.transform.law, self.transform.times

        def log_modulus(u: Array) -> Array:
            each = jax.vmap(lambda t, u: law.log_cf(u - 0.5j, *t).real)
            return in_real_arithmetic(each, times, u)

        cutoff, tail = find_turn(log_modulus, jnp.minimum(self.cutoff, PROBES[-1]), DECAY)
        is_derivative = jnp.arange(len(self.transform.orders))[None] > 0
        least = tail[:, None] * jnp.where(is_derivative, 200.0, 0.2)
        shorter = self._replace(cutoff=cutoff, tolerance=jnp.maximum(self.tolerance, least))
        return with_tail(shorter.direct(thorough=False), tail)

    def _exact(self, u: Array) -> tuple[Pair, Array]:
        return self.transform.in_pairs(_each_integrand, u, self.small)

    def _trapezoid(self, integrand: Callable[[Array], Pair]) -> Integral:
        # The rows at u = -i/2 and i/2.
        poles = (self.transform.mass * np.array([-0.5, 0.5]) ** self.transform.orders).T
        return trapezoid.integrate(integrand, poles, self.k, self.cutoff, self.tolerance)

    def _mended(self, result: Integral, at_expiry: Callable[[Array], _Integrand]) -> Integral:
        """With each expiry that the trapezoid rule left unconverged done again by Filon's."""
        rows = len(self.transform.orders)

        def redo_one(carry: tuple[Integral, Array]) -> tuple[Integral, Array]:
            result, is_hard = carry
            i = jnp.argmax(is_hard)
            integrand, reach = at_expiry(i), jnp.minimum(self.cutoff[i], PROBES[-1])
            panels = filon.integrate(integrand, rows, self.k[i], reach, is_hard[i])
            result = jax.tree.map(lambda whole, row: whole.at[i].set(row), result, panels)
            return result, is_hard.at[i].set(False)

        is_hard = ~result.within(self.tolerance).all(1)
        return lax.while_loop(lambda carry: carry[1].any(), redo_one, (result, is_hard))[0]
