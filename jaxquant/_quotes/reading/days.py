"""The days of a file. A long history is split by its date column before the rest is parsed."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .cells import Row, Sheet, Source, as_text
from .layout import Style, find_table, locate
from .sources import load
from .spelling import Spelling, is_missing, show_date
from .table import Table
from .titles import Facts

_HEAD = 300


class Day(NamedTuple):
    """One day's rows and the title's facts. `undated` are the lines that belong to no day."""

    table: Table
    facts: Facts
    undated: list[int]


class Days(NamedTuple):
    """`rows_of(day)` gives the rows of one of `days`, or all rows for None."""

    days: list[float]
    rows_of: Callable[[float | None], Day]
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
        if np.nanmax(stamps) - np.nanmin(stamps) < 1 / 24:
            table = table.recast("created", "date")
    stamps = _stamps(table)
    days = np.unique(stamps[np.isfinite(stamps)]).tolist()
    return Days(days, lambda day: _one_day(table, facts, stamps, day), table.spelling)


def _stamps(table: Table) -> np.ndarray:
    return table.parse("date", table.spelling.date) // 1 if "date" in table else np.zeros(0)


def _one_day(table: Table, facts: Facts, stamps: np.ndarray, day: float | None) -> Day:
    if day is None:
        return Day(table, facts, [])
    undated = sorted({table.lines[i] for i in np.flatnonzero(np.isnan(stamps))})
    return Day(table.take(stamps == day), facts, undated)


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
            return -1.0 if is_missing(cell) else spelling.date(cell) // 1
        except ValueError:
            return -1.0

    known = {x: day_of(text) for x, text in texts.items()}
    stamps = np.array([known[x] for x in cells])
    stamps[:start] = -1.0
    days = np.unique(stamps[stamps > 0]).tolist()
    style = style._replace(dayfirst=spelling.dayfirst)

    def rows_of(day: float | None) -> Day:
        lines = None if day is None else np.flatnonzero((stamps == day) | (stamps < 0)).tolist()
        table, facts = find_table([source.sheet(lines)], None, style)
        return _one_day(table, facts, _stamps(table), day)

    return Days(days, rows_of, spelling) if len(days) > 1 else None
