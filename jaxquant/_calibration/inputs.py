"""Checking what a calibration is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analytics.implied_vol import price_range
from .._core.compiling import RUN_ONCE, entry_point
from .._core.conversion import as_float, is_traced
from .._core.domain import Domain, check_value
from .._core.host import on_host
from .._models.base import AbstractModel
from .._quotes.quotes import Quotes, check_is_quotes

NOT_NEGATIVE = Domain(0, includes_lower=True)


@entry_point(options=RUN_ONCE)
def typical_volatility(quotes: Quotes) -> Array:
    """An average of the quotes' volatilities that favours those near the money."""
    quotes = jax.lax.stop_gradient(quotes)
    distance = jnp.log(quotes.strike / quotes.market.forward(quotes.maturity))
    weight = 1 / (0.01 + distance**2 / quotes.maturity)
    has_vol = ~jnp.isnan(quotes.implied_vol)
    return jnp.average(jnp.nan_to_num(quotes.implied_vol), weights=jnp.where(has_vol, weight, 0.0))


def starting_model(model: Any, quotes: Quotes) -> AbstractModel:
    if isinstance(model, type) and issubclass(model, AbstractModel):
        guess = on_host(typical_volatility(quotes))[()]
        if model._simpler is not None and not is_traced(quotes.maturity):
            return at_expiries(model, model._simpler.initial_guess(guess), quotes)
        model = model.initial_guess(guess)
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be a model or its class, such as Heston, got {model!r}")
    return model


def at_expiries(cls: type[AbstractModel], simpler: AbstractModel, quotes: Quotes) -> AbstractModel:
    return cls._from_simpler(simpler, np.unique(np.asarray(quotes.maturity)))


def check_quotes(quotes: Quotes, needs_spread: bool) -> None:
    check_is_quotes(quotes)
    concrete = not is_traced(quotes)
    if concrete:
        _check_bounds(quotes)
    if needs_spread and (quotes.bid is None or quotes.ask is None):
        raise ValueError("objective='spread' needs quotes with bids and asks")
    if needs_spread and concrete:
        width = np.asarray(quotes.ask) - np.asarray(quotes.bid)
        check_value("(ask - bid)", width, NOT_NEGATIVE)
        if not width.any():
            raise ValueError("objective='spread' needs a spread, but every bid equals its ask")


def checked_weights(weights: Any, count: int) -> Any:
    if weights is None:
        return np.ones(count)
    weights = as_float(weights, "weights")
    if weights.shape != (count,):
        raise ValueError(f"weights needs one entry for each of {count} quotes, not {weights.shape}")
    check_value("weights", weights, NOT_NEGATIVE)
    if not is_traced(weights) and not np.asarray(weights).any():
        raise ValueError("Every weight is zero")
    return weights


def checked_number(name: str, value: Any, domain: Domain) -> Any:
    if not is_traced(value):
        value = np.asarray(value, float)
    if value.shape:
        raise ValueError(f"{name} must be one number, got shape {value.shape}")
    check_value(name, value, domain)
    return value


def _check_bounds(quotes: Quotes) -> None:
    missing = np.isnan(np.asarray(quotes.implied_vol))
    if not missing.any():
        return
    # A price within its bounds may be too small to have a volatility, and can still be fitted.
    prices, lowers, uppers = map(
        np.asarray, (quotes.price, *price_range(quotes.options, quotes.market))
    )
    bad = np.flatnonzero(
        missing & ~((lowers <= prices) & (prices < lowers + (uppers - lowers) / 2))
    )
    if bad.size:
        i = int(bad[0])
        strike, t, sign = quotes.strike[i], quotes.maturity[i], quotes.options.is_call[i]
        lower, upper = lowers[i], uppers[i]
        raise ValueError(
            f"Quote {i}, the {'call' if sign > 0 else 'put'} of strike {strike:g} and maturity "
            f"{t:g}, has the price {quotes.price[i]:g}, outside its no-arbitrage bounds "
            f"[{lower:g}, {upper:g}). {bad.size} of {len(quotes)} quotes are. To drop them, use "
            "quotes[~np.isnan(quotes.implied_vol)]."
        )
