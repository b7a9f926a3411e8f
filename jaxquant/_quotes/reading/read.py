"""Quotes from the files that exchanges and vendors give out."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any, Literal

from ..._market.curve import Curve
from ..._market.dividends import Dividends
from ..quotes import Quotes
from .cleaning import Range
from .columns import meanings
from .days import open_days
from .layout import Style
from .notes import Notes
from .steps import read_day

_CHOICES = {
    "decimal": (".", ","),
    "dayfirst": (True, False),
    "otm_only": (True, False),
    "exercise": ("european", "american"),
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
    dividend: float | Curve | Dividends | None = None,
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
    exercise: Literal["european", "american"] | None = None,
    cash_dividends: Any = None,
    underlying: str | None = None,
    root: Any = None,
    snapshot: Any = None,
    columns: Mapping[str, str | None] | None = None,
    report: bool = False,
) -> Quotes:
    """Read an option chain, a volatility matrix or a tidy table.

    Forwards and discount factors come from put-call parity where nothing states them. The result
    is sorted by maturity and strike, and its `dropped` says how many quotes went and why. What is
    missing or ambiguous raises a ValueError that names the keyword to give. What is doubtful warns.

    Args:
        path: A text, JSON or Parquet file (plain, gzipped or zipped), an Excel workbook or a
            DataFrame, of at most 100 MB unpacked and 20 million cells.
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
        exercise: By default what the file says, or else European. American prices lose their premium
            for early exercise, which needs `rate`.
        cash_dividends: `Dividends`, or a dict, Series or DataFrame of ex-dates and amounts, which are
            then escrowed. Any yield beyond them still comes from the forwards.
        underlying, root: The underlying to keep, and the root or list of roots.
        snapshot: The time of day to keep, such as `"15:45"`, or `"first"` or `"last"`.
        columns: A meaning for some of the file's columns, as in `{"Geld": "bid"}`. None ignores one.
        report: Print what each column was taken for, what was assumed and what was dropped.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("path", "report")}
    quotes, notes = read_with_notes(path, keywords)
    if report:
        print(notes.report(quotes.dropped))
    for doubt in notes.doubts:
        warnings.warn(doubt, stacklevel=2)
    return quotes


def settings(keywords: dict[str, Any]) -> tuple[dict[str, Any], Style]:
    """All the keywords of `read_quotes`, checked, and those that say how the file is written."""
    full = dict.fromkeys(inspect.signature(read_quotes).parameters.keys() - {"path", "report"})
    if unknown := keywords.keys() - full.keys():
        raise TypeError(f"There is no keyword {unknown.pop()!r}. See `read_quotes`.")
    full |= keywords
    _check_keywords(full)
    if isinstance(full["dividend"], Dividends) and full["cash_dividends"] is None:
        full |= {"dividend": None, "cash_dividends": full["dividend"]}
    return full, Style(full["decimal"], full["dayfirst"], meanings(full["columns"]))


def read_with_notes(path: Any, keywords: dict[str, Any]) -> tuple[Quotes, Notes]:
    keywords, style = settings(keywords)
    days, date = open_days(path, keywords["sheet"], style), keywords["date"]
    day = days.choose(None if date is None else days.spelling.keyword_date("date", date))
    return read_day(*days.table(day), keywords)


def _check_keywords(given: dict[str, Any]) -> None:
    for name, choices in _CHOICES.items():
        if given[name] not in (None, *choices):
            raise ValueError(f"{name} must be one of {choices}, got {given[name]!r}")
    for name in ("maturity", "moneyness"):
        if given[name] is not None and not (
            isinstance(given[name], tuple | list) and len(given[name]) == 2
        ):
            raise ValueError(f"{name} must be a pair (lowest, highest), got {given[name]!r}")
