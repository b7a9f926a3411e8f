"""Finding the table of quotes in a file."""

from typing import NamedTuple

from .cells import Row, Sheet
from .chains import Meanings, as_chain
from .columns import MEANINGS, recognise
from .matrices import as_matrix
from .notes import listed
from .spelling import Spelling, is_number, is_time
from .table import Table
from .titles import TITLE_ROWS, Facts, countdown, stated_facts


class Style(NamedTuple):
    """What the caller has said of how the file is written."""

    decimal: str | None
    dayfirst: bool | None
    columns: Meanings


def find_table(sheets: list[Sheet], name: str | None, style: Style) -> tuple[Table, Facts]:
    """The one table of quotes, and the cells outside it that give the spot, date or expiry."""
    if name is not None and name not in [x.name for x in sheets]:
        raise ValueError(f"sheet={name!r} is not among {[x.name for x in sheets]}.")
    found, short_sheets = {}, []
    for sheet in sheets:
        if name in (None, sheet.name) and (located := locate(sheet, style)):
            found[sheet.name] = (*located, sheet)
        elif len(sheet.rows) <= TITLE_ROWS:
            short_sheets.append(sheet.rows)
    if len(found) > 1:
        raise ValueError(f"The sheets {list(found)} all hold quotes. Give sheet=.")
    if not found:
        raise _not_found(next((x.rows[:TITLE_ROWS] for x in sheets if x.rows), []))
    ((table, start, sheet),) = found.values()
    if absent := style.columns.keys() - {x.casefold() for x in sheet.rows[start].cells}:
        header = listed(sheet.rows[start].cells, 30)
        raise ValueError(f"columns= names {listed(absent)}, but the header has {header}.")
    facts: Facts = {}
    for rows in (*short_sheets, sheet.rows[:start]):
        facts |= stated_facts(rows)
    facts |= countdown(sheet.rows[max(start - 1, 0) : start + 3])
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
    for i, row in enumerate(rows[:TITLE_ROWS]):
        if table := as_chain(rows[:i], row, rows[i + 1 :], spelling, style.columns):
            return table, i
    for i, row in enumerate(rows[:TITLE_ROWS]):
        # Under a name for each of its cells, a row of numbers is data and not a matrix's labels.
        above = rows[i - 1]
        if i and _is_names(above) and sum(map(bool, above.cells)) >= sum(map(bool, row.cells)):
            break
        if table := as_matrix(row, rows[i + 1 :], spelling):
            return table, i
        if sum(map(is_number, row.cells)) > 2:
            break
    return None
