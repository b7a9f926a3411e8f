"""Standard errors of fitted parameters."""

from jax import Array

from .._core.host import namespace
from .._core.precision import attainable
from .least_squares import Solution
from .loss import CalibrationLoss


def balance(matrix: Array, active: Array) -> tuple[Array, Array]:
    """`matrix` scaled to a unit diagonal, with the identity where not `active`, and the scales."""
    xp = namespace(matrix)
    scale = xp.where(active, xp.where(active, abs(xp.diag(matrix)), 1.0) ** -0.5, 0.0)
    return matrix * scale[:, None] * scale[None] + xp.diag(xp.where(active, 0.0, 1.0)), scale


def standard_errors(loss: CalibrationLoss, solution: Solution, misses: Array) -> Array:
    """The roots of the diagonal of s^2 (J'J)^-1, carried from the coordinates to the parameters.

    They are infinite along a direction that the quotes do not see, and NaN on a bound.
    """
    point, inside, xp = solution.point, ~solution.at_bound, namespace(misses)
    if point.curvature.ndim == 1:  # There are far more parameters than quotes.
        return xp.where(inside, xp.inf, xp.nan)
    unseen = point.stiffness() == 0
    matrix, scale = balance(point.curvature, inside & ~unseen)
    sizes, directions = xp.linalg.eigh(matrix)
    is_flat = sizes < attainable(1e-13)
    count = xp.sum(loss._weights > 0) if loss._weighted else misses.size
    freedom = count - xp.sum(inside & ~unseen) + is_flat.sum()
    noise = xp.sum(loss._weigh(misses) ** 2) / xp.maximum(freedom, 1)
    loadings = (point.chain @ (scale[:, None] * directions)) ** 2
    variance = noise * loadings @ xp.where(is_flat, 0.0, 1 / sizes)
    adrift = loadings @ xp.where(is_flat, 1.0, 0.0) > 1e-8 * loadings.sum(1)
    errors = xp.where(adrift | unseen | (freedom < 1), xp.inf, xp.sqrt(variance))
    return xp.where(inside, errors, xp.nan)
