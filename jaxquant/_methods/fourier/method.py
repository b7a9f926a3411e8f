"""What the transform methods share: each supplies one function, and every product follows."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._core.parameters import replace
from ..._market.market import Market
from ..._models.base import AbstractFourierModel, AbstractModel
from ..._models.capabilities import offers
from ..._models.dynamics import Offers
from ..._products.base import AbstractProduct, contract_terms, terms_of
from ..._products.terms import Feature, Legs, Terms
from ..base import UNDESCRIBED, AbstractMethod
from ..results import Estimate
from ..terminal import value_of_legs
from .laws import FinalReturn, LaterReturn, Law, elementwise


class AbstractFourierMethod(AbstractMethod):
    """A way to get from a characteristic function to the value of min(S, K)."""

    _cash_dividends = "escrow"

    @abc.abstractmethod
    def _capped(
        self, law: Law, times: tuple[Array, ...], k: Array, order: int
    ) -> tuple[Array, Array]:
        """M(k) = E[min(exp x, exp k)] and its first `order` derivatives in k, and their errors.

        Both have the shape (order + 1, len(k)). Under `law`, E[exp x] = 1. `k` is a vector, and each
        time is a positive scalar or a vector like it.
        """

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        if not isinstance(model, AbstractFourierModel):
            return "the model has no characteristic function"
        terms = terms_of(product)
        if terms is None:
            return UNDESCRIBED
        if terms.features == Feature.CASH_FLOWS:
            terms = known(terms.cash_flows)(market.spot)
        if terms.features == Feature.FORWARD_START:
            has_transform = Offers.FORWARD_TRANSFORM in offers(model)
            return None if has_transform else "the model has no transform of its later returns"
        return "the payoff depends on the path" if terms.features else None

    def _is_exact(self, model: AbstractModel, product: AbstractProduct) -> bool:
        return isinstance(model, AbstractFourierModel) and not model._is_approximate

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        return self._price(model, contract_terms(product), market, elapsed)

    def _price(self, model: Any, terms: Terms, market: Market, elapsed: Array) -> Estimate:
        if terms.cash_flows is not None:
            each = replace(market, {"spot": market.spot[..., None]})
            parts = self._price(model, terms.cash_flows(market.spot), each, elapsed)
            return Estimate(*(x.sum(-1) for x in jnp.broadcast_arrays(*parts)))
        if terms.start is None:
            return self._price_at_maturity(FinalReturn(model), terms, market, elapsed)
        return self._price_forward_start(model, terms, market, elapsed)

    def _price_forward_start(
        self, model: Any, terms: Terms, market: Market, elapsed: Array
    ) -> Estimate:
        """Strikes are fractions of the price at the start, and so is a payoff that is not cash."""
        # A payment that is due today stays today's, whatever time then passes.
        end = terms.maturity - jnp.where(terms.maturity > 0, elapsed, 0.0)
        forward, discount = market.forward(end), market.discount(end)
        # Likewise, a contract that starts today has its levels set.
        start, fixing = known(terms.start)
        is_later = start > 0
        start = start - jnp.where(is_later, elapsed, 0.0)
        law, t = LaterReturn(model, 0.0 if terms.pays_cash else 1.0), end - start
        anchor = market.forward(start)
        anchor = anchor if fixing is None else jnp.where(is_later, anchor, fixing)
        growth = forward / anchor
        if terms.pays_cash:
            growth = growth * jnp.exp(elementwise(LaterReturn.log_mean, law, start, t))
        unit = discount if terms.pays_cash else discount * anchor
        return self._value(law, (start,), t, known(terms.legs), growth, unit)

    def _price_at_maturity(
        self, law: FinalReturn, terms: Terms, market: Market, elapsed: Array
    ) -> Estimate:
        t = terms.maturity - elapsed
        return self._value(law, (), t, known(terms.legs), market.forward(t), market.discount(t))

    def _value(
        self, law: Law, before: tuple[Array, ...], t: Array, legs: Legs, forward: Array, unit: Array
    ) -> Estimate:
        """`unit` times the mean of the legs, for a return over `t` years.

        `before` holds the times that the law takes ahead of `t`: the start, if there is one.
        """

        def capped(k: Array, order: int) -> tuple[Array, Array]:
            times = tuple(
                jnp.broadcast_to(x[..., None], k.shape).ravel() if x.ndim else x
                for x in (*before, jnp.where(t > 0, t, 1.0))
            )
            value, error = self._capped(law, times, k.ravel(), order)
            return value.reshape(-1, *k.shape), error.reshape(-1, *k.shape)

        value, error = value_of_legs(legs, forward, t > 0, capped)
        return Estimate(unit * value, unit * error)
