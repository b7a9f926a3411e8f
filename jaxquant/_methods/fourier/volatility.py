"""Volatility swaps, from the Laplace transform of the quadratic variation.

For a variance V with the mean m, and L(s) = E[exp(-s V/m)],

    E[sqrt V] = sqrt(m) (1 - 1/(2 sqrt pi) int_0^inf (L(s) - exp(-s)) s^(-3/2) ds).

The integrand is zero if V is not random. It is analytic in log s, so the trapezoid rule converges
exponentially there, for every derivative too.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import nan_slope_where
from ..._core.descriptions import known
from ..._core.modes import differentiable
from ..._market.market import Market
from ..._models.base import AbstractFourierModel
from ..._models.capabilities import expected_variation
from ..._numerics.special.elementary import sqrt_or_zero
from ..._products.terms import Terms
from ..results import Estimate

_STEP = 0.25
_NODES = np.exp(_STEP * np.arange(-64, 145))


def _mean_root(inputs: tuple[AbstractFourierModel, Array, Array, Array]) -> Array:
    """E[sqrt(fixed + [x]_t/term)], and its error."""
    model, t, fixed, term = inputs
    mean = fixed + expected_variation(model, t) / term
    s = jnp.asarray(_NODES) / jnp.where(mean > 0, mean, 1.0)
    if model._is_solved:
        log, solver_error = model._log_variation_mgf_and_error(-s / term + 0j, t)
    else:
        log, solver_error = model.log_variation_mgf(-s / term + 0j, t), 0.0
    log = log.real - s * fixed
    gap = jnp.where(_NODES < 1, jnp.expm1(log) - np.expm1(-_NODES), jnp.exp(log) - np.exp(-_NODES))
    rows = gap / (2 * np.sqrt(math.pi * _NODES))
    fine, coarse = _STEP * rows.sum(), 2 * _STEP * rows[::2].sum()
    # Past either end the rows fall at least as fast as exp(-|log s|/2).
    error = jnp.abs(fine - coarse) + 2 * (jnp.abs(rows[0]) + jnp.abs(rows[-1]))
    error += (
        _STEP * lax.stop_gradient(solver_error * jnp.exp(log) / np.sqrt(4 * math.pi * _NODES)).sum()
    )
    # The root of no variance at all has no derivative.
    root = sqrt_or_zero(nan_slope_where(mean <= 0, mean))
    return root * jnp.stack([1 - fine, error])


def volatility_estimate(
    model: AbstractFourierModel, terms: Terms, market: Market, elapsed: Array
) -> Estimate:
    t, variance = terms.maturity - elapsed, known(terms.variance)
    each = jnp.vectorize(
        lambda *x: differentiable(_mean_root)((model, *x)), signature="(),(),()->(2)"
    )
    found = each(t, jnp.asarray(variance.fixed, float), terms.maturity / variance.weight)
    value, error = found[..., 0] - variance.strike, lax.stop_gradient(found[..., 1]) + 1e-14
    return Estimate(market.discount(t) * value, market.discount(t) * error)
