"""The days of a file. A long history is split by its date column before the rest is parsed."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .cells import Row, Sheet, Source, as_text, load
from .layout import Style, find_table, locate
from .notes import Notes
from .spelling import Spelling, is_missing, show_date
from .table import Table

_HEAD = 300


class Days(NamedTuple):
    """`table(day)` gives the rows of one of `days`, or all rows for None, and the title's facts."""

    days: list[float]
    table: Callable[[float | None], tuple[Table, dict[str, str]]]
    spelling: Spelling

    def choose(self, day: float | None) -> float | None:
        if len(self.days) < 2:
            return None
        if day is None or day // 1 not in self.days:
            raise ValueError(
                f"There are {len(self.days)} dates, from {show_date(self.days[0])} to "
                f"{show_date(self.days[-1])}. Give one of them as date=."
            )
        return day // 1


def open_days(path: Any, sheet: str | None, style: Style) -> Days:
    sources = load(path)
    if len(sources) == 1 and sheet is None and (days := _split_early(sources[0], style)):
        return days
    table, facts = find_table([x.sheet() for x in sources], sheet, style)
    if "created" in table and "date" not in table:
        # Deribit dates a summary so, but in a list of instruments it is when each was listed.
        stamps = table.aside().parse("created", table.spelling.date)
        table = (
            table.recast("created", "date")
            if np.nanmax(stamps) - np.nanmin(stamps) < 1 / 24
            else table
        )
    stamps = table.parse("date", table.spelling.date) // 1 if "date" in table else np.zeros(0)
    return Days(
        np.unique(stamps[np.isfinite(stamps)]).tolist(),
        lambda day: (table if day is None else table.take(stamps == day), facts),
        table.spelling,
    )


def _split_early(source: Source, style: Style) -> Days | None:
    if source.size <= _HEAD:
        return None
    head = source.sheet(range(_HEAD))
    located = None
    with contextlib.suppress(ValueError):  # Reading the whole file gives the error, if it stands.
        located = locate(head, style)
    if located is None or "date" not in located[0] or not located[0].columns["date"].places:
        return None
    cells = source.column(located[0].columns["date"].places[0])
    start, texts = head.rows[located[1]].line, {x: as_text(x) for x in set(cells)}
    spelling = Spelling(
        Sheet("", [*head.rows, Row(0, [*texts.values()])], head.separator), *style[:2]
    )

    def day_of(cell: str) -> float:
        """-1 for a cell that is no date. Every day keeps its line, to skip it or to name it."""
        try:
            return math.nan if is_missing(cell) else spelling.date(cell) // 1
        except ValueError:
            return -1.0

    known = {x: day_of(text) for x, text in texts.items()}
    stamps = np.array([known[x] for x in cells])
    stamps[:start] = -1.0
    days = np.unique(stamps[stamps > 0]).tolist()
    style = style._replace(dayfirst=spelling.dayfirst)

    def table(day: float | None) -> tuple[Table, dict[str, str]]:
        lines = None if day is None else np.flatnonzero((stamps == day) | (stamps < 0)).tolist()
        return find_table([source.sheet(lines)], None, style)

    return Days(days, table, spelling) if len(days) > 1 else None


class Stamp(NamedTuple):
    """When the quotes were made. `day` has a fraction if that is known in UTC. `text` is in full."""

    day: float | None
    text: str = ""


def find_stamp(table: Table, facts: dict[str, str], date: Any, notes: Notes) -> Stamp:
    spelling, stated = table.spelling, Stamp(None)
    if "date" in table:
        stamps = table.parse("date", spelling.date)
        middle = np.argsort(stamps)[np.isfinite(stamps).sum() // 2]
        stated = Stamp(float(np.nanmedian(stamps)), table.cells("date")[middle])
    elif "date" in facts and date is None:
        stated = Stamp(spelling.date(facts["date"]), facts["date"])
    elif "date" in facts:
        with contextlib.suppress(ValueError):
            stated = Stamp(spelling.date(facts["date"]), facts["date"])
    if (
        "snapshot" in table
        and stated.day is not None
        and ":" in (cell := table.cells("snapshot")[0])
    ):
        stated = stated._replace(text=cell)
    if date is not None:
        day = spelling.keyword_date("date", date)
        if stated.day is not None and day // 1 != stated.day // 1:
            notes.assumed.append(
                f"The quotes are of date=, though the file says {show_date(stated.day)}."
            )
        elif (
            stated.day is not None
            and not day % 1
            and ":" not in str(date).removesuffix(" 00:00:00")
        ):
            return stated
        return Stamp(day, str(date))
    if "later_date" in facts and "date" not in table:
        counted = spelling.date(facts["later_date"]) - int(facts["days_before"])
        if stated.day is not None and counted == stated.day // 1:
            return stated
        if stated.day is not None:
            notes.doubts.append(
                f"The title is dated {show_date(stated.day)}, but the days to expiry count from "
                f"{show_date(counted)}, which is used. Give date= to choose."
            )
        return Stamp(counted)
    return stated
