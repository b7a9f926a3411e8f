"""Columns of cells under their roles, and the units they are in."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .cells import Number
from .columns import TIMES, words
from .notes import Notes
from .spelling import PER_YEAR, UNIT, Spelling, is_missing, is_number


class Column(NamedTuple):
    """`places` are its numbers in the sheet: two, if calls and puts have one each."""

    name: str
    cells: list[str]
    places: tuple[int, ...] = ()


@dataclasses.dataclass
class Table:
    """One row an option. A column with no role is under "?" and its number.

    `read` holds the roles whose cells have been used.
    """

    columns: dict[str, Column]
    lines: list[int]
    spelling: Spelling
    header: list[str] = dataclasses.field(default_factory=list)
    read: set[str] = dataclasses.field(default_factory=set)

    def __contains__(self, role: str) -> bool:
        return role in self.columns and not all(map(is_missing, self.columns[role].cells))

    def first_of(self, roles: Iterable[str]) -> str | None:
        return next((role for role in roles if role in self), None)

    def take(self, chosen: np.ndarray) -> "Table":
        rows = np.flatnonzero(chosen).tolist()
        columns = {k: x._replace(cells=[x.cells[i] for i in rows]) for k, x in self.columns.items()}
        return Table(columns, [self.lines[i] for i in rows], self.spelling, self.header, self.read)

    def cells(self, role: str) -> list[str]:
        self.read.add(role)
        return self.columns[role].cells

    def recast(self, key: str, role: str) -> "Table":
        """With the column `key` in this role. One that had it becomes a column with none."""
        columns = {f"?{k}" if k == role else k: x for k, x in self.columns.items() if k != key}
        return dataclasses.replace(self, columns=columns | {role: self.columns[key]})

    def aside(self) -> "Table":
        """For a look that does not count as using a column."""
        return dataclasses.replace(self, read=set())

    def record(self, notes: Notes) -> None:
        for key, column in self.columns.items():
            names = [self.header[i] for i in column.places] or [column.name]
            if key in self.read and (column.places or not self.header):
                meaning = key.removesuffix("_or_volume").replace("_", " ")
                notes.used[meaning] = list(dict.fromkeys(names))
            elif column.places and not all(map(is_missing, set(column.cells))):
                notes.ignored += [x for x in names if x not in notes.ignored]

    def parse(self, role: str, convert: Callable[[str], Any]) -> np.ndarray:
        name, cells = self.columns[role].name, self.cells(role)
        known: dict[tuple[type, str], Any] = {}
        for line, cell in zip(self.lines, cells, strict=True):
            if (type(cell), cell) not in known:
                try:
                    known[type(cell), cell] = convert(cell)
                except ValueError as error:
                    raise ValueError(f"Line {line}, column {name!r}: {error}") from None
        return np.array([known[type(x), x] for x in cells], float)

    def numbers(self, role: str) -> np.ndarray:
        return self.parse(role, self.spelling.number)

    def amounts(self, role: str, spot: float) -> np.ndarray:
        """Prices or forwards. With a spot of 100, percent of the spot are the same numbers."""
        name, cells, _ = self.columns[role]
        if spot != 100 and any("%" in x for x in (name, *cells)):
            raise ValueError(
                f"Column {name!r} is in percent, but must be in the currency of the spot. If it "
                f"holds volatilities, give columns={{{name!r}: ...}} with the meaning 'vol'. If it "
                "is in percent of the spot, and so are the strikes, give spot=100."
            )
        return self.numbers(role)

    def says_percent(self, role: str, fraction: float) -> bool:
        """A spreadsheet stores 25% as 0.25. So numbers up to `fraction` overrule a header's sign."""
        name, cells, _ = self.columns[role]
        if (has_sign := np.array(["%" in x for x in cells])).any():
            sizes = np.abs(self.numbers(role))
            is_small = (sizes > 0) & (sizes <= fraction)
            if (is_unclear := is_small & ~has_sign).any() and not (is_small & has_sign).any():
                i = np.argmax(is_unclear)
                raise ValueError(
                    f"Line {self.lines[i]}, column {name!r}: {cells[i]!r} looks like a decimal, but "
                    "other cells have a percent sign. Write them all in one way."
                )
            return True
        are_stored = all(isinstance(x, Number) or is_missing(x) for x in cells)
        return "%" in name and not (
            are_stored and np.nanmedian(np.abs(self.numbers(role))) <= fraction
        )

    def fractions(self, role: str, unit: str | None) -> np.ndarray:
        """Volatilities, rates or yields as decimals."""
        values, is_vol = self.numbers(role), role.startswith("vol")
        sizes = np.abs(values[np.abs(values) > 0])
        if unit is None and self.says_percent(role, 2 if is_vol else 0.2):
            unit = "percent"
        # The header says percent and the stored numbers say decimal, and a rate could be either.
        is_torn = not is_vol and "%" in self.columns[role].name
        if unit is None and sizes.size:
            size, low, high = (np.median(sizes), 2, 5) if is_vol else (sizes.max(), 0.2, 0.5)
            if low < size <= high or (not is_vol and size > 50) or is_torn:
                keyword = "vol_unit" if is_vol else "rate_unit"
                raise ValueError(
                    f"Column {self.columns[role].name!r} has values such as {size:g}, which may be "
                    f"percent or decimal. Give {keyword}='percent' or {keyword}='decimal'."
                )
            unit = "percent" if size > high else "decimal"
        return values / 100 if unit == "percent" else values

    def holds_dates(self, role: str) -> bool:
        cell = next(x for x in self.columns[role].cells if not is_missing(x))
        if is_number(cell):
            return self.spelling.number(cell) > 25_000
        return self.spelling.tenor(cell) is None

    def expiries(self) -> np.ndarray | None:
        roles = ["expiry", "maturity"]
        # Beside a count to expiry, a column called "time" is that of the quotes.
        if "maturity" in self and words(self.columns["maturity"].name) == ["time"]:
            roles = ["expiry"] if self.first_of(("days", "years")) else roles
        role = next((x for x in roles if x in self and self.holds_dates(x)), None)
        return None if role is None else np.floor(self.parse(role, self.spelling.date))

    def maturities(self, unit: str | None, expiries: np.ndarray | None = None) -> np.ndarray | None:
        """Years to expiry, from a column of tenors or counts."""
        role = next((x for x in TIMES if x in self and not self.holds_dates(x)), None)
        if role is None:
            return None
        name, cells, _ = self.columns[role]
        if not any(map(is_number, cells)):
            return self.parse(role, self._tenor)
        counts = self.numbers(role)
        unit = unit or _named_unit(name, role) or _guessed_unit(role, counts, expiries)
        if unit is None:
            raise ValueError(
                f"Column {name!r} counts up to {np.nanmax(counts):g} in an unknown unit. Put the "
                "unit in its name, as in 'term (months)', or for a table of quotes give "
                "maturity_unit='days', 'weeks', 'months' or 'years'."
            )
        return counts / PER_YEAR[unit[0]]

    def _tenor(self, cell: str) -> float:
        years = math.nan if is_missing(cell) else self.spelling.tenor(cell)
        if years is None:
            raise ValueError(f"{cell!r} is not a tenor such as 3M.")
        return years


def _named_unit(name: str, role: str) -> str | None:
    """The unit in a name such as "Tenor (M)" or "days_to_expiry"."""
    # Outside brackets a single letter may be anything.
    spelled = [x for x in words(name) if len(x) > 1 or f"({x})" in name.lower()]
    return next((x for x in (*spelled, role) if re.fullmatch(UNIT, x)), None)


def _guessed_unit(role: str, counts: np.ndarray, expiries: np.ndarray | None) -> str | None:
    longest, span = np.nanmax(counts), np.nanmax(counts) - np.nanmin(counts)
    if expiries is not None and span > 0:
        days_each = (np.nanmax(expiries) - np.nanmin(expiries)) / span
        for unit in ("days", "years"):
            if abs(days_each * PER_YEAR[unit[0]] / 365 - 1) < 0.1:
                return unit
    if longest > 120:
        return "days"
    has_small_fractions = np.any(counts % 1 > 0) and longest <= 30 and np.nanmin(counts) < 2
    if has_small_fractions or (role != "expiry" and longest <= 5):
        return "years"
    return None
