"""Numbers and dates, however they are written. A date is a count of days, as in `toordinal`."""

import contextlib
import datetime
import functools
import math
import re
from collections import Counter
from typing import Any

import numpy as np

from .cells import Number, Sheet

_MISSING = re.compile(
    r"[-–—.?]*|n\.?/?a\.?|nan|-?inf(inity)?|nat|null|none|#n/a.*|#\w+[!?]|#div/0!|<na>|<empty>|\\n",
    re.I,
)
_NOISE = str.maketrans({"−": "-", **dict.fromkeys(" '’$€£¥₹%")})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SWAP = str.maketrans(".,", ",.")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<m>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"'?(?P<y>\d{4}|\d\d)(?![\d:])"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_NAMED = [
    re.compile(r"(?<!\d)(?P<y>\d{4})[-/.年 ](?P<m>\d\d?)[-/.月 ](?P<d>\d\d?)(?!\d)"),
    re.compile(rf"(?<!\d)(?P<y>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}(?!\d)", re.I),
    re.compile(rf"(?<![\d:]){_DAY}[-/. ]*{_MONTH}[-/, ]*{_YEAR}", re.I),
    re.compile(rf"{_MONTH}[-/ ]*{_DAY}[-/, ]+(?:[\d:]{{8}} (?:[a-z]+ )?)?{_YEAR}", re.I),
    re.compile(r"^(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:\.0*|[T ].*)?$"),
]
_NUMERIC = re.compile(r"(?<![\d./-])(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d.])")
UNIT = "d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?"
_TENOR = re.compile(rf"([\d.,]+) ?({UNIT})", re.I)
_CLOCK = re.compile(
    r"(?<![\d:+])(\d\d?):([0-5]\d)(?::(\d\d)[\d.]*)? ?(?:([AP])M\b)? ?([A-Z]{1,4}\b|[+-]\d\d:?\d\d)?",
    re.I,
)
_EXCEL_ZERO = 693594
_UNIX_ZERO = 719163
PER_YEAR = {"d": 365.0, "w": 365 / 7, "m": 12.0, "y": 1.0}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _number(cell: str, decimal: str) -> float | None:
    text = cell.translate(_NOISE)
    text = text.translate(_SWAP) if decimal == "," else text
    text = text.replace(",", "") if _GROUPED.fullmatch(text) else text
    return float(text) if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None


def is_number(cell: str) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def is_time(cell: str) -> bool:
    """Whether a cell is a date or a tenor, such as 3M."""
    return bool(_TENOR.fullmatch(cell)) or any(x.search(cell) for x in (*_NAMED, _NUMERIC))


def ordinal(year: int | str, month: int | str, day: int | str) -> float:
    month = str(month).lower()
    month = int(month) if month.isdigit() else _MONTHS.index(month) + 1
    year = int(year) if int(year) > 99 else int(year) + (2000 if int(year) < 80 else 1900)
    return float(datetime.date(year, month, int(day)).toordinal())


def clock(cell: str) -> tuple[float, str] | None:
    """The hour in a cell that has a time of day, and its zone if it names one."""
    found = _CLOCK.search(cell)
    if found is None or int(found[1]) > 23:
        return None
    hour = int(found[1]) % 12 + 12 * (found[4].upper() == "P") if found[4] else int(found[1])
    return hour + int(found[2]) / 60 + int(found[3] or 0) / 3600, (found[5] or "").upper()


def to_day_number(day: Any) -> Any:
    return np.floor(day) - _UNIX_ZERO


def show_date(day: float) -> str:
    return datetime.date.fromordinal(int(day)).isoformat()


class Spelling:
    """The decimal mark and the order of day and month, as the whole sheet shows them."""

    def __init__(self, sheet: Sheet, decimal: str | None, dayfirst: bool | None) -> None:
        self._sheet, self._decimal, self._dayfirst = sheet, decimal, dayfirst

    @functools.cached_property
    def _texts(self) -> set[str]:
        return {x for row in self._sheet.rows for x in row.cells if not isinstance(x, Number)}

    @functools.cached_property
    def decimal(self) -> str | None:
        if self._decimal:
            return self._decimal
        marked = (x for x in self._texts if "." in x or "," in x)
        votes = Counter((_number(x, ".") is None) - (_number(x, ",") is None) for x in marked)
        if votes[1] == votes[-1]:
            return "." if self._sheet.separator == "," else None
        return "," if votes[1] > votes[-1] else "."

    @functools.cached_property
    def dayfirst(self) -> bool | None:
        if self._dayfirst is not None:
            return self._dayfirst
        found = [x for x in map(_NUMERIC.search, self._texts) if x]
        first, second = (any(int(x[i]) > 12 for x in found) for i in (1, 3))
        return first if first != second else None

    def number(self, cell: str) -> float:
        """NaN for a missing value. A percent sign is left for the caller to apply."""
        if isinstance(cell, Number):
            return float(cell) if math.isfinite(float(cell)) else math.nan
        if is_missing(cell):
            return math.nan
        if self.decimal is None and _EITHER.fullmatch(cell.translate(_NOISE)):
            raise ValueError(
                f"{cell!r} may hold a decimal mark or a thousands mark. "
                "Give decimal='.' or decimal=','."
            )
        value = _number(cell, self.decimal or ".")
        if value is None and is_number(cell):
            raise ValueError(f"{cell!r} has another decimal mark than the rest. Check decimal=.")
        if value is None:
            raise ValueError(f"{cell!r} is not a number.")
        return value

    def tenor(self, cell: str) -> float | None:
        found = _TENOR.fullmatch(cell)
        if found is None:
            return None
        return (
            self.number(found[1].replace(",", self.decimal or ".")) / PER_YEAR[found[2][0].lower()]
        )

    def date(self, cell: str) -> float:
        """The day, with the time of day as its fraction where it is a Unix time or in UTC."""
        if is_missing(cell):
            return math.nan
        parts = next((x.group("y", "m", "d") for p in _NAMED if (x := p.search(cell))), None)
        if parts is None and (found := _NUMERIC.search(cell)):
            first, mark, second, year = found.groups()
            dayfirst = True if self.dayfirst is None and mark == "." else self.dayfirst
            if dayfirst is None and int(first) != int(second):
                raise ValueError(
                    f"{cell!r} may have the day or the month first. "
                    "Give dayfirst=True or dayfirst=False."
                )
            parts = (year, second, first) if dayfirst else (year, first, second)
        if parts is not None:
            utc = re.search(r"(\d\d):(\d\d)[\d:.]* ?(Z|UTC|\+00:?00)$", cell)
            with contextlib.suppress(ValueError):
                return ordinal(*parts) + (int(utc[1]) / 24 + int(utc[2]) / 1440 if utc else 0)
        elif is_number(cell):
            value = self.number(cell)
            if 25_000 < value < 75_000:
                return _EXCEL_ZERO + math.floor(value)
            for per_second in (1, 1e3, 1e6, 1e9):
                if 3e8 < value / per_second < 5e9:
                    return _UNIX_ZERO + value / per_second / 86400
        raise ValueError(f"{cell!r} is not a date.")

    def keyword_date(self, name: str, value: Any) -> float:
        # The file's order of day and month says nothing about the caller's.
        try:
            day = Spelling(Sheet("", []), ".", self._dayfirst).date(str(value))
        except ValueError:
            day = math.nan
        if math.isnan(day):
            raise ValueError(f"{name}={value!r} is not a clear date. Write it as '2024-03-15'.")
        return day
