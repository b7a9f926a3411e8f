"""Static arbitrage among quotes.

Each quote becomes an undiscounted call c over its forward, at the moneyness x = K/F. Without
arbitrage c(0) = 1, c is convex in x with a slope in [-1, 0], and c rises with the maturity.

With cash dividends worth E still to come, it is the call over F - E that rises, at a fixed
(K - E)/(F - E).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.conversion import is_traced
from .._core.domain import Domain, check_value
from .._market.market import Market, carry, has_escrow
from .padding import call_padded
from .quotes import Quotes, check_is_quotes
from .smoothing.frame import dividends_ahead


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Arbitrage:
    """The static arbitrage that `arbitrage` found. As a condition, it is true if there is any.

    Each array has an entry for each quote: what a riskless trade in one such option pays today, in
    the currency of the spot, or 0 if there is no such trade.

    Attributes:
        butterfly: The gain where the quote is above the chord between the strikes on either side.
        vertical: The gain where its spread with the next strike down costs less than nothing, or
            more than it can pay. This includes the bounds on a single price, and put-call parity.
        calendar: The gain where it is above the chord of a later expiry at the same forward
            moneyness, which is net of any cash dividends to come.
    """

    butterfly: np.ndarray
    vertical: np.ndarray
    calendar: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        """Which quotes show an arbitrage of any kind."""
        return self.butterfly + self.vertical + self.calendar > 0

    def __bool__(self) -> bool:
        return bool(self.mask.any())

    def __repr__(self) -> str:
        lines = [f"Arbitrage at {self.mask.sum()} of {self.mask.size} quotes"]
        for kind, gains in vars(self).items():
            worst = f", the largest {gains.max():.4g} at quote {gains.argmax()}"
            lines.append(f"  {kind}: {np.count_nonzero(gains)}{worst if gains.any() else ''}")
        return "\n".join(lines)


class _Normalised(NamedTuple):
    """Quotes in units of the discounted forward. `parity` turns a price into a call's.

    `ahead` is the share of the forward that later dividends will pay out, and `left` is the forward
    over what it would be if none had been paid.
    """

    maturity: np.ndarray
    moneyness: np.ndarray
    unit: np.ndarray
    parity: np.ndarray
    ahead: np.ndarray
    left: np.ndarray

    def call(self, price: Any) -> np.ndarray:
        return np.asarray(price, float) / self.unit + self.parity


def _normalise(quotes: Quotes) -> _Normalised:
    check_is_quotes(quotes)
    check_value("price", quotes.price, Domain())
    if is_traced(quotes):
        raise ValueError("`arbitrage` needs concrete quotes, outside jit, vmap and grad")
    found = call_padded(_at_maturity, quotes.maturity, market=quotes.market)
    forward, discount, ahead, left = (np.asarray(x, float) for x in found)
    x = np.asarray(quotes.strike, float) / forward
    parity = np.where(np.asarray(quotes.options.is_call) > 0, 0.0, 1 - x)
    return _Normalised(
        np.asarray(quotes.maturity, float), x, forward * discount, parity, ahead, left
    )


@jax.jit
def _at_maturity(t: jax.Array, market: Market) -> tuple[jax.Array, ...]:
    forward = market.forward(t)
    left = forward / (market.spot * jnp.exp(carry(market, t)))
    return forward, market.discount(t), dividends_ahead(market, t) / forward, left


def arbitrage(quotes: Quotes, *, spread: bool = False, tolerance: float = 1e-9) -> Arbitrage:
    """Find butterfly, vertical and calendar arbitrage among quotes.

    Puts are compared with calls through the market's forwards. It does not run under `jax.jit`,
    `vmap` or `grad`.

    Args:
        quotes: The quotes to search.
        spread: Buy at the ask and sell at the bid, instead of trading at `quotes.price`. The quotes
            must have bids and asks.
        tolerance: Ignore a gain below this fraction of the discounted forward. At least 0.

    Returns:
        The gain of each kind at each quote. A gain shows where a trade is, and the quote at fault
        may be a neighbour.

    Example:
        >>> quotes = jq.Quotes.from_prices([90, 100, 110], 1.0, [14.0, 10.0, 4.0], jq.Market(100.0))
        >>> print(jq.arbitrage(quotes).butterfly.round(2))
        [0. 1. 0.]
    """
    table = _normalise(quotes)
    check_value("tolerance", tolerance, Domain(0, includes_lower=True))
    if spread and (quotes.bid is None or quotes.ask is None):
        raise ValueError("spread=True needs quotes with bids and asks")
    sides = (quotes.bid, quotes.ask) if spread else (quotes.price, quotes.price)
    sell, buy = (table.call(np.where(np.isnan(x), quotes.price, x)) for x in map(np.asarray, sides))
    butterfly, vertical, calendar = np.zeros((3, len(quotes)))
    for maturity in np.unique(table.maturity):
        rows, earlier = np.flatnonzero(table.maturity == maturity), table.maturity < maturity
        # The asset itself is the call of strike 0. A strike quoted twice trades at its best prices.
        x, at = np.unique(np.append(0.0, table.moneyness[rows]), return_inverse=True)
        at, ask, bid = at[1:], np.full(x.size, np.inf), np.full(x.size, -np.inf)
        ask[0] = bid[0] = 1.0
        np.minimum.at(ask, at, buy[rows])
        np.maximum.at(bid, at, sell[rows])

        too_dear = sell[rows] - np.minimum(ask[at - 1], ask[at])
        too_cheap = np.maximum(bid[at - 1] - (x[at] - x[at - 1]), 0.0) - buy[rows]
        vertical[rows] = np.maximum(too_dear, too_cheap)

        share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        chord = np.concatenate([[np.inf], (1 - share) * ask[:-2] + share * ask[2:], [np.inf]])
        butterfly[rows] = sell[rows] - chord[at]

        # An earlier call is covered by 1/ratio of this expiry's, at the strike that it grows into.
        ratio = table.left[earlier] / table.left[rows[0]]
        strike = (table.moneyness - table.ahead)[earlier] * ratio + table.ahead[rows[0]]
        gain = np.where(strike >= 0, sell[earlier] - np.interp(strike, x, ask) / ratio, 0.0)
        calendar[earlier] = np.maximum(calendar[earlier], gain)
    if has_escrow(quotes.market):  # The price cannot fall below the escrow.
        vertical = np.maximum(vertical, sell - (1 - np.minimum(table.moneyness, table.ahead)))
    gains = butterfly, vertical, calendar
    return Arbitrage(*(np.where(gain > tolerance, gain * table.unit, 0.0) for gain in gains))
