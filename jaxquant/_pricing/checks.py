"""Errors for arguments of the wrong kind or shape."""

from typing import Any

import jax
import numpy as np

from .._core.parameters import parameters
from .._market.market import Market, check_curves
from .._methods.base import AbstractMethod
from .._models.base import AbstractModel
from .._products.base import AbstractProduct
from .._products.batch import price_shape


def check_model_and_market(model: Any, market: Any) -> None:
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"model must be a model with parameters, such as Heston(...), got {model!r}"
        )
    check_market(market)


def check_market(market: Any) -> None:
    if not isinstance(market, Market):
        raise TypeError(f"market must be a Market(spot, rate, dividend), got {market!r}")


def check_shapes(
    model: AbstractModel, products: list[AbstractProduct], market: Market
) -> list[tuple[int, ...]]:
    """The shape of each product's price."""
    check_curves(market)
    for name, value, domain in parameters(model):
        if np.ndim(value) != domain.vector:
            raise ValueError(
                f"{type(model).__name__}.{name} has shape {np.shape(value)}, but a price needs one "
                "model. To price under many, use jax.vmap."
            )
    return [price_shape(product, market) for product in products]


def check_method(name: str, method: Any) -> None:
    if not isinstance(method, AbstractMethod | None):
        raise TypeError(
            f"{name} must be None or a method such as MonteCarlo(key, paths), got {method!r}"
        )


def book_of(product: Any) -> tuple[list[AbstractProduct], Any]:
    """The products in a container, and the container's structure."""
    products, structure = jax.tree.flatten(product, lambda x: isinstance(x, AbstractProduct))
    if product is None or not all(isinstance(each, AbstractProduct) for each in products):
        raise TypeError(
            "product must be a product such as European(strike, maturity), or a list or dict of "
            f"them, got {product!r}"
        )
    return products, structure
