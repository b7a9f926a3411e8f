"""From dates to the times in years that everything else takes."""

from typing import Any

import numpy as np

from .._core.conversion import as_float, is_traced
from .curve import Curve
from .dates import advance, as_dates, dated_column, tenor
from .dividends import Dividends

_DAY_COUNTS = "actual/365", "actual/360", "30/360", "business/252"
_ROLLS = "modified_following", "following", "preceding", "modified_preceding"
_PERIODS = {
    "daily": "1D",
    "weekly": "1W",
    "monthly": "1M",
    "quarterly": "3M",
    "semiannual": "6M",
    "annual": "1Y",
}


class Calendar:
    """Today's date, a day count and holidays, which turn dates into the years that all else takes.

    A date is a string such as `"2025-03-21"`, a `datetime.date`, a NumPy `datetime64` or a pandas
    `Timestamp`, or a tenor from today such as `"3M"`. A list, array, index or column of them gives
    an array.

    Args:
        today: The date at which time is 0.
        day_count: `"actual/365"`, `"actual/360"`, `"30/360"` on the bond basis, or `"business/252"`.
        holidays: Dates besides weekends that are not business days. Or an exchange's code such as
            `"XNYS"`, which needs the package exchange-calendars.

    Example:
        >>> calendar = jq.Calendar("2025-01-02")
        >>> calendar.time(["2025-03-21", "1Y"]).round(4).tolist()
        [0.2137, 1.0]
        >>> calendar.schedule("1Y", "quarterly").astype(str).tolist()
        ['2025-04-02', '2025-07-02', '2025-10-02', '2026-01-02']
    """

    def __init__(self, today: Any, day_count: str = "actual/365", holidays: Any = ()) -> None:
        self._now = as_dates(today, "today")
        if self._now.ndim:
            raise ValueError(f"today must be one date, got shape {self._now.shape}")
        if not isinstance(day_count, str) or day_count.lower() not in _DAY_COUNTS:
            raise ValueError(f"day_count must be one of {_DAY_COUNTS}, got {day_count!r}")
        self._day_count = day_count.lower()
        if isinstance(holidays, str) and holidays[:1].isalpha():
            holidays = _exchange_holidays(holidays, self.today)
        days = as_dates(list(holidays) if isinstance(holidays, set) else holidays, "holidays")
        self._business = np.busdaycalendar(holidays=days.astype("datetime64[D]").ravel())

    @property
    def today(self) -> Any:
        """The date at which time is 0, as a NumPy `datetime64`."""
        return self._now.astype("datetime64[D]")[()]

    def __repr__(self) -> str:
        count = self._business.holidays.size
        return f"Calendar('{self.today}', {self._day_count!r}{f', {count} holidays' * bool(count)})"

    def time(self, dates: Any) -> Any:
        """The years from today to each date, which are negative for one that has passed.

        The actual day counts include the hour, where both today and the date have one.

        Args:
            dates: A date or a tenor, or a list, array, index or column of them.

        Returns:
            A float for one date, and otherwise a NumPy array with the shape of `dates`.
        """
        dates = as_dates(dates, "dates", self._now)
        today, days = self.today, dates.astype("datetime64[D]")
        if self._day_count == "business/252":
            ends = np.minimum(today, days), np.maximum(today, days)
            count = np.busday_count(*ends, busdaycal=self._business)
            return (np.where(days < today, -count, count) / 252)[()]
        if self._day_count == "30/360":
            (month, first), (months, last) = map(_month_and_day, (today, days))
            last = np.where(first >= 30, np.minimum(last, 30), last)
            return ((30 * (months - month) + last - min(first, 30)) / 360)[()]
        gap = np.where((dates > days) & (self._now > today), dates - self._now, days - today)
        return (gap / np.timedelta64(int(self._day_count[-3:]), "D"))[()]

    def schedule(
        self, end: Any, every: str, *, start: Any = None, roll: str | None = "modified_following"
    ) -> np.ndarray:
        """Dates at even intervals, counted back from `end`.

        Args:
            end: The last date, or a tenor from `start`.
            every: A tenor such as `"3M"`, or `"daily"`, `"weekly"`, `"monthly"`, `"quarterly"`,
                `"semiannual"` or `"annual"`.
            start: Only dates after this one are kept. By default it is today.
            roll: How each date moves to a business day: `"following"`, `"preceding"`, either of those
                after `"modified_"` to stay within the month, or None not to move.

        Returns:
            An increasing NumPy array of dates. `time` turns it into a product's `observations`.
        """
        period = tenor(_PERIODS.get(str(every).lower(), every))
        if period is None or not period[0]:
            raise ValueError(
                f"every must be a tenor such as '3M' or one of {[*_PERIODS]}, got {every!r}"
            )
        if roll not in (None, *_ROLLS):
            raise ValueError(f"roll must be None or one of {_ROLLS}, got {roll!r}")
        first = self._now if start is None else as_dates(start, "start", self._now)
        first, last = (x.astype("datetime64[D]") for x in (first, as_dates(end, "end", first)))
        if first.ndim or last.ndim or not first < last:
            raise ValueError(f"A schedule needs one end after its start, got {first} and {last}")
        count, unit = period
        most = int((last - first).astype(int)) // (count * (28 if unit == "M" else 1))
        dates = advance(last, -count * np.arange(most + 1), unit)
        dates = dates[dates > first]
        if roll is not None:
            rule: Any = roll.replace("_", "")
            dates = np.busday_offset(dates, 0, rule, busdaycal=self._business)
        return np.unique(dates[dates > first])

    def curve(self, dates: Any, zero_rates: Any = None) -> Curve:
        """A `Curve` of zero rates, from dates in any order.

        Args:
            dates: Dates or tenors, with none before today. A rate for today itself is dropped. Or
                one dict, Series or DataFrame of both the dates and the rates.
            zero_rates: The rate to each date, continuously compounded over this day count: 0.05 is
                5%. Leave it out if `dates` holds both.
        """
        times, rates = self._table(dates, zero_rates, "zero_rates")
        if (times < 0).any() or not (times > 0).any():
            raise ValueError(f"A curve needs dates after today, {self.today}, and none before")
        order = np.argsort(times)
        order = order[times[order] > 0]
        return Curve(times[order], rates[order])

    def dividends(self, dates: Any, amounts: Any = None, convention: str = "escrowed") -> Dividends:
        """The `Dividends` that go ex after today. Any others are dropped.

        Args:
            dates: The ex-dates, or one dict, Series or DataFrame of both the dates and the amounts.
            amounts: What one share pays on each date, or on all, in the currency of the spot. Leave
                it out if `dates` holds both.
            convention: `"escrowed"` or `"spot"`, as for `Dividends`.
        """
        dates, amounts = dated_column(dates, amounts, "amounts")
        days = np.atleast_1d(as_dates(dates, "dates", self._now)).astype("datetime64[D]")
        times, amounts = self._table(days, amounts, "amounts")
        ahead = np.flatnonzero(days > self.today)
        # A day count may give a later date no time at all.
        return Dividends(np.maximum(times[ahead], 1e-6), amounts[ahead], convention)

    def _table(self, dates: Any, values: Any, name: str) -> tuple[np.ndarray, Any]:
        dates, values = dated_column(dates, values, name)
        times, values = np.atleast_1d(self.time(dates)), as_float(values, name)
        values = values if is_traced(values) else np.asarray(values)
        if times.ndim > 1 or values.shape not in ((), times.shape):
            raise ValueError(f"{name} has shape {values.shape}, but the dates have {times.shape}")
        return times, values + np.zeros(times.shape)


def _month_and_day(days: Any) -> tuple[Any, Any]:
    months = days.astype("datetime64[M]")
    return months.astype(int), (days - months).astype(int) + 1


def _exchange_holidays(code: str, today: Any) -> np.ndarray:
    try:
        import exchange_calendars
    except ImportError:
        raise ImportError(
            f"holidays={code!r} needs the package exchange-calendars. Install it, or list the dates."
        ) from None
    if code not in exchange_calendars.get_calendar_names():
        raise ValueError(
            f"holidays must be dates, or an exchange's code such as 'XNYS', got {code!r}"
        )
    kind = type(exchange_calendars.get_calendar(code))
    first, last = advance(today, -120, "M"), advance(today, 600, "M")
    if kind.bound_min() is not None:
        first = max(first, as_dates(kind.bound_min(), "").astype("datetime64[D]"))
    if kind.bound_max() is not None:
        last = min(last, as_dates(kind.bound_max(), "").astype("datetime64[D]"))
    sessions = kind(start=str(first), end=str(last)).sessions
    days = first + np.arange(int((last - first).astype(int))) * np.timedelta64(1, "D")
    return np.setdiff1d(days, np.asarray(sessions, "datetime64[D]"))
