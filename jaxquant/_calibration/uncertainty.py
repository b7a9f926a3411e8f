"""Standard errors of fitted parameters."""

import jax.numpy as jnp
from jax import Array

from .._core.precision import attainable
from .least_squares import Solution
from .weighting import Weighting


def balance(matrix: Array, active: Array) -> tuple[Array, Array]:
    """`matrix` scaled to a unit diagonal, with the identity where not `active`, and the scales."""
    scale = jnp.where(active, jnp.where(active, abs(jnp.diag(matrix)), 1.0) ** -0.5, 0.0)
    return matrix * scale[:, None] * scale[None] + jnp.diag(jnp.where(active, 0.0, 1.0)), scale


def standard_errors(weighting: Weighting, solution: Solution, misses: Array) -> Array:
    """The roots of the diagonal of s^2 (J'J)^-1, carried from the coordinates to the parameters.

    They are infinite along a direction that the quotes do not see, and NaN on a bound.
    """
    point, inside = solution.point, ~solution.at_bound
    if point.curvature.ndim == 1:  # There are far more parameters than quotes.
        return jnp.where(inside, jnp.inf, jnp.nan)
    unseen = point.stiffness() == 0
    matrix, scale = balance(point.curvature, inside & ~unseen)
    sizes, directions = jnp.linalg.eigh(matrix)
    is_flat = sizes < attainable(1e-13)
    count = misses.size if weighting.weights is None else jnp.sum(weighting.weights > 0)
    freedom = count - jnp.sum(inside & ~unseen) + is_flat.sum()
    noise = jnp.sum(weighting.weigh(misses) ** 2) / jnp.maximum(freedom, 1)
    loadings = (point.chain @ (scale[:, None] * directions)) ** 2
    variance = noise * loadings @ jnp.where(is_flat, 0.0, 1 / sizes)
    adrift = loadings @ jnp.where(is_flat, 1.0, 0.0) > 1e-8 * loadings.sum(1)
    errors = jnp.where(adrift | unseen | (freedom < 1), jnp.inf, jnp.sqrt(variance))
    return jnp.where(inside, errors, jnp.nan)
