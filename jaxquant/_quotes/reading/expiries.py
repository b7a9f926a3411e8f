"""Each option's time to expiry, from whatever the file says of it."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .columns import TIMES
from .notes import Notes
from .settlement import hours_to_settlement, is_third_friday
from .spelling import ordinal, show_date
from .stamps import Stamp
from .symbols import contract
from .table import Table

# Until then, a standard US contract expired on the Saturday after its last session.
_LAST_SATURDAYS = ordinal(2016, 1, 1)


class Expiries(NamedTuple):
    """`dates` and `today` are None where the file has only maturities."""

    years: np.ndarray
    dates: np.ndarray | None
    today: float | None


def find_expiries(
    table: Table, stamp: Stamp, expiry: Any, unit: str | None, notes: Notes
) -> Expiries:
    dates, day = _stated_dates(table, notes), stamp.day
    given = None if expiry is None else table.spelling.keyword_date("expiry", expiry) // 1
    counts = table.maturities(unit, dates) if dates is None or day is None else None
    if given is not None and (counts is not None if dates is None else np.any(dates // 1 != given)):
        raise ValueError(
            "The quotes have expiries of their own, so leave out expiry=. "
            "To choose among them, give maturity=(shortest, longest)."
        )
    if counts is not None:
        starts = None if dates is None else (dates - 365 * counts)[np.isfinite(dates + counts)]
        if starts is None or not starts.size or np.abs(starts - np.round(starts[0])).max() > 1e-6:
            return Expiries(counts, None if dates is None else dates // 1, day)
        day = float(np.round(starts[0]))
        notes.assumed.append(f"The quotes are of {show_date(day)}, by the count of days to expiry.")
    if dates is None and given is None:
        raise ValueError(f"The expiry is not stated. Give expiry={' and date=' * (day is None)}.")
    if day is None:
        raise ValueError("The quote date is not stated. Give date=.")
    dates = np.full(len(table.lines), given) if dates is None else dates
    _compare_with_counts(table, dates, day, unit, notes)
    if np.any(dates % 1 > 0):  # The contracts have an hour of their own, in UTC.
        days = dates - np.where(dates % 1 > 0, day, day // 1)
    else:
        # A table of volatilities alone is not of listed contracts, so its dates are as meant.
        if {"bid", "price", "last"} & table.columns.keys():
            dates = _last_sessions(dates, notes)
        hours = hours_to_settlement(table, dates, Stamp(day, stamp.text), notes)
        days = dates - day // 1 + hours / 24
    return Expiries(np.where(dates // 1 <= day // 1, 0.0, days / 365), dates // 1, day)


def _is_old_saturday(dates: np.ndarray) -> np.ndarray:
    return (dates < _LAST_SATURDAYS) & is_third_friday(dates - 1)


def _last_sessions(dates: np.ndarray, notes: Notes) -> np.ndarray:
    if (is_saturday := _is_old_saturday(dates)).any():
        notes.assumed.append(
            "A standard expiry on a Saturday, as in the US until 2015, settles on the Friday."
        )
    return dates - is_saturday


def _stated_dates(table: Table, notes: Notes) -> np.ndarray | None:
    """A column is more reliable than a contract's name, which may carry a nominal date."""
    has_names = "contract" in table
    # Beside names, a column called "time" is more likely that of the last trade.
    column = table.expiries() if "expiry" in table or not has_names else None
    if not has_names:
        return column
    named = table.parse("contract", lambda cell: (contract(cell) or [np.nan])[0])
    if column is None:
        return named
    gap = named // 1 - _is_old_saturday(named) - (column - _is_old_saturday(column))
    if (wrong := np.abs(gap) > 0).any():
        i = np.argmax(wrong)
        notes.doubts.append(
            f"In {wrong.sum()} rows the expiry is not that in the contract's name, as on line "
            f"{table.lines[i]}: {show_date(column[i])} and {show_date(named[i])}. The column is used."
        )
    return np.where(np.isnan(column) | (named // 1 == column), named, column)


def _compare_with_counts(
    table: Table, dates: np.ndarray, day: float, unit: str | None, notes: Notes
) -> None:
    with contextlib.suppress(ValueError):
        look = table.aside()
        counts, days = look.maturities(unit, dates), dates // 1 - day // 1
        if counts is None:
            return
        (role,) = look.read & set(TIMES)
        # A count in years may be of business days, or rounded.
        slack = 0.99 if np.nanmax(look.numbers(role)) > 30 or role == "days" else 4 + 0.03 * days
        if (np.abs(365 * counts - days) > slack).mean() > 0.1:
            i = np.nanargmax(np.abs(365 * counts - days))
            notes.doubts.append(
                f"Column {table.columns[role].name!r} gives {365 * counts[i]:.4g} days on line "
                f"{table.lines[i]}, where the dates give {days[i]:g}. The dates are used."
            )
