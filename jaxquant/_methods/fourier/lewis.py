"""The default transform method."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._market.market import Market
from ..._models.base import AbstractFourierModel, AbstractModel
from ..._products.base import AbstractProduct, contract_terms, features_of
from ..._products.terms import Feature, Terms
from ..results import Estimate
from .inversion import lewis_integral
from .method import AbstractFourierMethod
from .variance import variance_estimate, variance_refusal


class Lewis(AbstractFourierMethod):
    """Lewis's (2001) integral along Im u = -1/2, where every model's transform exists.

    The grid refines itself until the price and each derivative asked for are within `tolerance` of
    the spot.
    """

    tolerance: float = eqx.field(static=True, default=1e-9)

    _thorough: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.tolerance, float) or not 0 < self.tolerance < 1:
            raise ValueError(f"Lewis.tolerance must be between 0 and 1, got {self.tolerance!r}")

    def _quick(self) -> "Lewis":
        return _QuickLewis(self.tolerance) if self._thorough else self

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        if isinstance(model, AbstractFourierModel) and features_of(product) == Feature.VARIANCE:
            return variance_refusal(model, known(contract_terms(product).variance))
        return super().refusal(model, product, market)

    def _price(self, model: Any, terms: Terms, market: Market, elapsed: Array) -> Estimate:
        if terms.variance is not None:
            return variance_estimate(model, terms, market, elapsed, self.tolerance)
        return super()._price(model, terms, market, elapsed)

    def _capped(
        self, law: Any, times: tuple[Array, ...], k: Array, order: int
    ) -> tuple[Array, Array]:
        integral, error = lewis_integral(law, times, k, order, self.tolerance, self._thorough)

        def times_root_strike(rows: Array) -> Array:
            """Leibniz's rule for the derivatives of exp(k/2) I(k)."""
            sums = [
                sum(math.comb(n, j) * 0.5 ** (n - j) * rows[j] for j in range(n + 1))
                for n in range(order + 1)
            ]
            return jnp.exp(k / 2) * jnp.stack(sums)

        return times_root_strike(integral), times_root_strike(error + 1e-14)


class _QuickLewis(Lewis):
    """Only the trapezoid rule."""

    _thorough = False
