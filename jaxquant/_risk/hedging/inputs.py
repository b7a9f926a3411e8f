"""Checking the contract and the terms of a hedge."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._core.conversion import as_float, is_traced
from ..._core.domain import Domain, check_value
from ..._core.parameters import batch_shape, check
from ..._products.base import AbstractPathProduct
from ..._products.dates import SAME_TIME
from ..._products.european import European

# How long the default option outlives the contract, so that it keeps some vega to the end.
_EXTRA_YEARS = 0.5


class Costs(NamedTuple):
    """The fraction of the value traded that is lost."""

    shares: Array
    options: Array


def check_contract(product: Any) -> None:
    if not isinstance(product, AbstractPathProduct):
        raise TypeError(f"Hedging needs one product without early exercise, got {product!r}")
    if shape := batch_shape(product):
        raise ValueError(
            f"Hedging needs one contract, but this {type(product).__name__} has the shape {shape}"
        )
    check(product)


def checked_costs(cost: Any, option_cost: Any) -> Costs:
    costs = {"cost": as_float(cost, "cost"), "option_cost": as_float(option_cost, "option_cost")}
    for name, value in costs.items():
        if value.shape:
            raise ValueError(f"{name} must be one number, got shape {value.shape}")
        check_value(name, value, Domain(0, 1, includes_lower=True))
    return Costs(costs["cost"], costs["option_cost"])


def hedging_option(option: Any, spot: Any, maturity: Any, end: Any) -> European:
    """The caller's option, which must last until `maturity` or `end`, or else a call at the money."""
    if option is None:
        return European(spot, maturity + _EXTRA_YEARS)
    if not isinstance(option, European):
        raise TypeError(f"option must be a European(strike, maturity), got {option!r}")
    check_contract(option)
    if not is_traced((option, maturity)):
        end = min(float(maturity), end)
        if float(option.maturity) < end - SAME_TIME:
            raise ValueError(
                f"option expires at {option.maturity:g}, before the hedge ends at {end:g}"
            )
    return option


def check_stride(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")
