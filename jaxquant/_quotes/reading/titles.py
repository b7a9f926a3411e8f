"""The spot and the dates that a file states outside its table."""

import re

from .cells import Row
from .columns import recognise, words
from .spelling import is_number, is_time

# A header is looked for within so many rows.
TITLE_ROWS = 50
# Cells as written, under "spot", "date" and "expiry", and the two keys of `countdown`.
Facts = dict[str, str]


def stated_facts(rows: list[Row]) -> Facts:
    """Where a fact is stated twice, the later one counts."""
    facts = {}
    for n, row in enumerate(rows):
        # Cboe's title: the name of the underlying, its last price and the change.
        if re.search(r"\(.+\)$", row.at(0)) and is_number(row.at(1)) and is_number(row.at(2)):
            facts["spot"] = row.at(1)
        is_underlying = n > 0 and words(" ".join(rows[n - 1].cells)) == ["underlying"]
        for i, cell in enumerate(row.cells):
            if "@" in cell and is_time(cell):
                facts["date"] = cell
            # thinkorswim's title always has the month first.
            if title := re.search(r"quote for \S+ on (\d\d?)/(\d\d?)/(\d\d)\b", cell):
                facts["date"] = f"20{title[3]}-{title[1]}-{title[2]}"
            # A label has its value after a colon, in the next cell or in the cell below.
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


def countdown(rows: list[Row]) -> Facts:
    """The two parts of a heading such as "20-Jun-25 (17d)", which dates the quotes."""
    facts = {}
    for row in rows:
        if (found := re.search(r"^(.*?)\((\d+)d?\)", row.cells[0], re.I)) and is_time(found[1]):
            facts = {"later_date": found[1], "days_before": found[2]}
    return facts
