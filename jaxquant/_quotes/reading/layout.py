"""Finding the table in a file, and the facts written around it."""

import re
from typing import Any

from .cells import Row, Sheet, load
from .chains import as_chain
from .columns import TIMES, recognise, words
from .matrices import as_matrix
from .spelling import Spelling, is_number, is_time
from .table import Column, Table

_TITLE_ROWS = 50


def find_table(
    source: Any, name: str | None, decimal: str | None, dayfirst: bool | None
) -> tuple[Table, dict[str, str]]:
    """The one table of quotes, and the cells outside it that give the spot, date or expiry."""
    sheets = load(source)
    if name is not None and name not in [x.name for x in sheets]:
        raise ValueError(f"sheet={name!r} is not among {[x.name for x in sheets]}.")
    found, notes = {}, []
    for sheet in sheets:
        located = None
        if name in (None, sheet.name):
            located = _locate(sheet, Spelling(sheet, decimal, dayfirst))
        if located:
            found[sheet.name] = (*located, sheet)
        elif len(sheet.rows) <= _TITLE_ROWS:
            notes.append(sheet.rows)
    if len(found) > 1:
        raise ValueError(f"The sheets {list(found)} all hold quotes. Give sheet=.")
    if not found:
        first = next((x.rows[0].cells[:12] for x in sheets if x.rows), [])
        raise ValueError(
            "Found no quotes. They need a header that names a strike and a bid and ask, a price or "
            f"an implied volatility, or a matrix of volatilities. The first row is {first!r}."
        )
    ((table, start, sheet),) = found.values()
    facts: dict[str, str] = {}
    for rows in (*notes, sheet.rows[:start]):
        facts |= _facts(rows)
    # A separator such as "20-Jun-25 (17d)" dates the quotes.
    for row in sheet.rows[start : start + 3]:
        if (days := re.search(r"^(.*)\((\d+)d\)", row.cells[0], re.I)) and is_time(days[1]):
            facts |= {"later_date": days[1], "days_before": days[2]}
    return table, facts


def _locate(sheet: Sheet, spelling: Spelling) -> tuple[Table, int] | None:
    rows = sheet.rows
    for i, row in enumerate(rows[:_TITLE_ROWS]):
        if table := as_chain(rows[:i], row, rows[i + 1 :], spelling):
            return table, i
    for i, row in enumerate(rows[:_TITLE_ROWS]):
        if table := as_matrix(row, rows[i + 1 :], spelling):
            return table, i
        if sum(map(is_number, row.cells)) > 2:
            break
    return None


def _facts(rows: list[Row]) -> dict[str, str]:
    facts = {}
    for n, row in enumerate(rows):
        # The name of the underlying, its last price and the change.
        if re.search(r"\(.+\)$", row.at(0)) and is_number(row.at(1)) and is_number(row.at(2)):
            facts["spot"] = row.at(1)
        for i, cell in enumerate(row.cells):
            if "@" in cell and is_time(cell):
                facts["date"] = cell
            label, _, inline = cell.partition(":")
            role = "spot" if words(label)[-1:] == ["spot"] else recognise(label)[0]
            if role == "underlying_price" or (role == "last" and inline):
                role = "spot"
            if role in ("spot", "date", "expiry"):
                under = rows[n + 1].at(i) if n + 1 < len(rows) else ""
                fits = is_number if role == "spot" else is_time
                if value := next(filter(fits, (inline.strip(), row.at(i + 1), under)), None):
                    facts[role] = value
    return facts


def find_rates(source: Any, decimal: str | None, dayfirst: bool | None) -> Table:
    """A table of zero rates by maturity."""
    for sheet in load(source):
        for n, header in enumerate(sheet.rows[:_TITLE_ROWS]):
            roles = {role: i for i, x in enumerate(header.cells) if (role := recognise(x)[0])}
            rows = sheet.rows[n + 1 :]
            if rows and "rate" in roles and any(x in roles for x in TIMES):
                columns = {
                    role: Column(header.cells[i], [row.at(i) for row in rows])
                    for role, i in roles.items()
                }
                return Table(columns, [x.line for x in rows], Spelling(sheet, decimal, dayfirst))
    raise ValueError("The table given as rate= needs a column 'rate', and 'days' or 'maturity'.")
