"""Prices that need no numerical method."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._market.black import black
from .._market.market import Market
from .._models.base import AbstractModel
from .._models.black_scholes import BlackScholes
from .._numerics.special import sqrt_or_zero
from .._products.base import AbstractProduct
from .._products.european import European
from .._products.fields import sign_of
from .method import AbstractDeterministicMethod, Estimate


def _black_scholes(model: BlackScholes, option: European, market: Market, elapsed: Array) -> Array:
    t = option.maturity - elapsed
    terms = market.forward(t), option.strike, model.sigma * sqrt_or_zero(t), sign_of(option)
    return market.discount(t) * black(*terms)


_FORMULAS: dict[tuple[type, type], Callable[[Any, Any, Market, Array], Array]] = {
    (BlackScholes, European): _black_scholes,
}


class ClosedForm(AbstractDeterministicMethod):
    """The formula for a model and product that have one."""

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        return None if (type(model), type(product)) in _FORMULAS else "there is no formula for it"

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        value = _FORMULAS[type(model), type(product)](model, product, market, elapsed)
        return Estimate(value, 8 * jnp.finfo(value.dtype).eps * product._scale(market.spot))
