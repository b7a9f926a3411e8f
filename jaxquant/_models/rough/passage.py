"""One step of a square-root Volterra process, as the first passage of a Brownian motion.

The step's integrated variance is its mean times x, an inverse Gaussian of mean 1 and deviation nu.
The shock that drives it is n = (x - 1)/(nu sqrt x) deviations, where n has the density

    phi(n) (1 - n nu/q),    q = sqrt(4 + n^2 nu^2) = sqrt x + 1/sqrt x.

Drawing n, and not x, keeps the step smooth as nu goes to 0, where n is the normal that was given.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.special.elementary import mills_ratio


def passage(nu: Array, normal: Array, uniform: Array) -> tuple[Array, Array]:
    """Draws of n and of sqrt x, from a normal and a uniform."""
    n = _shock(nu, normal, uniform)
    return n, _root(n * nu)[0]


def _root(skew: Array) -> tuple[Array, Array]:
    """sqrt x and q, from n nu."""
    q, is_low = jnp.sqrt(4 + skew * skew), skew < 0
    return jnp.where(is_low, 2.0, q + skew) / jnp.where(is_low, q - skew, 2.0), q


@jax.custom_jvp
def _shock(nu: Array, normal: Array, uniform: Array) -> Array:
    """The normal, with some of its upper half reflected."""
    skew = normal * nu
    return jnp.where(uniform * jnp.sqrt(4 + skew * skew) < skew, -normal, normal)


@_shock.defjvp
def _shock_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # A reflection is a jump, so hold the quantile fixed instead. The distribution function is
    # Phi(n) + phi(n) mills_ratio(r), with r = q/nu.
    nu, n = primals[0], _shock(*primals)
    root, q = _root(n * nu)
    is_far = nu < q / 100
    r, inverse = q / jnp.where(is_far, q, nu), (nu / q) ** 2
    tail = jnp.where(is_far, 1 - inverse * (3 - 15 * inverse), r * r * (1 - r * mills_ratio(r)))
    return n, -2 * tail * root / (q * q) * tangents[0]
