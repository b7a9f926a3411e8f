"""A set of European option quotes."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analytics.implied_vol import black_price, quiet_implied_vol
from .._core.compiling import entry_point
from .._core.parameters import Domain, as_float, check_value, is_traced
from .._core.types import Real
from .._market.market import Market, check_curves
from .._products.european import European
from .padding import call_padded, take_floats

_black_price = entry_point()(black_price)
_POSITIVE = Domain(0)
_VOLATILITY = Domain(0, percent_above=5)
_PRICE = Domain(0, includes_lower=True)
# A saved file holds the counts in this order, so a new reason needs a new format version.
REASONS = (
    "expired",
    "zero_bid",
    "crossed",
    "incomplete",
    "duplicate",
    "maturity",
    "moneyness",
    "in_the_money",
    "out_of_bounds",
)


class Quotes(eqx.Module):
    """European options with their prices and implied volatilities, as flat arrays.

    Make them with `from_vols` or `from_prices`. `bid` and `ask` are prices, or None if unknown.
    `quotes[mask]` keeps some of them.
    """

    market: Market
    options: European
    price: Array
    implied_vol: Array
    bid: Array | None = None
    ask: Array | None = None
    # A count for each of REASONS. As an array, it recompiles nothing when it changes.
    _dropped: Array | None = None

    @classmethod
    def from_vols(
        cls, strike: Real, maturity: Real, implied_vol: Real, market: Market, is_call: Real = True
    ) -> Self:
        """Quotes from Black volatilities, in which they can be differentiated."""
        options, (vol,) = _align(strike, maturity, is_call, market, implied_vol=implied_vol)
        check_value("implied_vol", vol, _VOLATILITY)
        price = call_padded(_black_price, vol, options, market=market)
        return cls(market, options, price, vol)

    @classmethod
    def from_prices(
        cls,
        strike: Real,
        maturity: Real,
        price: Real,
        market: Market,
        is_call: Real = True,
        *,
        bid: Real = None,
        ask: Real = None,
    ) -> Self:
        """Quotes from prices. The volatility is NaN where `implied_vol` would be."""
        if (bid is None) != (ask is None):
            raise ValueError("Give both bid and ask, or neither")
        spread = {} if bid is None else {"bid": bid, "ask": ask}
        options, (price, *sides) = _align(strike, maturity, is_call, market, price=price, **spread)
        check_value("price", price, _PRICE)
        vol = call_padded(quiet_implied_vol, price, options, market=market)
        return cls(market, options, price, vol, *sides)

    @property
    def strike(self) -> Array:
        return self.options.strike

    @property
    def maturity(self) -> Array:
        return self.options.maturity

    @property
    def is_call(self) -> Array:
        return self.options.is_call > 0

    @property
    def dropped(self) -> dict[str, int]:
        """How many quotes `read_quotes` left out, for each reason that applied."""
        if self._dropped is None:
            return {}
        counts = zip(REASONS, np.asarray(self._dropped), strict=True)
        return {reason: int(count) for reason, count in counts if count}

    def __len__(self) -> int:
        return self.price.shape[-1]

    def __getitem__(self, index: Any) -> "Quotes":
        chosen = np.atleast_1d(np.arange(len(self))[index])
        columns = self.options, self.price, self.implied_vol, self.bid, self.ask
        return Quotes(self.market, *take_floats(columns, chosen))


def _align(
    strike: Real, maturity: Real, is_call: Real, market: Market, **columns: Real
) -> tuple[European, list[Array]]:
    """The options and the other columns, all of one length. A scalar stands for every quote."""
    if not isinstance(market, Market):
        raise TypeError(f"market must be a Market(spot, rate, dividend), got {market!r}")
    check_curves(market)
    if jnp.ndim(market.spot):
        raise ValueError(f"Quotes need one spot, but Market.spot has shape {market.spot.shape}")
    sign = European(1.0, 1.0, is_call).is_call
    named = {"strike": strike, "maturity": maturity, "is_call": sign} | columns
    arrays = {name: as_float(value, name) for name, value in named.items()}
    lengths = {x.shape for x in arrays.values() if x.ndim}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        shapes = ", ".join(f"{name} has shape {x.shape}" for name, x in arrays.items() if x.ndim)
        raise ValueError(f"Quotes need flat arrays of one length, not empty, but {shapes}")
    check_value("strike", arrays["strike"], _POSITIVE)
    check_value("maturity", arrays["maturity"], _POSITIVE)
    shape = lengths.pop() if lengths else (1,)
    strike, maturity, sign, *rest = (
        x if x.ndim else as_float((jnp if is_traced(x) else np).broadcast_to(x, shape), name)
        for name, x in arrays.items()
    )
    return European(strike, maturity, sign), rest
