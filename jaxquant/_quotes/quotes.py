"""A set of European option quotes."""

import dataclasses
import html
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analytics.implied_vol import black_price, quiet_implied_vol
from .._core.compiling import RUN_ONCE, entry_point
from .._core.conversion import as_float, date_hint, is_traced
from .._core.display import as_text, brief, module_repr
from .._core.domain import Domain, check_value
from .._core.types import Real
from .._market.calendar import Calendar
from .._market.dates import as_dates, day_number, from_day_number
from .._market.market import Market, check_curves
from .._products.european import European
from .padding import call_padded, take_floats

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = (
    *("strike", "maturity", "expiry", "is_call", "price", "implied_vol", "bid", "ask"),
    *("american_price", "american_bid", "american_ask"),
)
_black_price = entry_point(options=RUN_ONCE)(black_price)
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

    Make them with `from_vols`, `from_prices` or `read_quotes`. `len(quotes)` counts them, and
    `quotes[index]` keeps those that a mask, a slice or a list of positions selects.

    Attributes:
        market: The spot, rates and dividends that link the prices to the volatilities.
        options: One `European` that holds every quote's strike, maturity and type.
        price: Each option's present value, in the currency of the spot. From an American chain it
            is without the premium for early exercise, as are `bid` and `ask`.
        implied_vol: Each option's annual Black-Scholes volatility as a decimal, or NaN if its price
            has none.
        bid: The bid prices, or None if they are unknown.
        ask: The ask prices, or None if they are unknown.
        american_price: From an American chain, the prices as the file gave them. Otherwise None.
        american_bid: From an American chain, the bids as the file gave them. Otherwise None.
        american_ask: From an American chain, the asks as the file gave them. Otherwise None.
    """

    market: Market
    options: European
    price: Array
    implied_vol: Array
    bid: Array | None = None
    ask: Array | None = None
    # A count for each of REASONS. As an array, it recompiles nothing when it changes.
    _dropped: Array | None = None
    # In days since 1970.
    _date: Array | None = None
    _expiry: Array | None = None
    american_price: Array | None = None
    american_bid: Array | None = None
    american_ask: Array | None = None

    @classmethod
    def from_vols(
        cls,
        strike: Real,
        maturity: Real,
        implied_vol: Real,
        market: Market,
        is_call: Real = True,
        *,
        date: Any = None,
    ) -> Self:
        """Quotes from Black-Scholes volatilities, in which they can be differentiated.

        The arrays must be flat and of one length. A single number stands for every quote.

        Args:
            strike: The strikes, in the currency of the spot. Above 0.
            maturity: The times to expiry in years, above 0. With `date` they may be expiry dates.
            implied_vol: The annual volatilities as decimals, so 0.2 for 20%. Above 0.
            market: The rates and dividends, and one spot.
            is_call: True for a call and False for a put.
            date: The day of the quotes, or a `Calendar` that starts on it. The quotes remember that
                day, and any expiry dates.

        Returns:
            The quotes in the order given, with the prices that those volatilities imply.

        Example:
            >>> market = jq.Market(100.0, rate=0.05)
            >>> quotes = jq.Quotes.from_vols([90, 100, 110], 1.0, [0.22, 0.2, 0.19], market)
            >>> print(f"{quotes.price[1]:.4f}")
            10.4506
            >>> len(quotes[quotes.strike >= 100])
            2
        """
        maturity, day, expiry = _in_years(maturity, date)
        options, (vol,) = _align(strike, maturity, is_call, market, implied_vol=implied_vol)
        check_value("implied_vol", vol, _VOLATILITY)
        price = call_padded(_black_price, vol, options, market=market)
        return cls(market, options, price, vol)._dated(day, expiry)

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
        date: Any = None,
    ) -> Self:
        """Quotes from prices, in which they can be differentiated.

        The arrays must be flat and of one length. A single number stands for every quote.

        Args:
            strike: The strikes, in the currency of the spot. Above 0.
            maturity: The times to expiry in years, above 0. With `date` they may be expiry dates.
            price: The options' present values, in the currency of the spot. At least 0.
            market: The rates and dividends, and one spot.
            is_call: True for a call and False for a put.
            bid: The bid prices. Give both `bid` and `ask`, or neither.
            ask: The ask prices.
            date: The day of the quotes, or a `Calendar` that starts on it. The quotes remember that
                day, and any expiry dates.

        Returns:
            The quotes in the order given, with their implied volatilities. A price that has none,
            such as one outside the no-arbitrage bounds, gets NaN.
        """
        if (bid is None) != (ask is None):
            raise ValueError("Give both bid and ask, or neither")
        spread = {} if bid is None else {"bid": bid, "ask": ask}
        maturity, day, expiry = _in_years(maturity, date)
        options, (price, *sides) = _align(strike, maturity, is_call, market, price=price, **spread)
        check_value("price", price, _PRICE)
        vol = call_padded(quiet_implied_vol, price, options, market=market)
        return cls(market, options, price, vol, *sides)._dated(day, expiry)

    def _dated(self, day: Any, expiry: Any) -> Self:
        """With these counts of days since 1970, either of which may be None."""
        day = None if day is None else as_float(day, "date")
        expiry = None if expiry is None else as_float(np.broadcast_to(expiry, len(self)), "expiry")
        return dataclasses.replace(self, _date=day, _expiry=expiry)

    @property
    def date(self) -> np.datetime64 | None:
        """The day of the quotes, if it is known."""
        return None if self._date is None else from_day_number(self._date)

    @property
    def expiry(self) -> np.ndarray | None:
        """Each option's expiry date, if they are known."""
        return None if self._expiry is None else from_day_number(self._expiry)

    @property
    def strike(self) -> Array:
        """Each option's strike, in the currency of the spot."""
        return self.options.strike

    @property
    def maturity(self) -> Array:
        """Each option's time to expiry, in years."""
        return self.options.maturity

    @property
    def is_call(self) -> Array:
        """True for each call, and False for each put."""
        return self.options.is_call > 0

    @property
    def dropped(self) -> dict[str, int]:
        """How many quotes `read_quotes` left out, for each reason that applied."""
        if self._dropped is None:
            return {}
        counts = zip(REASONS, np.asarray(self._dropped), strict=True)
        return {reason: int(count) for reason, count in counts if count}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each quote.

        Returns:
            The columns `strike`, `maturity`, `is_call`, `price` and `implied_vol`, and those of
            `expiry`, `bid`, `ask` and the American prices that are known.
        """
        import pandas as pd

        if not self._is_printable():
            raise ValueError("to_frame needs one set of quotes, outside jax.jit, vmap and grad")
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return pd.DataFrame({name: np.asarray(x) for name, x in columns.items() if x is not None})

    def _is_printable(self) -> bool:
        is_plain = isinstance(self.price, Array | np.ndarray) and not is_traced(self)
        return is_plain and self.price.ndim == 1

    def _title(self) -> str:
        expiries = np.unique(np.asarray(self.maturity)).size
        day = "" if self._date is None else f" on {self.date}"
        count = f"{len(self):,} quote{'s' * (len(self) != 1)}"
        noun = "expiry" if expiries == 1 else "expiries"
        return f"{count} at {expiries} {noun}{day}, spot {brief(self.market.spot)}"

    def __repr__(self) -> str:
        if not self._is_printable():
            return module_repr(self)
        rows = []
        for name in ("strike", "maturity", "implied_vol"):
            x = np.asarray(getattr(self, name))
            if np.isfinite(x).any():
                rows.append((name, f"{np.nanmin(x):.4g} to {np.nanmax(x):.4g}", ""))
        return as_text(self._title(), rows)

    def _repr_html_(self) -> str:
        if not self._is_printable():
            return f"<pre>{html.escape(repr(self))}</pre>"
        return f"<p>{self._title()}</p>{self.to_frame().to_html(max_rows=10)}"

    def __len__(self) -> int:
        return self.price.shape[-1]

    def __getitem__(self, index: Any) -> "Quotes":
        chosen = np.atleast_1d(np.arange(len(self))[index])
        bare = dataclasses.replace(self, market=None, _dropped=None, _date=None)
        return dataclasses.replace(take_floats(bare, chosen), market=self.market, _date=self._date)


def check_is_quotes(quotes: Any) -> None:
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be Quotes, as from Quotes.from_vols(...), got {quotes!r}")


def _in_years(maturity: Any, date: Any) -> tuple[Real, Any, Any]:
    """The maturities, and the day numbers of the date and of any expiries."""
    if date is None:
        return maturity, None, None
    calendar = date if isinstance(date, Calendar) else Calendar(date)
    if is_traced(maturity) or not date_hint(maturity):
        return maturity, day_number(calendar.today), None
    expiries = as_dates(maturity, "maturity", calendar.today)
    return calendar.time(expiries), day_number(calendar.today), day_number(expiries)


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
