"""Every day of a file at once."""

import datetime
import re
from typing import Any

from ..._core.warning import warn_caller
from ..._market.dates import as_dates, dated_column
from ..._market.dividends import Dividends
from ..quotes import Quotes
from .days import open_days
from .read import settings
from .spelling import show_date
from .steps import read_day


def read_history(path: Any, **keywords: Any) -> dict[datetime.date, Quotes]:
    """Read the quotes of every day in a file, which is parsed only once.

    A day that cannot be read is left out, with a warning that says why.

    Args:
        path: A text, JSON or Parquet file, an Excel workbook or a DataFrame, with a column of
            quote dates.
        **keywords: Those of `read_quotes`, except `date` and `report`. Here `spot` is a dict or a
            Series by date, and `cash_dividends` is a table of ex-dates and amounts.

    Returns:
        Each day's `Quotes` by date, in the order of time, for `backtest` or `calibrate_history`.

    Raises:
        ValueError: If there is no column of dates, or no day can be read.
    """
    keywords, style = settings(keywords)
    if keywords["date"] is not None:
        raise ValueError("read_history reads every date. For one, use read_quotes.")
    if isinstance(keywords["cash_dividends"], Dividends):
        raise ValueError("In a history, cash_dividends must be a table of ex-dates and amounts.")
    days, spots = open_days(path, keywords["sheet"], style), _spots(keywords["spot"])
    if not days.days:
        raise ValueError("Found no column of dates. Name it with columns={'its name': 'date'}.")
    history, doubts, failures = {}, {}, []
    for day in days.days:
        date = show_date(day)
        try:
            if spots is not None and date not in spots:
                raise ValueError("spot= has no value for that day.")
            own = keywords | {"date": date, "spot": None if spots is None else spots[date]}
            quotes, notes = read_day(days.rows_of(day), own)
        except ValueError as error:
            failures.append(f"{date}: {error}")
            continue
        history[datetime.date.fromisoformat(date)] = quotes
        for doubt in notes.doubts:
            doubts.setdefault(re.sub(r"[-\d.]+|\{.*\}", "", doubt), []).append(f"{date}: {doubt}")
    if not history:
        raise ValueError(f"No day can be read. On {failures[0]}")
    if failures:
        warn_caller(f"{len(failures)} days are left out. On {failures[0]}")
    for alike in doubts.values():
        warn_caller(f"On {len(alike)} days, first {alike[0]}")
    return history


def _spots(table: Any) -> dict[str, float] | None:
    if table is None:
        return None
    if not hasattr(table, "items"):
        raise ValueError(
            "In a history, spot= must be a dict or a Series with a price for each date."
        )
    dates, values = dated_column(table, None, "spots")
    days = as_dates(dates, "spot").astype("datetime64[D]").astype(str)
    return dict(zip(days.tolist(), map(float, values), strict=True))
