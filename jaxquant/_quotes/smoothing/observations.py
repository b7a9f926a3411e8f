"""Quotes as options on X, which `frame.py` defines. Both fits start from these."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.compiling import entry_point
from ..._core.conversion import as_float, is_traced
from ..._core.derivatives import nan_unless
from ..._core.domain import Domain, check_value
from ..._core.parameters import check, is_valid
from ..._core.types import Real
from ..._core.warning import warn_caller
from ..._market.black import implied_deviation, unresolved_time_value
from ..._market.market import Market
from ..._products.european import European
from ..padding import call_padded
from ..quotes import Quotes, check_is_quotes
from .frame import Frame, intrinsic_value, side_of

_MAX_EXPIRIES = 200


class Observations(NamedTuple):
    """For each quote: its strike on X, its time value, Black's total variance and its weight.

    The variance is 0 where the price has none. A strike that X cannot reach has the weight 0.
    """

    moneyness: Any
    value: Any
    variance: Any
    weight: Any


def values_behind(tree: Any) -> Any:
    """`tree` in NumPy, also while it is differentiated eagerly. It is None under `jit` or `vmap`."""
    still = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)
    return None if is_traced(still) else jax.tree.map(np.asarray, still)


def observe(quotes: Quotes, weights: Real) -> tuple[np.ndarray, np.ndarray, Observations]:
    """The maturity of each quote, the expiries that have any weight, and the observations."""
    check_is_quotes(quotes)
    check_value("price", quotes.price, Domain())
    if is_traced(quotes.maturity):
        raise ValueError(
            "`smooth` groups quotes by expiry, so it needs concrete maturities. Under jit, vmap or "
            "grad, pass in the volatilities or prices, and make the Quotes inside the function."
        )
    weights = as_float(np.ones(len(quotes)) if weights is None else weights, "weights")
    if weights.shape not in ((), (len(quotes),)):
        raise ValueError(f"weights has shape {weights.shape}, but there are {len(quotes)} quotes")
    maturity = np.asarray(quotes.maturity, float)
    expiries = np.unique(maturity)
    if (known := values_behind(weights)) is not None:
        check_value("weights", known, Domain(0, includes_lower=True))
        expiries = np.unique(maturity[np.broadcast_to(known > 0, len(quotes))])
    if not 0 < expiries.size <= _MAX_EXPIRIES:
        raise ValueError(f"smooth takes 1 to {_MAX_EXPIRIES} expiries, got {expiries.size}")
    weights = (jnp if is_traced(weights) else np).broadcast_to(weights, (len(quotes),))
    columns = quotes.options, quotes.price, quotes.implied_vol, weights
    seen = call_padded(_observe, *columns, market=quotes.market)
    if (found := values_behind((seen, weights, quotes))) is not None:
        _check(*found)
    return maturity, expiries, seen


def check_each_expiry(maturity: np.ndarray, expiries: np.ndarray, is_usable: np.ndarray) -> None:
    if (empty := np.setdiff1d(expiries, maturity[is_usable])).size:
        raise ValueError(f"No quote of maturity {empty[0]:g} has a positive implied volatility")


def _check(seen: Observations, weights: np.ndarray, quotes: Quotes) -> None:
    """Values that are being differentiated have not been checked before."""
    check(quotes.market)
    check_value("strike", quotes.strike, Domain(0))
    check_value("price", quotes.price, Domain())
    vol = np.where(np.isnan(quotes.implied_vol), 0.0, quotes.implied_vol)
    check_value("implied_vol", vol, Domain(0, includes_lower=True))
    if np.isnan(seen.moneyness).any():
        raise ValueError(
            "`smooth` needs a spot above the value of all the cash dividends to come. List fewer "
            "of them, or give the distant ones as a yield."
        )
    if count := np.count_nonzero((weights > 0) & (seen.weight == 0)):
        warn_caller(
            f"`smooth` leaves out {count} of {weights.size} quotes, whose strikes are not above "
            "the value of the cash dividends still to come. The surface has no time value there."
        )


@entry_point()
def _observe(
    options: European, price: Array, quoted_vol: Array, weight: Array, market: Market
) -> Observations:
    x, unit = Frame.of(market, options.strike, options.maturity)
    floor = intrinsic_value(x, options.is_call)
    is_sure = x <= 0
    value, x = jnp.where(is_sure, 0.0, price / unit - floor), jnp.where(is_sure, 1.0, x)
    # The variance comes from the price, since one NaN volatility would spoil a whole gradient.
    one, ceiling = jnp.ones_like(x), jnp.minimum(x, 1.0)
    least = jnp.maximum(2 * unresolved_time_value(one, x, floor), jnp.finfo(x.dtype).tiny ** 0.4)
    has_vol = (value > least) & (value < ceiling)
    deviation = implied_deviation(jnp.where(has_vol, value, ceiling / 10), one, x, side_of(x))
    is_sound = (weight >= 0) & jnp.isfinite(price) & ~(quoted_vol < 0) & (options.strike > 0)
    weight = nan_unless(is_sound & is_valid(market), jnp.where(is_sure, 0.0, weight))
    return Observations(x, value, jnp.where(has_vol, deviation**2, 0.0), weight)
