"""When the quotes were made: from a keyword, a column or a title."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .notes import Notes
from .spelling import show_date
from .table import Table
from .titles import Facts


class Stamp(NamedTuple):
    """`day` has a fraction if the time is known in UTC. `text` is as written, with any time of day."""

    day: float | None
    text: str = ""


def find_stamp(table: Table, facts: Facts, date: Any, notes: Notes) -> Stamp:
    stated = _stated(table, facts, is_needed=date is None)
    if date is not None:
        day = table.spelling.keyword_date("date", date)
        has_time = day % 1 or ":" in str(date).removesuffix(" 00:00:00")
        if stated.day is not None and day // 1 != stated.day // 1:
            notes.assumed.append(
                f"The quotes are of date=, though the file says {show_date(stated.day)}."
            )
        elif stated.day is not None and not has_time:
            return stated
        return Stamp(day, str(date))
    if "later_date" in facts and "date" not in table:
        counted = table.spelling.date(facts["later_date"]) - int(facts["days_before"])
        if stated.day is not None and counted == stated.day // 1:
            return stated
        if stated.day is not None:
            notes.doubts.append(
                f"The title is dated {show_date(stated.day)}, but the days to expiry count from "
                f"{show_date(counted)}, which is used. Give date= to choose."
            )
        return Stamp(counted)
    return stated


def _stated(table: Table, facts: Facts, is_needed: bool) -> Stamp:
    """What the file says. An unclear date in a title is an error only if it is needed."""
    stated = Stamp(None)
    if "date" in table:
        stamps = table.parse("date", table.spelling.date)
        middle = np.argsort(stamps)[np.isfinite(stamps).sum() // 2]
        stated = Stamp(float(np.nanmedian(stamps)), table.cells("date")[middle])
    elif "date" in facts:
        with contextlib.nullcontext() if is_needed else contextlib.suppress(ValueError):
            stated = Stamp(table.spelling.date(facts["date"]), facts["date"])
    if "snapshot" in table and stated.day is not None and ":" in table.cells("snapshot")[0]:
        return stated._replace(text=table.cells("snapshot")[0])
    return stated
