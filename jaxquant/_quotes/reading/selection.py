"""Keeping the rows of one underlying, one set of roots and one snapshot."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .columns import VALUES, words
from .notes import Notes, listed
from .spelling import Spelling, clock, is_missing, is_number
from .symbols import bare, contract, underlying_of
from .table import Table


class Choice(NamedTuple):
    """The caller's keywords."""

    date: Any
    underlying: str | None
    root: Any
    snapshot: Any


def is_priced_underlying(table: Table) -> bool:
    """Whether a column called "underlying" holds its price, and not its name."""
    if "underlying" not in table:
        return False
    name, cells, _ = table.columns["underlying"]
    return words(name) == ["underlying"] and is_number(cells[0])


def _names(table: Table) -> np.ndarray | None:
    """The underlying of each row. A column with a name for each strike holds contracts instead."""
    if "underlying" not in table or is_priced_underlying(table):
        return None
    cells = table.columns["underlying"].cells
    strikes = table.columns["strike"].cells if "strike" in table else cells
    if 1 < len(set(cells)) == len(set(zip(cells, strikes, strict=True))) and len(set(strikes)) > 1:
        return None
    return np.array([bare(x) for x in table.cells("underlying")])


def roots(table: Table) -> np.ndarray | None:
    if "root" in table:
        return np.array([bare(x) for x in table.cells("root")])
    if "contract" in table:
        return np.array([bare(x.root) if x else "" for x in map(contract, table.cells("contract"))])
    return _names(table)


def _distinct(labels: np.ndarray | None) -> list[str]:
    return [] if labels is None else sorted(x for x in set(labels.tolist()) if not is_missing(x))


def _by_label(table: Table, role: str, wanted: set[str], labels: list[np.ndarray | None]) -> Table:
    """The rows with a wanted label. If the known `labels` have none, any other column may."""
    for each in labels:
        if each is not None and (chosen := np.isin(each, list(wanted))).any():
            return table.take(chosen)
    for key, column in table.columns.items():
        if key.startswith("?") and (chosen := np.isin([*map(bare, column.cells)], [*wanted])).any():
            return table.recast(key, role).take(chosen)
    present = sorted({x for each in labels for x in _distinct(each)})
    hint = f"The file has {listed(present)}." if present else "No column of the file holds it."
    raise ValueError(f"{role}={listed(sorted(wanted))} is not there. {hint}")


def one_underlying(table: Table, choice: Choice, notes: Notes) -> Table:
    if choice.underlying is not None:
        found = roots(table)
        families = None if found is None else np.array([*map(underlying_of, found)])
        names, wanted = _names(table), {bare(str(choice.underlying))}
        names = None if names is None else np.array([*map(underlying_of, names)])
        table = _by_label(table, "underlying", wanted, [names, families, found])
    if choice.root is not None:
        wanted = {bare(str(x)) for x in np.atleast_1d(choice.root)}
        return _by_label(table, "root", wanted, [roots(table)])
    names, found = _distinct(_names(table)), _distinct(labels := roots(table))
    # An exchange gives a contract with another deliverable, after a split or a merger, a numbered root.
    adjusted = [x for x in found if x[-1].isdigit() and x[:-1] in found and x[:-1][-1].isalpha()]
    if adjusted and labels is not None:
        keep = ~np.isin(labels, adjusted)
        notes.doubts.append(
            f"The {(~keep).sum()} quotes of the adjusted root {listed(adjusted)} are left out. Give "
            "root= to choose."
        )
        return one_underlying(table.take(keep), choice._replace(underlying=None), notes)
    if len({*map(underlying_of, names)}) > 1:
        name = table.columns["underlying"].name
        raise ValueError(
            f"Column {name!r} has several underlyings: {listed(names)}. Give underlying=."
        )
    if not names and len({*map(underlying_of, found)}) > 1:
        raise ValueError(
            f"The contracts have several roots: {listed(found)}. Give root= or underlying=."
        )
    return table


def moment(cell: str, spelling: Spelling) -> float:
    """A number that puts dates, times of day and plain numbers each in order. NaN for other text."""
    hour = clock(cell)
    with contextlib.suppress(ValueError):
        day = spelling.date(cell)
        return day if hour is None else day // 1 + hour[0] / 24
    if hour is not None:
        return hour[0] / 24
    with contextlib.suppress(ValueError):
        return spelling.number(cell)
    return np.nan


def at_snapshot(table: Table, snapshot: Any) -> Table:
    """The rows whose time of day is `snapshot`, or which have that very cell."""
    text, wanted = str(snapshot), clock(str(snapshot))

    def matches(cell: str) -> bool:
        found = clock(cell)
        if wanted is None or found is None:
            return cell.casefold() == text.casefold()
        late = 3600 * (found[0] - wanted[0])
        return -0.5 < late < (0.5 if text.count(":") > 1 else 59.5)

    others = [k for k in table.columns if k.startswith("?") or k in ("maturity", "created")]
    for key in (k for k in ("snapshot", "date", *others) if k in table and k not in VALUES):
        cells = table.columns[key].cells
        known = {x: matches(x) for x in set(cells)}
        if any(known.values()):
            chosen = np.array([known[x] for x in cells])
            return (table if key == "date" else table.recast(key, "snapshot")).take(chosen)
    raise ValueError(f"No column holds snapshot={text!r}. Give a time of day, 'first' or 'last'.")
