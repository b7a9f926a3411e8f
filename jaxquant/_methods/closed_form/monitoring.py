"""What the formulas for barriers and lookbacks share: reflection, and discrete dates."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import Count
from ..._market.curve import Curve
from ..._market.market import Market
from ..._numerics.special.elementary import normal_cdf, polynomial, sqrt_or_zero

# -zeta(1/2)/sqrt(2 pi): the mean overshoot of a Gaussian walk over a far level, in steps.
OVERSHOOT = 0.5825971579390107

# z N(-z)/n(z) in powers of 1/z^2, which is exact to rounding above `_FAR`.
_MILLS_SERIES = [(-1.0) ** n * math.prod(range(1, 2 * n, 2)) for n in range(20)]
_FAR = 10.0


def is_continuous(product: Any) -> bool:
    return product.observations is None


def refuse_listed_dates(product: Any) -> str | None:
    if isinstance(product.observations, Count | None):
        return None
    return "its formula needs observations=None or a count of even dates, not a list of dates"


def require_flat_rates(product: Any, market: Market) -> None:
    for name in ("rate", "dividend"):
        if isinstance(getattr(market, name), Curve):
            raise ValueError(
                f"ClosedForm cannot price {type(product).__name__}: its formula needs flat rates, "
                f"but Market.{name} is a Curve. Give a number, or use "
                "method=jaxquant.MonteCarlo(jax.random.key(0), paths=100_000)."
            )


def step_deviation(sigma: Array, product: Any) -> Array:
    """The deviation of the log price between even dates, whose spacing time does not change."""
    return sigma * sqrt_or_zero(product.maturity / int(product.observations))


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
