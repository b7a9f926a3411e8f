"""Finding the table in a file, and the facts written around it."""

import re
from typing import Any, NamedTuple

from .cells import Row, Sheet, load
from .chains import Meanings, as_chain
from .columns import MEANINGS, TIMES, recognise, words
from .matrices import as_matrix
from .notes import listed
from .spelling import Spelling, is_number, is_time
from .table import Column, Table

_TITLE_ROWS = 50


class Style(NamedTuple):
    """What the caller has said of how the file is written."""

    decimal: str | None
    dayfirst: bool | None
    columns: Meanings


def find_table(sheets: list[Sheet], name: str | None, style: Style) -> tuple[Table, dict[str, str]]:
    """The one table of quotes, and the cells outside it that give the spot, date or expiry."""
    if name is not None and name not in [x.name for x in sheets]:
        raise ValueError(f"sheet={name!r} is not among {[x.name for x in sheets]}.")
    found, notes = {}, []
    for sheet in sheets:
        if name in (None, sheet.name) and (located := locate(sheet, style)):
            found[sheet.name] = (*located, sheet)
        elif len(sheet.rows) <= _TITLE_ROWS:
            notes.append(sheet.rows)
    if len(found) > 1:
        raise ValueError(f"The sheets {list(found)} all hold quotes. Give sheet=.")
    if not found:
        raise _not_found(next((x.rows[:_TITLE_ROWS] for x in sheets if x.rows), []))
    ((table, start, sheet),) = found.values()
    if absent := style.columns.keys() - {x.casefold() for x in sheet.rows[start].cells}:
        header = listed(sheet.rows[start].cells, 30)
        raise ValueError(f"columns= names {listed(absent)}, but the header has {header}.")
    facts: dict[str, str] = {}
    for rows in (*notes, sheet.rows[:start]):
        facts |= _facts(rows)
    # A separator such as "20-Jun-25 (17d)" dates the quotes.
    for row in sheet.rows[max(start - 1, 0) : start + 3]:
        if (days := re.search(r"^(.*?)\((\d+)d?\)", row.cells[0], re.I)) and is_time(days[1]):
            facts |= {"later_date": days[1], "days_before": days[2]}
    return table, facts


def _is_names(row: Row) -> bool:
    cells = [x for x in row.cells if x]
    return len(cells) > 2 and not any(is_number(x) or is_time(x) for x in cells)


def _not_found(rows: list[Row]) -> ValueError:
    header = next((row.cells for row in [*filter(_is_names, rows), *rows]), [])
    unknown = [x for x in header if x and recognise(x)[0] is None]
    hint = ""
    if unknown:
        hint = (
            f" The column names {listed(unknown, 20)} are not known. Map them with "
            f"columns={{'their name': 'strike', ...}}. The meanings are {MEANINGS}."
        )
    return ValueError(
        "Found no quotes. They need a header that names a strike and a bid and ask, a price or an "
        f"implied volatility, or a matrix of volatilities.{hint}"
    )


def locate(sheet: Sheet, style: Style) -> tuple[Table, int] | None:
    """The table, and the place of its header among the rows."""
    rows, spelling = sheet.rows, Spelling(sheet, style.decimal, style.dayfirst)
    for i, row in enumerate(rows[:_TITLE_ROWS]):
        if table := as_chain(rows[:i], row, rows[i + 1 :], spelling, style.columns):
            return table, i
    for i, row in enumerate(rows[:_TITLE_ROWS]):
        # Under a name for each of its cells, a row of numbers is data and not a matrix's labels.
        if (
            i
            and _is_names(rows[i - 1])
            and sum(map(bool, rows[i - 1].cells)) >= sum(map(bool, row.cells))
        ):
            break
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
        is_underlying = n > 0 and words(" ".join(rows[n - 1].cells)) == ["underlying"]
        for i, cell in enumerate(row.cells):
            if "@" in cell and is_time(cell):
                facts["date"] = cell
            # thinkorswim's title always has the month first.
            if title := re.search(r"quote for (\S+) on (\d\d?)/(\d\d?)/(\d\d)\b", cell):
                facts["date"] = f"20{title[4]}-{title[2]}-{title[3]}"
            label, _, inline = cell.partition(":")
            role = "spot" if words(label)[-1:] == ["spot"] else recognise(label)[0]
            if role == "underlying_price" or (role == "last" and (inline or is_underlying)):
                role = "spot"
            if role in ("spot", "date", "expiry"):
                under = rows[n + 1].at(i) if n + 1 < len(rows) else ""
                fits = is_number if role == "spot" else is_time
                if value := next(filter(fits, (inline.strip(), row.at(i + 1), under)), None):
                    facts[role] = value
    return facts


def find_rates(source: Any, decimal: str | None, dayfirst: bool | None) -> Table:
    """A table of zero rates by maturity."""
    for sheet in (each.sheet() for each in load(source)):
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
