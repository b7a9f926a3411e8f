"""What the formulas that rest on the reflection principle share."""

import math

import jax.numpy as jnp
from jax import Array

from ..._numerics.special.elementary import normal_cdf, polynomial

# z N(-z)/n(z) in powers of 1/z^2, which is exact to rounding above `_FAR`.
_MILLS_SERIES = [(-1.0) ** n * math.prod(range(1, 2 * n, 2)) for n in range(20)]
_FAR = 10.0


def reflected_tail(exponent: Array, z: Array, reduced: Array) -> Array:
    """exp(exponent) N(-z), given `reduced` = exponent - z^2/2 <= 0 in a form that does not cancel.

    At a small volatility the first factor overflows and the second underflows.
    """
    far = z > _FAR
    w = 1 / jnp.where(far, z, _FAR)
    mills = w * polynomial(_MILLS_SERIES, w * w) / math.sqrt(2 * math.pi)
    return jnp.exp(jnp.where(far, reduced, exponent)) * jnp.where(far, mills, normal_cdf(-z))


def cancellation_error(forward: Array, strike: Array) -> Array:
    """A knock-out is a difference of two terms, of the size of the forward and of the strike."""
    return 8 * jnp.finfo(forward.dtype).eps * (forward + strike)
