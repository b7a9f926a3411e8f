"""The methods that integrate along the edges of the strip, where they give probabilities."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from ..._numerics.quadrature import filon
from .linear import AbstractLinearMethod
from .probes import PROBES, find_cutoff
from .stack import Transform


class Attari(AbstractLinearMethod):
    """Attari's (2004) single integral, whose integrand falls as phi(u)/u^2.

        call = F - K (1/2 + J),
        J = (1/pi) int_0^inf Re[exp(-i u k) phi(u)/(i u (1 - i u))] du,

    before discounting, with k = log(K/F) and phi the characteristic function of log(S/F). The
    integral is taken by adaptive Filon quadrature, so there is nothing to set. It prices payoffs of
    the final price, and their forward starts.
    """

    def _invert(self, transform: Transform, k: Array) -> tuple[Array, Array]:
        def numerator(transform: Transform, u: Array) -> tuple[Array, Array]:
            rows, phase = transform.rows(1j * u)
            return rows * transform.powers(1 - 1j * u) / (1 - 1j * u), phase

        above, error = _mass_above(numerator, transform.mass, transform, k)
        return jnp.exp(k) * above, jnp.exp(k) * error


class GilPelaez(AbstractLinearMethod):
    """The two probabilities of exercise, each by Gil-Pelaez's (1951) inversion.

        call = F P_1 - K P_0,
        P_n = 1/2 + (1/pi) int_0^inf Re[exp(-i u k) phi(u - n i)/(i u)] du,

    before discounting, with k = log(K/F) and phi the characteristic function of log(S/F). The
    integrals are taken by adaptive Filon quadrature, so there is nothing to set. It prices payoffs
    of the final price, and their forward starts.
    """

    def _invert(self, transform: Transform, k: Array) -> tuple[Array, Array]:
        # The densities in dM/dk cancel and leave exp(k) P_0, so only rows of order 0 need P_1.
        is_order_zero = transform.orders == 0

        def numerator(transform: Transform, u: Array) -> tuple[Array, Array]:
            rows, phase = transform.rows(jnp.concatenate([1j * u, 1 + 1j * u]))
            cash = jnp.where(is_order_zero, 1.0, transform.powers(1 - 1j * u) / (1 - 1j * u))
            both = [rows[:, : u.size] * cash, rows[:, u.size :] * is_order_zero]
            return jnp.concatenate(both), phase[: u.size]

        forward = transform.mass * is_order_zero
        mass = np.concatenate([transform.mass, forward])
        (P0, P1), errors = (jnp.split(x, 2) for x in _mass_above(numerator, mass, transform, k))
        return forward - P1 + jnp.exp(k) * P0, jnp.exp(k) * errors[0] + errors[1] * is_order_zero


def _mass_above(
    numerator: Callable[[Transform, Array], tuple[Array, Array]],
    mass: np.ndarray,
    transform: Transform,
    k: Array,
) -> tuple[Array, Array]:
    """f(0)/2 + (1/pi) int_0^inf Re[exp(-i u k) f(u)/(i u)] du for each row f, and its error."""

    def integrand(transform: Transform, u: Array) -> tuple[Array, Array]:
        rows, phase = numerator(transform, u)
        # A normal law takes out the pole at 0, and `filon` divides by u^2 + 1/4.
        return (rows - mass * jnp.exp(-u * u / 2)) * (-1j * (u + 0.25 / u)), phase

    cutoff = find_cutoff(transform.log_envelope(jnp.asarray(0.5 + 1j * PROBES))[None])[0]
    result = filon.integrate(
        lambda u: transform.in_pairs(integrand, u),
        mass.shape[0],
        k,
        jnp.clip(cutoff, 8.0, PROBES[-1]),
        jnp.asarray(True),
    )
    # A heavy tail makes f singular at 0, where a panel's misfit understates its error.
    error = 10 * result.error + 1e-13 * (1 + result.size)
    return ndtr(-k) * mass + result.value, jnp.broadcast_to(error[:, None], result.value.shape)
