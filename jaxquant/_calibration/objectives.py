"""What a calibration minimises: the sum of squares of one residual for each quote."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from .._analytics.implied_vol import black_vol
from .._core.precision import attainable
from .._market.black import black_vega
from .._methods.time_value import BlackInputs
from .._products.base import contract_terms
from .._quotes.quotes import Quotes

Objective: TypeAlias = Callable[[Array, Quotes], Array]


def _price(prices: Array, quotes: Quotes) -> Array:
    return prices - quotes.price


def _relative(prices: Array, quotes: Quotes) -> Array:
    return prices / quotes.price - 1


def _vega(prices: Array, quotes: Quotes) -> Array:
    discount, forward, strike, _, t = BlackInputs.of(contract_terms(quotes.options), quotes.market)
    # A price too small to have a volatility has no vega to speak of.
    vol = jnp.where(jnp.isnan(quotes.implied_vol), 1e-8, quotes.implied_vol)
    vega = black_vega(forward, strike, vol * jnp.sqrt(t))
    return (prices - quotes.price) / (vega * discount * jnp.sqrt(t) + accuracy(quotes))


def accuracy(quotes: Quotes) -> Array:
    """That of the pricer. The volatility of a smaller time value is noise, with an endless slope."""
    return attainable(1e-9) * quotes.market.spot


def smooth_vols(prices: Array, quotes: Quotes) -> Array:
    """Adding the accuracy to both sides keeps a residual smooth, and zero at a perfect fit."""
    return black_vol(prices + accuracy(quotes), quotes.options, quotes.market)


def _vol(prices: Array, quotes: Quotes) -> Array:
    vols = smooth_vols(jnp.stack([prices, quotes.price]), quotes)
    return vols[0] - vols[1]


def _spread(prices: Array, quotes: Quotes) -> Array:
    assert quotes.bid is not None and quotes.ask is not None
    half = (quotes.ask - quotes.bid) / 2
    # A locked quote would have an endless weight. It counts as the tightest of the others.
    return (prices - quotes.price) / jnp.maximum(half, jnp.where(half > 0, half, jnp.inf).min())


_OBJECTIVES: dict[str, Objective] = {
    "vol": _vol,
    "price": _price,
    "relative": _relative,
    "vega": _vega,
    "spread": _spread,
}


def find_objective(objective: str | Objective) -> Objective:
    if callable(objective):
        return objective
    if objective not in _OBJECTIVES:
        raise ValueError(
            f"objective must be {', '.join(map(repr, _OBJECTIVES))} or a function "
            f"(model prices, quotes) -> residuals, got {objective!r}"
        )
    return _OBJECTIVES[objective]
