"""The hours between a quote and the settlement of a US contract, on New York's clock."""

import datetime
import re
import zoneinfo

import numpy as np

from .notes import Notes
from .selection import roots
from .spelling import clock
from .stamps import Stamp
from .symbols import contract, is_us_index, settles_at_open, underlying_of
from .table import Table

# In hours, in New York. Cboe's indices also trade before the open.
_EARLY, _OPEN, _CLOSE = 3.0, 9.5, 16.0


def is_third_friday(dates: np.ndarray) -> np.ndarray:
    fridays = np.unique(dates[dates % 7 == 5])
    return np.isin(dates, [x for x in fridays if 15 <= datetime.date.fromordinal(int(x)).day <= 21])


def hours_to_settlement(
    table: Table, dates: np.ndarray, stamp: Stamp, notes: Notes
) -> np.ndarray | float:
    """The hour at which each option settles, less that of the quotes. It needs a US exchange."""
    found = roots(table)
    labels = [""] * dates.size if found is None else found.tolist()
    is_early = np.array([*map(settles_at_open, labels)])
    if "settles" in table:
        is_early = np.array(
            [x.lower() in ("1", "am", "true", "open") for x in table.cells("settles")]
        )
    named = contract(table.columns["contract"].cells[0]) if "contract" in table else None
    is_us = "settles" in table or bool(named and named.is_us_listed)
    is_us = is_us or any(map(is_us_index, set(labels)))
    now = _hour_in_new_york(stamp) if is_us else None
    if now is None and (not is_early.any() or (is_early.all() and "settles" not in table)):
        notes.assumed.append("A maturity is whole days over 365.")
        return 0.0
    if is_early.all() and not table.first_of(("root", "contract", "settles")):
        # "SPX" then names the index and not the root, so it stands beside the weekly options too.
        is_vix = np.array([underlying_of(x) == "VIX" for x in labels])
        is_early = is_vix | is_third_friday(dates) | is_third_friday(dates - 1)
    when = "the close" if now is None else f"{int(now % 24):02}:{round(60 * now) % 60:02}"
    if now is not None and now < 0:
        when += " on the day before their date"
    early = f", or at 09:30 for {is_early.sum()} rows" * bool(is_early.any())
    notes.assumed.append(f"The quotes are of {when} in New York. Options settle at 16:00{early}.")
    return np.where(is_early, _OPEN, _CLOSE) - (_CLOSE if now is None else now)


def _hour_in_new_york(stamp: Stamp) -> float | None:
    """Counted from the start of the stamp's date there, or None if it is not known.

    Quotes from outside the sessions are those of the close before.
    """
    assert stamp.day is not None
    hour, zone = clock(stamp.text) or (24 * (stamp.day % 1), "UTC")
    if hour == 0:
        return None
    if offset := re.fullmatch(r"Z|UTC|GMT|([+-]\d\d):?(\d\d)", zone):
        shift = datetime.timedelta(
            hours=int(offset[1] or 0), minutes=int((offset[1] or "+")[0] + (offset[2] or "0"))
        )
        local = datetime.datetime.fromordinal(int(stamp.day)) + datetime.timedelta(hours=hour)
        there = local.replace(tzinfo=datetime.timezone(shift)).astimezone(
            zoneinfo.ZoneInfo("America/New_York")
        )
        hour = 24 * (there.date() - local.date()).days + there.hour + there.minute / 60
    elif zone not in ("ET", "EST", "EDT") and (zone or not _OPEN <= hour <= _CLOSE + 0.25):
        return None
    if hour == 0:  # A daily record is often stamped with the midnight that starts its day.
        return _CLOSE
    days, hour = divmod(hour, 24)
    if hour < _EARLY:
        return 24 * (days - 1) + _CLOSE
    is_weekend = (stamp.day // 1 + days) % 7 in (6, 0)
    return 24 * days + (_CLOSE if is_weekend else min(hour, _CLOSE))
