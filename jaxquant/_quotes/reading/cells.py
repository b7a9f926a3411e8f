"""Rows of cells as text, which every kind of source becomes."""

import datetime
import numbers
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

MAX_CELLS = 20_000_000
_LONGEST_CELL = 200


class Number(str):
    """A cell that was stored as a number, so that its decimal mark is known."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """The rows that are not empty."""

    name: str
    rows: list[Row]
    separator: str = ""


class Source(NamedTuple):
    """A sheet of `size` lines, whose cells become text only when they are asked for.

    Attributes:
        rows: Maps the numbers of some lines to those rows.
        column: Maps a column's number to its cell on each line, as it is stored.
    """

    name: str
    size: int
    rows: Callable[[Sequence[int]], list[Row]]
    column: Callable[[int], Sequence[Any]]
    separator: str = ""

    def sheet(self, lines: Sequence[int] | None = None) -> Sheet:
        return Sheet(
            self.name, self.rows(range(self.size) if lines is None else lines), self.separator
        )


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return " ".join(unicodedata.normalize("NFKC", value[:_LONGEST_CELL]).split())
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds() / 86400}d"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        # JSON allows any number of digits.
        if isinstance(value, int) and value.bit_length() > 1000:
            return "inf"
        return "" if value != value else Number(repr(float(value)).removesuffix(".0"))
    return "" if value is None else str(value)[:_LONGEST_CELL]


def as_rows(records: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    rows = (Row(i + 1, [as_text(x) for x in cells]) for i, cells in records)
    return [row for row in rows if any(row.cells)]


def from_lists(name: str, records: list[list[Any]], separator: str = "") -> Source:
    check_size(sum(map(len, records)), MAX_CELLS, "cells")
    return Source(
        name,
        len(records),
        lambda lines: as_rows((i, records[i]) for i in lines),
        lambda j: [
            x[j] if j < len(x) and not isinstance(x[j], list | dict) else "" for x in records
        ],
        separator,
    )


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"The data pass the limit of {limit:,} {unit}, unpacked. Split them.")
