"""What the formulas for barriers and lookbacks share: reflection, and discrete dates."""

import math

import jax.numpy as jnp
from jax import Array

from ..._core.types import Schedule
from ..._numerics.special.elementary import normal_cdf, polynomial, sqrt_or_zero

# -zeta(1/2)/sqrt(2 pi): the mean overshoot of a Gaussian walk over a far level, in steps.
OVERSHOOT = 0.5825971579390107

# z N(-z)/n(z) in powers of 1/z^2, which is exact to rounding above `_FAR`.
_MILLS_SERIES = [(-1.0) ** n * math.prod(range(1, 2 * n, 2)) for n in range(20)]
_FAR = 10.0


def step_deviation(sigma: Array, maturity: Array, observations: Schedule) -> Array | None:
    """The deviation of the log price between a count of dates, whose spacing time does not change."""
    return None if observations is None else sigma * sqrt_or_zero(maturity / int(observations))


def relative_error(step: Array, deviation: Array, drift: Array, distance: Array) -> Array:
    """The error of the continuity correction, over the effect of a shift twice its size.

    The correction is the first term of a series in the step over the length on which the density
    varies, which shrinks with the drift and the `distance` into the tail. The series has no
    known bound: this estimate is tested against exact prices by quadrature.
    """
    return 0.5 * step / deviation * (1 + deviation + (jnp.abs(drift) + distance) / deviation)


def reflected_tail(exponent: Array, z: Array, reduced: Array) -> Array:
    """exp(exponent) N(-z), given `reduced` = exponent - z^2/2 <= 0 in a form that does not cancel.

    At a small volatility the first factor overflows and the second underflows.
    """
    far = z > _FAR
    w = 1 / jnp.where(far, z, _FAR)
    mills = w * polynomial(_MILLS_SERIES, w * w) / math.sqrt(2 * math.pi)
    return jnp.exp(jnp.where(far, reduced, exponent)) * jnp.where(far, mills, normal_cdf(-z))
