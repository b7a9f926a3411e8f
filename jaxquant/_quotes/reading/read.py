"""Quotes from the files that exchanges and vendors give out."""

import dataclasses
import os
from typing import Any, Literal

import numpy as np

from ..._core.parameters import Domain, as_float, check_value
from ..._market.curve import Curve
from ..._market.market import Market
from ..quotes import Quotes
from .carry import find_market, zero_rates
from .cleaning import Range, Sieve
from .fields import find_spot, one_day, read_fields
from .layout import find_rates, find_table
from .parity import from_coins
from .spelling import show_date

_CHOICES = {
    "decimal": (".", ","),
    "dayfirst": (True, False),
    "otm_only": (True, False),
    "vol_unit": ("percent", "decimal"),
    "rate_unit": ("percent", "decimal"),
    "maturity_unit": ("days", "weeks", "months", "years"),
    "strike_unit": ("price", "percent", "ratio", "thousandths"),
}


def read_quotes(
    path: Any,
    *,
    spot: float | None = None,
    date: Any = None,
    expiry: Any = None,
    rate: Any = None,
    dividend: float | Curve | None = None,
    maturity: Range | None = None,
    moneyness: Range | None = None,
    otm_only: bool | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    vol_unit: Literal["percent", "decimal"] | None = None,
    rate_unit: Literal["percent", "decimal"] | None = None,
    maturity_unit: Literal["days", "weeks", "months", "years"] | None = None,
    strike_unit: Literal["price", "percent", "ratio", "thousandths"] | None = None,
) -> Quotes:
    """Read an option chain, a volatility matrix or a tidy table.

    Forwards and discount factors come from put-call parity where nothing states them. The result
    is sorted by maturity and strike, and its `dropped` says how many quotes went and why. What is
    missing or ambiguous raises a ValueError that names the keyword to give.

    Args:
        path: A text file (plain, gzipped or zipped), an Excel workbook or a DataFrame, of at most
            100 MB unpacked and 20 million cells.
        spot: The price of the underlying.
        date: The quote date. In a history, the day to read.
        expiry: The expiry date, for a file that has none.
        rate: A number, a `Curve`, or a file or DataFrame of zero rates by maturity.
        dividend: The dividend yield, a number or a `Curve`.
        maturity: The shortest and longest maturity to keep, in years. Either may be None.
        moneyness: The lowest and highest strike to keep, over the forward. Either may be None.
        otm_only: Whether to drop options in the money. By default they go from a chain with bids
            and asks, and from a table of prices where the strike has both a call and a put.
        sheet: The sheet to read, where several hold quotes.
        decimal: The decimal mark.
        dayfirst: Whether 05/02/12 is in February.
        vol_unit, rate_unit, maturity_unit, strike_unit: The units of the file's columns. A strike
            in "percent" or as a "ratio" is relative to the spot.
    """
    _check_keywords(locals())
    table, facts = find_table(path, sheet, decimal, dayfirst)
    table, day = one_day(table, facts, date)
    spot = float(find_spot(table, facts) if spot is None else spot)
    check_value("spot", spot, Domain(0))
    if expiry is None and "expiry" in facts and not {"expiry", "contract"} & table.columns.keys():
        expiry = show_date(table.spelling.date(facts["expiry"]))
    units = {"vol": vol_unit, "maturity": maturity_unit, "strike": strike_unit}
    fields = read_fields(table, spot, day, expiry, units)
    for name, given in (("rate", rate), ("dividend", dividend)):
        if given is None and name in table:
            fields[name] = table.fractions(name, rate_unit)
    if isinstance(rate, str | os.PathLike) or hasattr(rate, "columns"):
        rate = _read_curve(rate, day, decimal, dayfirst, rate_unit)
    sieve = Sieve(fields)
    sieve.drop_unusable()
    if "coin_forward" in fields:
        # The volatilities do not depend on the rate here, and the quotes do not imply one.
        rate, T = 0.0 if rate is None else rate, sieve.fields["maturity"]
        sieve.fields = from_coins(sieve.fields, np.exp(-T * zero_rates(rate, T)))
    market = find_market(sieve.fields, spot, rate, dividend)
    sieve.drop_unwanted(market, otm_only, maturity or (None, None), moneyness or (None, None))
    quotes = _build(sieve, market)
    counts = as_float(list(sieve.counts.values()), "dropped")
    return dataclasses.replace(quotes, _dropped=counts)


def _check_keywords(given: dict[str, Any]) -> None:
    for name, choices in _CHOICES.items():
        if given[name] not in (None, *choices):
            raise ValueError(f"{name} must be one of {choices}, got {given[name]!r}")
    for name in ("maturity", "moneyness"):
        if given[name] is not None and not (
            isinstance(given[name], tuple | list) and len(given[name]) == 2
        ):
            raise ValueError(f"{name} must be a pair (lowest, highest), got {given[name]!r}")


def _read_curve(
    source: Any, day: float | None, decimal: str | None, dayfirst: bool | None, unit: str | None
) -> Curve:
    table = find_rates(source, decimal, dayfirst)
    if "date" in table and day is not None:
        chosen = table.parse("date", table.spelling.date) // 1 == day // 1
        if not chosen.any():
            raise ValueError(f"The table given as rate= has no rates for {show_date(day)}.")
        table = table.take(chosen)
    times, rates = table.maturities(None), table.fractions("rate", unit)
    if times is None or np.unique(times).size < times.size:
        raise ValueError("The table given as rate= needs one rate for each maturity, on one date=.")
    order = np.argsort(times)
    return Curve(times[order], rates[order])


def _build(sieve: Sieve, market: Market) -> Quotes:
    x = sieve.fields
    if "vol" in x:
        return Quotes.from_vols(x["strike"], x["maturity"], x["vol"], market, x["sign"] > 0)
    spread = {name: x[name] for name in ("bid", "ask") if name in x}
    quotes = Quotes.from_prices(
        x["strike"], x["maturity"], x["price"], market, x["sign"] > 0, **spread
    )
    # Rounding can leave a price on a bound.
    failed = ~(np.asarray(quotes.implied_vol) > 0)
    if not failed.any():
        return quotes
    sieve.drop("out_of_bounds", failed)
    return quotes[~failed]
