"""Quotes from the files that exchanges and vendors give out."""

import inspect
from collections.abc import Mapping
from typing import Any, Literal

from ..._core.warning import warn_caller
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
    """Read an option chain, a volatility matrix or a table with one option in each row.

    A keyword overrides what the file says, and one that is left out is worked out from the file.
    Forwards and discount factors come from put-call parity where nothing states them. What is
    doubtful gives a warning. With a new kind of file, pass `report=True`.

    Args:
        path: A text, JSON or Parquet file (plain, gzipped or zipped), an Excel workbook or a
            DataFrame, of at most 100 MB unpacked and 20 million cells.
        spot: The price of the underlying. Above 0.
        date: The day of the quotes, such as `"2024-03-04"`. In a history, the day to read.
        expiry: The expiry date, for a file that has none.
        rate: The continuously compounded interest rate a year, as a decimal. Or a `Curve`, or a
            file or DataFrame of zero rates by maturity.
        dividend: The continuously compounded dividend yield a year, as a decimal or a `Curve`.
            `Dividends` given here are taken as `cash_dividends`.
        maturity: The shortest and longest maturity to keep, in years. Either may be None.
        moneyness: The lowest and highest strike to keep, over the forward. Either may be None.
        otm_only: Whether to drop options in the money. By default they go from a chain with bids
            and asks, and from a table of prices where the strike has both a call and a put.
        sheet: The name of the workbook's sheet to read, where several hold quotes.
        decimal: The decimal mark, `"."` or `","`.
        dayfirst: True if 05/02/12 is 5 February, and False if it is 2 May.
        vol_unit: Whether the file's volatilities are in `"percent"` or `"decimal"`.
        rate_unit: Whether the file's rates and yields are in `"percent"` or `"decimal"`.
        maturity_unit: Whether its maturities are in `"days"`, `"weeks"`, `"months"` or `"years"`.
        strike_unit: Whether its strikes are a `"price"`, `"thousandths"` of a price, a `"percent"`
            of the spot or a `"ratio"` to the spot.
        exercise: `"european"` or `"american"`. By default what the file says, or else European.
            American prices lose their premium for early exercise, which needs `rate`.
        cash_dividends: `Dividends`, or a dict, Series or DataFrame of ex-dates and amounts, which
            are then escrowed. Any yield beyond them still comes from the forwards.
        underlying: The symbol of the underlying to keep, where the file has several.
        root: The option root to keep, such as `"SPXW"`, or a list of them.
        snapshot: The time of day to keep, such as `"15:45"`, or `"first"` or `"last"`.
        columns: A meaning for some of the file's columns, as in `{"Geld": "bid"}`. A meaning of
            None has the column ignored.
        report: Print what each column was taken for, what was assumed and what was dropped.

    Returns:
        The quotes, sorted by maturity and strike, with the spot and the curves in their `market`.
        Their `dropped` says how many were left out, and why.

    Raises:
        ValueError: If a fact is missing or ambiguous. The message names the keyword to give.

    Example:
        >>> with open("vols.csv", "w") as file:
        ...     print("strike,days,iv", "90,365,22%", "100,365,20%", sep="\\n", file=file)
        >>> quotes = jq.read_quotes("vols.csv", spot=100.0, rate=0.05, dividend=0.0)
        >>> print(np.round(quotes.implied_vol, 4))
        [0.22 0.2 ]
    """
    keywords = {name: value for name, value in locals().items() if name not in ("path", "report")}
    quotes, notes = read_with_notes(path, keywords)
    if report:
        print(notes.report(quotes.dropped))
    for doubt in notes.doubts:
        warn_caller(doubt)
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
    return read_day(days.rows_of(day), keywords)


def _check_keywords(given: dict[str, Any]) -> None:
    for name, choices in _CHOICES.items():
        if given[name] not in (None, *choices):
            raise ValueError(f"{name} must be one of {choices}, got {given[name]!r}")
    for name in ("maturity", "moneyness"):
        ends = (None, None) if given[name] is None else given[name]
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2
        if not is_pair or not all(x is None or hasattr(x, "__float__") for x in ends):
            raise ValueError(
                f"{name} must be a pair of numbers (lowest, highest), either of which may be None, "
                f"got {ends!r}"
            )
