"""Errors for arguments of the wrong kind or shape."""

from typing import Any

import numpy as np

from .._core.parameters import batch_shape, parameters
from .._market.market import Market, check_curves
from .._models.base import AbstractModel
from .._products.base import AbstractProduct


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
    shapes = []
    for product in products:
        shape = batch_shape(product)
        try:
            shapes.append(np.broadcast_shapes(shape, np.shape(market.spot)))
        except ValueError:
            raise ValueError(
                f"Market.spot has shape {np.shape(market.spot)}, which does not broadcast with "
                f"the shape {shape} of {type(product).__name__}"
            ) from None
    return shapes
