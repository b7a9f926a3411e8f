"""Dates and tenors, however a caller holds them. Nothing here is compiled."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_ISO = re.compile(r"(\d{4})-?(\d\d)-?(\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)[\d.]*(?:Z|[+-][\d:]+)?)?")
_TENOR = re.compile(r"(\d{1,4}) ?([DWMY])", re.I)
_EPOCH = np.datetime64("1970-01-01")


def tenor(text: Any) -> tuple[int, str] | None:
    """A count of days ("D") or of months ("M"), if this is a tenor such as "3M"."""
    found = _TENOR.fullmatch(text.strip()) if isinstance(text, str) else None
    if found is None:
        return None
    factor, unit = {"D": (1, "D"), "W": (7, "D"), "M": (1, "M"), "Y": (12, "M")}[found[2].upper()]
    return factor * int(found[1]), unit


def advance(day: Any, count: Any, unit: str) -> np.ndarray:
    """So many days or months on. A day that the month lacks becomes its last."""
    one_day, one_month = np.timedelta64(1, "D"), np.timedelta64(1, "M")
    if unit == "D":
        return day + count * one_day
    month = day.astype("datetime64[M]")
    first, after = ((month + (count + i) * one_month).astype("datetime64[D]") for i in (0, 1))
    return np.minimum(first + (day - month.astype("datetime64[D]")), after - one_day)


def as_dates(values: Any, name: str, today: Any = None) -> np.ndarray:
    """Dates to the second, by their own clocks. Given `today`, a tenor counts from it."""

    def one(x: Any) -> Any:
        if today is not None and (length := tenor(x)):
            return advance(today.astype("datetime64[D]"), *length)
        if isinstance(x, str) and (found := _ISO.fullmatch(x.strip())):
            return np.datetime64(f"{found[1]}-{found[2]}-{found[3]}T{found[4] or '00:00'}")
        if isinstance(x, datetime.date | np.datetime64) and x == x:
            return np.datetime64(x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else x)
        raise ValueError

    array = np.asarray(values)
    if array.dtype.kind == "M" and not np.isnat(array).any():
        return array.astype("datetime64[s]")
    found = np.empty(array.shape, "datetime64[s]")
    for index, x in np.ndenumerate(array):
        try:
            found[index] = one(x)
        except ValueError:
            shown = x.item() if isinstance(x, np.str_ | np.number) else x
            raise ValueError(
                f"{name} must hold dates, such as '2024-03-15' with the year first, got {shown!r}"
            ) from None
    return found


def dated_column(table: Any, values: Any, name: str) -> tuple[Any, Any]:
    """The dates and the values: as given, or from a dict, a Series or a DataFrame of the two."""
    if values is not None:
        return table, values
    if isinstance(table, Mapping):
        return np.array(list(table), object), list(table.values())
    if hasattr(table, "index") and getattr(table, "ndim", 0) == 1:
        return table.index, table
    if hasattr(table, "columns") and table.shape[1] == 1:
        return table.index, table.iloc[:, 0]
    if hasattr(table, "columns") and table.shape[1] == 2:
        first, second = table.iloc[:, 0], table.iloc[:, 1]
        return (second, first) if first.dtype.kind == "f" else (first, second)
    raise ValueError(
        f"Give dates and {name}, or one table of the two: a dict, a Series or a DataFrame with no "
        "other columns"
    )


def day_number(dates: Any) -> np.ndarray:
    """Whole days since 1970, which a float holds exactly."""
    return (dates.astype("datetime64[D]") - _EPOCH).astype(float)


def from_day_number(days: Any) -> Any:
    return (_EPOCH + np.asarray(days).astype("timedelta64[D]"))[()]
