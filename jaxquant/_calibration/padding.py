"""Padding quotes to a few sizes, so that another day's surface compiles nothing."""

import numpy as np

from .._core.conversion import is_traced
from .._quotes.padding import pad_market, padded_size, take
from .._quotes.quotes import Quotes


def padded_index(quotes: Quotes) -> np.ndarray:
    """Every quote in order, and then repeats from the expiries that have the fewest.

    The transform pricers work on rows of one expiry, so filling the short rows is nearly free.
    """
    n = len(quotes)
    if is_traced(quotes.maturity):
        return np.arange(n)
    extra = padded_size(n) - n
    _, first, counts = np.unique(np.asarray(quotes.maturity), return_index=True, return_counts=True)
    depth = min(extra, counts.max() + extra // counts.size + 1)
    slots = np.argsort((counts[:, None] + np.arange(depth)).ravel(), kind="stable")[:extra]
    return np.concatenate([np.arange(n), first[slots // max(depth, 1)]])


def pad(quotes: Quotes, index: np.ndarray) -> Quotes:
    """Bare quotes at `index`, whose structure is the same with or without bids and asks."""
    market = pad_market(quotes.market)
    sides = (quotes.price,) * 2 if quotes.bid is None else (quotes.bid, quotes.ask)
    return Quotes(market, *take((quotes.options, quotes.price, quotes.implied_vol, *sides), index))
