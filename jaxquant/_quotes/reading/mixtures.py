"""Finding a column that tells several chains apart, whatever its name.

A file may stack days, snapshots or underlyings. That shows as contracts that repeat with other
prices, or as a column whose groups are each a chain of their own. The reader then uses that column,
if a keyword says which group is wanted, or else names it and asks.
"""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np

from .columns import LEVELS, SIDES, SINGLE_VALUES, TIMES, VALUES
from .notes import Notes, listed
from .selection import Choice, moment, roots
from .spelling import clock, is_missing, is_number, is_time, ordinal, show_date
from .symbols import contract, settles_at_open
from .table import Table

# Dates of a contract's own life, which differ within one chain.
_OTHER_DATE = re.compile(
    r"last|expi|matur|settl|deliv|creat|list|issu|start|first|next|div|pay", re.I
)
_TICKER = re.compile(r"[\^$]?[A-Z][A-Z0-9.]{1,7}( \w+){0,2}")
_FLAGS = {"TRUE", "FALSE", "YES", "NO", "ITM", "ATM", "OTM", "AM", "PM", "REGULAR"}


def _codes(*columns: Any) -> np.ndarray:
    """A number for each distinct row of these columns."""
    known: dict[tuple, int] = {}
    return np.array([known.setdefault(row, len(known)) for row in zip(*columns, strict=True)])


def _count(*columns: Any) -> int:
    return len(set(zip(*columns, strict=True)))


class _Rows(NamedTuple):
    """Codes for each row's expiry and side, and its strike and its price as numbers.

    `roles` are the columns that went into these, which therefore cannot be what splits the rows.
    """

    expiry: np.ndarray
    side: np.ndarray
    strike: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    roles: set[str]

    @staticmethod
    def of(table: Table) -> "_Rows":
        table, blank = table.aside(), [""] * len(table.lines)
        named = [*map(contract, table.cells("contract"))] if "contract" in table else None
        time = table.first_of(("expiry", *TIMES))
        time = None if named and time != "expiry" else time
        times = table.cells(time) if time else [x and x.expiry for x in named] if named else blank
        found = roots(table)
        settles = [blank if found is None else [*map(settles_at_open, found)]]
        settles += [table.cells("settles")] if "settles" in table else []
        sides = [
            [x.lower() for x in table.cells(k)] for k in ("type", "is_call", "half") if k in table
        ]
        sides += [[x and x.sign for x in named]] if named else [blank]
        level = table.first_of(LEVELS)
        strike = (
            table.numbers(level)
            if level
            else np.array([x.strike if x else np.nan for x in named or []])
        )
        has_spread = "bid" in table and "ask" in table
        value = table.first_of(SINGLE_VALUES)
        prices = ("bid", "ask") if has_spread else (value, value)
        bid, ask = (table.numbers(x) if x else np.zeros(len(blank)) for x in prices)
        roles = {time, level, "contract", "type", "is_call", "half", "settles", *VALUES}
        return _Rows(
            _codes(times, *settles), _codes(*sides), strike, bid, ask, {x for x in roles if x}
        )

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each quoted row, and the next one by strike of its expiry and side."""
        order = np.lexsort((self.strike, self.side, self.expiry))
        order = order[(self.ask[order] > 0) & np.isfinite(self.strike[order])]
        a, b = order[:-1], order[1:]
        is_next = (self.expiry[a] == self.expiry[b]) & (self.side[a] == self.side[b])
        return a[is_next], b[is_next]


def one_chain(table: Table, choice: Choice, notes: Notes) -> Table:
    """The table, once no column is left that splits it into several chains."""
    while (key := _splitting_column(table)) is not None:
        table = _use(table, key, choice, notes)
    return table


def _splitting_column(table: Table) -> str | None:
    rows = _Rows.of(table)
    others = {
        k: x.cells
        for k, x in table.columns.items()
        if k not in rows.roles and len(set(x.cells)) > 1
    }
    # A column that reads as a date, a time or a name explains more than a number does.
    keys = sorted(others, key=lambda k: (k != "date", is_number(others[k][0])))
    a, b = rows.pairs()
    differs = (rows.bid[a] != rows.bid[b]) | (rows.ask[a] != rows.ask[b])
    repeats = (rows.strike[a] == rows.strike[b]) & differs
    if not repeats.any():
        return next((k for k in keys if _holds_chains(table, rows, k)), None)
    a, b, quoted = a[repeats], b[repeats], (rows.ask > 0).sum()
    copies = np.bincount(_codes(rows.expiry, rows.side, rows.strike)).max()
    # The columns that differ between nearly all the repeats.
    apart = [
        k
        for k in keys
        if np.mean([others[k][i] != others[k][j] for i, j in zip(a, b, strict=True)]) > 0.9
    ]
    for key in apart:
        cells = others[key]
        is_label = not is_number(cells[a[0]]) and not key.startswith(("spot", "underlying_price"))
        if len(set(cells)) <= 2 * copies and (is_label or a.size > 2):
            return key
    if a.size < max(3, quoted / 5):  # So few repeats are strays, and not a second chain.
        return next((k for k in keys if _holds_chains(table, rows, k)), None)
    if apart:
        return apart[0]
    if ((rows.bid[a] > rows.ask[b]) | (rows.bid[b] > rows.ask[a])).sum() > quoted / 4:
        raise ValueError(
            f"{a.size} contracts repeat with other prices, as on lines {table.lines[a[0]]} and "
            f"{table.lines[b[0]]}, and no column tells them apart. Keep one day, time and underlying."
        )
    return None


def _holds_chains(table: Table, rows: _Rows, key: str) -> bool:
    """Whether a column's groups are chains of their own, although no contract repeats."""
    name, cells, _ = table.columns[key]
    group = _codes(cells)
    sizes = np.bincount(group)
    if (
        not key.startswith("?")
        or sizes.min() < 2
        or sizes.mean() < 3
        or any(map(is_missing, set(cells)))
    ):
        return False
    follows_expiry = _count(rows.expiry, group) == _count(rows.expiry)
    is_stacked = np.count_nonzero(np.diff(group)) < sizes.size
    if "spot" in table and not follows_expiry:
        spot = table.aside().numbers("spot")
        if _count(group, spot) == sizes.size and np.ptp(spot) > 2e-3 * spot.max():
            return True
    if all(map(is_time, set(cells))) and not any(map(table.spelling.tenor, set(cells))):
        shares_strikes = _count(rows.strike, rows.side, group) > _count(rows.strike, rows.side)
        is_candidate = "date" not in table and not _OTHER_DATE.search(name) and shares_strikes
        return bool(
            is_candidate and (follows_expiry or is_stacked) and _are_quote_dates(table, key)
        )
    if any(map(is_number, set(cells))) or _count(rows.side, group) == _count(rows.side):
        return False
    are_tickers = all(_TICKER.fullmatch(x) and x not in _FLAGS for x in set(cells))
    if follows_expiry:
        # Names with no digits are no labels of the expiries.
        return bool(
            are_tickers
            and is_stacked
            and not re.search(r"\d", "".join(set(cells)))
            and sizes.size < _count(rows.expiry)
        )
    return _is_rough_only_between(rows, group) or (are_tickers and _is_in_runs(rows, group))


