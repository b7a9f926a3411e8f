"""The Hermite expansion of a European price under the Jacobi model."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.descriptions import known
from ..._core.modes import differentiable
from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._numerics.special.elementary import decay_integral, normal_cdf, normal_pdf
from ..._products.base import AbstractProduct, contract_terms, terms_of
from ..base import UNDESCRIBED, AbstractMethod
from ..results import Estimate
from ..sizes import check_size
from ..terminal import value_of_legs
from .lewis import Lewis

_HIGHEST_ORDER = 100


class Hermite(AbstractMethod):
    """The series of Ackerer, Filipović and Pulido (2018), for Europeans under `Jacobi`.

    The price is the sum of f_n l_n for n up to `order`, where f_n is the payoff's coefficient on
    the nth Hermite polynomial of the log-price and l_n is that polynomial's mean.

    The series converges slowly when v_max is many times theta, and its last terms then say little
    about the rest. So the error is the gap to `Lewis`, plus that method's own error. As this is an
    approximation, `price` accepts an error of up to 1e-3 of the spot.

    Args:
        order: The degree of the last polynomial, a whole number from 0 to 100.
    """

    order: int = eqx.field(static=True, default=50)

    _error_limit: ClassVar[float] = 1e-3

    def __check_init__(self) -> None:
        check_size(self, "order", 0, most=_HIGHEST_ORDER)

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        if dynamics_of(model).bounded is None:
            return "the expansion needs the bounded variance of the Jacobi model"
        terms = terms_of(product)
        if terms is None:
            return UNDESCRIBED
        return "it prices only Europeans" if terms.features or terms.vanilla is None else None

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        legs, end = known(contract_terms(product).legs), product.maturity - elapsed
        t = jnp.where(end > 0, end, 1.0)
        mean, scale = _weight(model, t)
        # Forward mode, one maturity at a time, keeps no matrix for a reverse pass.
        moments_at = differentiable(lambda inputs: _moments(inputs[0], inputs[1], self.order))
        moments = lax.map(lambda t: moments_at((model, t)), t.ravel()).reshape(*t.shape, 1, -1)

        def capped(k: Array, order: int) -> tuple[Array, Array]:
            terms = _call_coefficients(k, mean[..., None], scale[..., None], self.order) * moments
            return 1 - terms.sum(-1)[None], jnp.zeros((1, *k.shape))

        series = value_of_legs(legs, market.forward(end), end > 0, capped)
        value = market.discount(end) * series.value
        exact = Lewis()._estimate(*lax.stop_gradient((model, product, market, elapsed)))
        return Estimate(value, jnp.abs(value - exact.value) + exact.error)


def _weight(model: AbstractModel, t: Array) -> tuple[Array, Array]:
    """The mean and deviation of the normal weight. Its variance must be above v_max t/2."""
    v0, kappa, theta, v_max, _ = known(dynamics_of(model).bounded)
    integral = theta * t + (v0 - theta) * decay_integral(kappa, t)
    return -integral / 2, jnp.sqrt(jnp.maximum(integral, 0.505 * v_max * t))


def _moments(model: AbstractModel, t: Array, order: int) -> Array:
    """l_0 to l_order, from sum l_n z^n/sqrt(n!) = E[exp(z y - z^2/2)] for the standardised y.

    Cauchy's integral gives l_n without cancellation on a circle of radius near sqrt(n). It is a
    polynomial in v0 of degree at most n, so the collocation is exact.
    """
    mean, scale = _weight(model, t)
    n, half = np.arange(order + 1), order + 24
    circle = np.maximum(np.rint(np.sqrt(n) / 3).astype(int), 1) - 1
    radii = 3.0 * np.arange(1, circle.max() + 2)
    # The lower half of each circle is the conjugate of the upper.
    angles = math.pi * (np.arange(half) + 0.5) / half
    z = (radii[:, None] * np.exp(1j * angles)).ravel()
    mgf = jax.vmap(lambda s: known(dynamics_of(model).bounded).mgf(s, t, order))(z / scale)
    values = (mgf * jnp.exp(-z * z / 2 - z * mean / scale)).reshape(-1, half)
    norms = np.exp([math.lgamma(j + 1) / 2 for j in n] - n * np.log(radii[circle]))
    return norms * (values[circle] * np.exp(-1j * n[:, None] * angles)).real.mean(1)


def _call_coefficients(k: Array, mean: Array, scale: Array, order: int) -> Array:
    """f_0 to f_order for max(exp x - exp k, 0), along a new last axis."""
    y = (k - mean) / scale

    def advance(carry: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], Array]:
        # `now` is H_(j-1)(y) exp(scale y) n(y), which cannot overflow as H alone would.
        before, now, integral = carry
        root = jnp.sqrt(j)
        after = (y * now - jnp.sqrt(j - 1) * before) / root
        return (now, after, (now + scale * integral) / root), scale * integral / root

    growth = jnp.exp(scale**2 / 2)
    first = jnp.zeros_like(y), growth * normal_pdf(y - scale), growth * normal_cdf(scale - y)
    _, rest = lax.scan(advance, first, jnp.arange(1.0, order + 1))
    zeroth = first[2] - jnp.exp(scale * y) * normal_cdf(-y)
    return jnp.moveaxis(jnp.exp(mean) * jnp.concatenate([zeroth[None], rest]), 0, -1)
