"""The correction for discrete dates, of Broadie, Glasserman and Kou (1997, 1999)."""

import jax.numpy as jnp
from jax import Array

from ..._core.types import Schedule
from ..._numerics.special.elementary import sqrt_or_zero

# -zeta(1/2)/sqrt(2 pi): the mean overshoot of a Gaussian walk over a far level, in steps.
OVERSHOOT = 0.5825971579390107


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
