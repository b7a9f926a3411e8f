"""Black volatilities of option prices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import entry_point, on_shapes
from .._core.conversion import as_float, is_traced
from .._core.derivatives import nan_unless
from .._core.descriptions import known
from .._core.parameters import batch_shape, is_valid
from .._core.precision import warn_if_float32
from .._core.types import Real
from .._core.warning import warn_caller
from .._market.black import black, implied_deviation, intrinsic
from .._market.market import Market, check_curves, has_drops
from .._methods.time_value import BlackInputs, is_vanilla
from .._models.levy.black_scholes import BlackScholes
from .._numerics.special.elementary import sqrt_or_zero
from .._pricing.checks import check_market
from .._pricing.price import smooth_estimate
from .._products.base import AbstractProduct, contract_terms, terms_of
from .._products.batch import each_contract
from .._products.european import European
from .._products.terms import Feature
from .searched_vol import least_value, searched_vol


def implied_vol(price: Real, option: AbstractProduct, market: Market) -> Array:
    """The Black-Scholes volatility at which an option is worth a given price.

    A European's is found to near machine precision, in the variables of Jäckel (2015). An
    American's is as accurate as that option's price, and so is a European's where cash dividends
    follow the `"spot"` convention. It can be differentiated in all three arguments.

    Args:
        price: The option's present value, in the currency of the spot: a number or an array.
        option: A `European`, an `American`, or a `ForwardStart` of a European, whose volatility is
            that between the start and the maturity. Its fields may be arrays.
        market: The spot, rates and dividends. A `ForwardStart` takes no cash dividends.

    Returns:
        The annual volatility as a decimal, in the broadcast shape of the price, the option's fields
        and the spot. It is 0 for a price with no time value. It is NaN for a price whose time value
        a method could not resolve, and for one outside the no-arbitrage bounds, which also warns
        outside `jax.jit`, `vmap` and `grad`.

    Example:
        >>> call, market = jq.European(100.0, 1.0), jq.Market(100.0, rate=0.05)
        >>> print(f"{jq.implied_vol(10.4506, call, market):.4f}")
        0.2000
    """
    volatility = quiet_implied_vol(price, option, market)
    if not is_traced(volatility) and np.isnan(volatility).any():
        _warn_of_bounds(as_float(price, "price"), option, market, np.isnan(volatility))
    return volatility


def quiet_implied_vol(price: Real, option: AbstractProduct, market: Market) -> Array:
    """Without the warning, for callers that account for each NaN themselves."""
    warn_if_float32()
    features = _invertible_features(option)
    if features is None:
        raise TypeError(
            f"implied_vol needs a European, a ForwardStart of one, or an American, got {option!r}"
        )
    check_market(market)
    check_curves(market)
    price = as_float(price, "price")
    shapes = price.shape, batch_shape(option), jnp.shape(market.spot)
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The shapes of the price, the option and the spot do not broadcast: {shapes}"
        ) from None
    if market.cash_dividends is not None and features == Feature.FORWARD_START:
        raise ValueError("implied_vol takes no ForwardStart in a market with cash dividends")
    has_formula = features != Feature.EXERCISE and not has_drops(market)
    return (black_vol if has_formula else searched_vol)(price, option, market)


def _invertible_features(option: Any) -> Feature | None:
    """The option's features, or None if it has no implied volatility."""
    if not isinstance(option, AbstractProduct):
        return None
    leaves, structure = jax.tree.flatten(option)
    return _features_from_shapes(structure, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=64)
def _features_from_shapes(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Feature | None:
    def read(*leaves: Array) -> Feature | None:
        terms = terms_of(structure.unflatten(leaves))
        if terms is None:
            return None
        is_american = terms.features == Feature.EXERCISE and known(terms.exercise).is_american
        return terms.features if is_american or is_vanilla(terms) else None

    return on_shapes(read, shapes)


@entry_point(options=())
def black_vol(price: Array, option: AbstractProduct, market: Market) -> Array:
    """That of Black's formula on the forward. With drops in the spot it is not `implied_vol`."""
    inputs = BlackInputs.of(contract_terms(option), market)
    price, discount, forward, strike, sign, t, valid = jnp.broadcast_arrays(
        price, *inputs, is_valid(option) & is_valid(market)
    )
    deviation = implied_deviation(price / discount, forward, strike, sign)
    possible = valid & ((t > 0) | (deviation == 0))
    return nan_unless(possible, deviation / jnp.sqrt(jnp.where(t > 0, t, 1.0)))


@entry_point()
def price_range(option: AbstractProduct, market: Market) -> tuple[Array, Array]:
    """The least and the most that the option can be worth, at any volatility."""
    terms = contract_terms(option)
    discount, forward, strike, sign, t = BlackInputs.of(terms, market)
    lower = discount * intrinsic(forward, strike, sign)
    upper = discount * jnp.where(sign > 0, forward, strike)
    if terms.exercise is not None:
        lower = each_contract(least_value, option, market)
        upper = jnp.maximum(upper, jnp.where(sign > 0, market.spot, known(terms.vanilla).strike))
    upper = jnp.maximum(upper, lower)
    return lower, jnp.where(t > 0, upper, lower)


def _warn_of_bounds(
    price: Array, option: AbstractProduct, market: Market, failed: np.ndarray
) -> None:
    prices, lower, upper, _ = np.broadcast_arrays(price, *price_range(option, market), failed)
    outside = failed & ((prices < lower) | (prices >= upper))
    if not outside.any():
        return
    i = tuple(int(each) for each in np.argwhere(outside)[0])
    side, bound = ("below", lower[i]) if prices[i] < lower[i] else ("not below", upper[i])
    where = f" at index {list(i)}" if i else ""
    others = f" {outside.sum()} of {outside.size} are out of bounds." if i else ""
    warn_caller(
        f"The price {prices[i]:.6g}{where} is {side} its no-arbitrage bound, {bound:.6g}, "
        f"so its implied volatility is NaN.{others}"
    )


def black_price(volatility: Array, option: European, market: Market) -> Array:
    """The inverse of `implied_vol`, for a vector of options that each have their own volatility."""
    if has_drops(market):
        return lax.map(
            lambda x: smooth_estimate(BlackScholes(x[0]), x[1], market).value, (volatility, option)
        )
    discount, forward, strike, sign, t = BlackInputs.of(contract_terms(option), market)
    return discount * black(forward, strike, volatility * sqrt_or_zero(t), sign)
