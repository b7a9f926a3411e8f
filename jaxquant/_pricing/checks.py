"""Errors for arguments of the wrong kind or shape."""

from typing import Any

import jax
import numpy as np

from .._core.conversion import is_traced
from .._core.descriptions import is_builtin
from .._core.parameters import parameters
from .._market.market import Market, Markets, check_curves
from .._methods.base import AbstractMethod
from .._models.base import AbstractModel
from .._products.base import AbstractProduct
from .._products.batch import price_shape
from .._products.underlying import Sum


def check_model_and_market(model: Any, market: Any) -> None:
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"model must be a model with parameters, such as Heston(...), got {model!r}"
        )
    if model._is_joint and not isinstance(market, Markets):
        raise TypeError(
            "This takes one asset, and not a MultiAsset. Several assets are taken by `price`, "
            "`estimate`, `greeks` and `simulate`, with a list of markets."
        )
    check_market(market)


def as_market(model: Any, market: Any) -> Any:
    """`market`, or for several assets the `Markets` that stands for a list of them."""
    if not (isinstance(model, AbstractModel) and model._is_joint):
        return market
    count, is_list = len(model._assets), isinstance(market, list | tuple)
    if not is_list or len(market) != count:
        given = len(market) if is_list else f"one {type(market).__name__}"
        raise ValueError(
            f"A MultiAsset of {count} models needs a list of {count} markets, got {given}"
        )
    for i, asset in enumerate(market):
        check_market(asset)
        check_curves(asset)
        if np.ndim(asset.spot):
            raise ValueError(f"markets[{i}].spot has shape {np.shape(asset.spot)}. Use jax.vmap.")
        same = Markets.same_rate(market[0], asset)
        if not is_traced(same) and not same:
            raise ValueError(
                f"The assets must share one rate, but markets[{i}].rate is not markets[0].rate"
            )
    return Markets.of(tuple(market))


def _check_assets(model: AbstractModel, product: AbstractProduct) -> None:
    underlying, name = product._underlying(), type(product).__name__
    if not model._is_joint:
        if underlying is not None:
            raise ValueError(
                f"{name} needs a MultiAsset and a list of markets, got {type(model).__name__}"
            )
        return
    count = len(model._assets)
    if underlying is None and (is_builtin(type(product)) or product._terms() is not None):
        raise ValueError(
            f"{name} is on one asset, but the model has {count}. Wrap it in Basket, WorstOf or BestOf."
        )
    if underlying is None:
        return
    # One reference may serve for every asset, but not one weight.
    size, is_sum = underlying[0].shape[-1], isinstance(underlying, Sum)
    if size != count and (is_sum or size != 1):
        what = "weights" if is_sum else "references"
        raise ValueError(f"{name} has {size} {what}, but the model has {count} assets")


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
    for product in products:
        _check_assets(model, product)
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
