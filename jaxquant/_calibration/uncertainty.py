"""Standard errors of fitted parameters."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.compiling import standard_promotion
from .._core.conversion import is_traced
from .._core.host import namespace, on_device, on_host
from .._core.precision import attainable
from .linearised import Point


def balance(matrix: Array, active: Array) -> tuple[Array, Array]:
    """`matrix` scaled to a unit diagonal, with the identity where not `active`, and the scales."""
    xp = namespace(matrix, active)
    scale = xp.where(active, xp.where(active, abs(xp.diag(matrix)), 1.0) ** -0.5, 0.0)
    return matrix * scale[:, None] * scale[None] + xp.diag(xp.where(active, 0.0, 1.0)), scale


def standard_errors(point: Point, at_bound: Array, misfit: Array, count: Any) -> Array:
    """The roots of the diagonal of s^2 (J'J)^-1, carried from the coordinates to the parameters.

    `misfit` is the sum of squares of `count` residuals. The errors are infinite along a direction
    that the quotes do not see, and NaN on a bound.
    """
    given = point.curvature, point.chain, at_bound, misfit, count
    if is_traced(given):
        return _compiled_errors(*jax.lax.stop_gradient(given))
    # JAX's `eigh` would import SciPy, which adds a twentieth to the wait for a first fit.
    with np.errstate(all="ignore"):
        return on_device(_errors(*on_host(given)).astype(misfit.dtype))


def _errors(curvature: Array, chain: Array, at_bound: Array, misfit: Array, count: Any) -> Array:
    xp, inside = namespace(curvature), ~at_bound
    if curvature.ndim == 1:  # There are far more parameters than quotes.
        return xp.where(inside, np.inf, np.nan)
    unseen = curvature.diagonal() == 0
    matrix, scale = balance(curvature, inside & ~unseen)
    is_finite = xp.isfinite(matrix).all()
    sizes, directions = xp.linalg.eigh(xp.where(is_finite, matrix, 0.0))
    is_flat = sizes < attainable(1e-13)
    freedom = count - xp.sum(inside & ~unseen) + is_flat.sum()
    loadings = (chain @ (scale[:, None] * directions)) ** 2
    variance = misfit / xp.maximum(freedom, 1) * loadings @ xp.where(is_flat, 0.0, 1 / sizes)
    adrift = loadings @ xp.where(is_flat, 1.0, 0.0) > 1e-8 * loadings.sum(1)
    errors = xp.where(adrift | unseen | (freedom < 1), np.inf, xp.sqrt(variance))
    return xp.where(inside & is_finite, errors, np.nan)


_compiled_errors = jax.jit(standard_promotion()(_errors))
