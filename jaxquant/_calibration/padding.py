"""Padding quotes to a few sizes, so that another day's surface compiles nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._market.curve import Curve
from .._market.market import Market
from .._numerics.parameters import is_traced, replace
from .._quotes.quotes import Quotes

_SIZES = 40, 80, 160, 320, 512
_KNOTS = 32


def padded_index(quotes: Quotes) -> np.ndarray:
    """Every quote in order, and then repeats from the expiries that have the fewest.

    The transform pricers work on rows of one expiry, so filling the short rows is nearly free.
    """
    n = len(quotes)
    if is_traced(quotes.maturity):
        return np.arange(n)
    extra = next((size for size in _SIZES if size >= n), 1 << (n - 1).bit_length()) - n
    _, first, counts = np.unique(np.asarray(quotes.maturity), return_index=True, return_counts=True)
    depth = min(extra, counts.max() + extra // counts.size + 1)
    slots = np.argsort((counts[:, None] + np.arange(depth)).ravel(), kind="stable")[:extra]
    return np.concatenate([np.arange(n), first[slots // max(depth, 1)]])


def take(tree: Any, index: Any) -> Any:
    """Index each leaf, in NumPy where it is concrete: JAX would compile for each length."""
    return jax.tree.map(lambda x: x[index] if is_traced(x) else np.asarray(x)[index], tree)


def _pad_curve(curve: Any) -> Any:
    """More knots at the last zero rate, which is how a curve continues anyway."""
    if not isinstance(curve, Curve):
        return curve
    xp = jnp if is_traced(curve) else np
    times, rates = xp.asarray(curve.times), xp.asarray(curve.zero_rates)
    later = np.arange(1.0, 1 + -times.size % _KNOTS)
    times = xp.concatenate([times, times[-1] + later])
    rates = xp.concatenate([rates, rates[-1] + 0 * later])
    return replace(curve, {"times": times, "zero_rates": rates})


def pad_market(market: Market) -> Market:
    return jax.tree.map(_pad_curve, market, is_leaf=lambda x: isinstance(x, Curve))


def pad(quotes: Quotes, index: np.ndarray) -> Quotes:
    """Bare quotes at `index`, whose structure is the same with or without bids and asks."""
    market = pad_market(quotes.market)
    sides = (quotes.price,) * 2 if quotes.bid is None else (quotes.bid, quotes.ask)
    return Quotes(market, *take((quotes.options, quotes.price, quotes.implied_vol, *sides), index))