def _are_quote_dates(table: Table, key: str) -> bool:
    """False for dates that move with the expiry, or that cannot be compared with it."""
    with contextlib.suppress(ValueError):
        look = table.aside()
        days, expiries = look.parse(key, table.spelling.date) // 1, look.expiries()
        if expiries is None and (years := look.maturities(None)) is not None:
            expiries = 365 * years
        return expiries is not None and np.ptp(days) > 0 and np.ptp(expiries - days) > 5
    return False


def _is_in_runs(rows: _Rows, group: np.ndarray) -> bool:
    """Whether each group keeps to a range of strikes, or to one stretch of the file."""
    a, b = rows.pairs()
    runs = _count(rows.expiry, rows.side, group) - _count(rows.expiry, rows.side)
    return bool(
        0 < (group[a] != group[b]).sum() <= runs or np.count_nonzero(np.diff(group)) <= group.max()
    )


def _is_rough_only_between(rows: _Rows, group: np.ndarray) -> bool:
    """Whether quotes zigzag along the strikes, and stop doing so within each group."""

    def turns(rows: _Rows) -> int:
        a, b = rows.pairs()
        move = (rows.bid[b] > 1.02 * rows.ask[a]).astype(int) - (rows.bid[a] > 1.02 * rows.ask[b])
        return int(((b[:-1] == a[1:]) & (move[:-1] * move[1:] < 0)).sum())

    pooled = turns(rows)
    within = turns(rows._replace(expiry=_codes(rows.expiry, group)))
    return pooled >= 2 * _count(rows.expiry, rows.side) and within <= pooled / 4


def _use(table: Table, key: str, choice: Choice, notes: Notes) -> Table:
    """The rows that the keywords choose by the column `key`. If they do not, the error says how."""
    name, cells, _ = table.columns[key]
    values, spelling = list(dict.fromkeys(cells)), table.spelling
    if (
        all(x.lower() in SIDES for x in values)
        and not {"type", "is_call", "half"} & table.columns.keys()
    ):
        notes.assumed.append(f"Column {name!r} says which are calls and which are puts.")
        return table.recast(key, "type")
    moments = {x: moment(x, spelling) for x in values}
    when = np.array([moments[x] for x in cells])
    are_dates = ((when > ordinal(1900, 1, 1)) & (when < ordinal(2200, 1, 1))).all()
    days = np.unique(when // 1) if are_dates else np.zeros(0)
    if days.size > 1:
        if (
            choice.date is not None
            and (day := spelling.keyword_date("date", choice.date) // 1) in days
        ):
            notes.assumed.append(f"Column {name!r} holds the date of each quote.")
            return table.recast(key, "date").take(when // 1 == day)
        first, last = show_date(days[0]), show_date(days[-1])
        remedy = f"It has {days.size} dates, from {first} to {last}. Give one as date=."
    elif np.isfinite(when).all() and choice.snapshot in ("first", "last") and np.ptp(when) > 0:
        chosen = when == (when.min() if choice.snapshot == "first" else when.max())
        # Times that differ from row to row are not whole snapshots.
        if chosen.mean() * len(values) > 0.3 and chosen.sum() > 1:
            table = (
                table.take(chosen) if key == "date" else table.recast(key, "snapshot").take(chosen)
            )
            notes.assumed.append(
                f"The {choice.snapshot} snapshot is {name!r} = {cells[np.argmax(chosen)]!r}."
            )
            return table
        remedy = "Keep the rows of one snapshot."
    elif days.size or all(map(clock, values)):
        remedy = f"Give snapshot= one of {listed(values)}, or 'first' or 'last'."
    else:
        remedy = f"Give underlying=, root= or snapshot= one of {listed(values)}."
    raise ValueError(
        f"Column {name!r} splits the rows into several chains, which must not be mixed. {remedy} To "
        f"give it another meaning or none, use columns={{{name!r}: ...}}."
    )
