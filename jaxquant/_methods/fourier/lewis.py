"""The default transform method."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import jacobian_at_zero
from ..._core.descriptions import is_builtin, known
from ..._market.market import Market, risky
from ..._models.base import AbstractFourierModel, AbstractModel
from ..._products.base import AbstractProduct, contract_terms, features_of
from ..._products.batch import price_shape
from ..._products.terms import Feature, Terms
from ..results import Derivatives, Estimate, Sensitivities, Shifts, broadcast
from .inversion import lewis_integral
from .laws import FinalReturn, Law
from .method import AbstractFourierMethod
from .rules import STACKED_INPUTS
from .variance import variance_estimate, variance_refusal
from .volatility import volatility_estimate


class Lewis(AbstractFourierMethod):
    """Lewis's (2001) integral along Im u = -1/2, where every model's transform exists.

    It is the default for payoffs of the final price under a model with a characteristic function
    and no closed form. Where the model has the transforms that they need, it also prices forward
    starts, and contracts on continuously sampled variance or volatility.

    Args:
        tolerance: The error to aim for, as a fraction of the spot, between 0 and 1. The grid
            refines itself until the price and each derivative asked for are within it. Whatever
            its value, `price` refuses an error above 1e-6 of the spot.
    """

    tolerance: float = eqx.field(static=True, default=1e-9)

    # False in the quick form.
    _thorough: ClassVar[bool] = True
    _quick_inputs: ClassVar[int] = STACKED_INPUTS

    def __check_init__(self) -> None:
        if not isinstance(self.tolerance, float) or not 0 < self.tolerance < 1:
            raise ValueError(f"Lewis.tolerance must be between 0 and 1, got {self.tolerance!r}")

    def _has_quick(self, model: AbstractModel) -> bool:
        # Both forms interpolate a solved transform, and compiling the solver is most of the wait.
        return self._thorough and not (isinstance(model, AbstractFourierModel) and model._is_solved)

    def _quick(self) -> "Lewis":
        return _QuickLewis(self.tolerance) if self._thorough else self

    def sensitivities(
        self, model: AbstractModel, products: list[AbstractProduct], market: Market, shifts: Shifts
    ) -> list[Sensitivities]:
        """For a payoff of the final price, gamma is one more row of the same integral."""
        differentiated = AbstractFourierMethod.sensitivities

        def blurred(product: AbstractProduct, shift: Array) -> Estimate:
            """The last entry of `shift` is the blur, whose derivative gives gamma."""
            moved, there, elapsed = shifts.apply(model, market, shift[:-1])
            net, there = self._seen(product, there, elapsed)
            law, terms = FinalReturn(moved, shift[-1]), contract_terms(net)
            found = self._price_at_maturity(law, terms, there, elapsed)
            return broadcast(found, price_shape(product, market))

        def of(product: AbstractProduct) -> Sensitivities:
            # A subclass of Market may have a forward that is not in proportion to the spot.
            is_plain = not features_of(product) and is_builtin(type(market))
            if not is_plain or shifts.size >= STACKED_INPUTS:
                # The quick form's error would not cover these derivatives.
                full = self if self._thorough else Lewis(self.tolerance)
                return differentiated(full, model, [product], market, shifts)[0]
            if not shifts.gamma or 0 in price_shape(product, market):
                return differentiated(self, model, [product], market, shifts)[0]
            price, found = jacobian_at_zero(functools.partial(blurred, product), shifts.size + 1)
            slopes = jnp.moveaxis(found.value, 0, -1)
            gamma = slopes[..., -1] / risky(market).spot ** 2
            return Sensitivities(price, Derivatives(slopes[..., :-1], gamma))

        return [of(product) for product in products]

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        is_variance = features_of(product) & ~Feature.VOLATILITY == Feature.VARIANCE
        if isinstance(model, AbstractFourierModel) and is_variance:
            return variance_refusal(model, known(contract_terms(product).variance))
        return super().refusal(model, product, market)

    def _price(self, model: Any, terms: Terms, market: Market, elapsed: Array) -> Estimate:
        if Feature.VOLATILITY in terms.features:
            return volatility_estimate(model, terms, market, elapsed)
        if terms.variance is not None:
            return variance_estimate(model, terms, market, elapsed, self.tolerance)
        return super()._price(model, terms, market, elapsed)

    def _capped(
        self, law: Law, times: tuple[Array, ...], k: Array, order: int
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
    """Only the trapezoid rule. It interpolates an approximate transform, which is costly."""

    _thorough = False
