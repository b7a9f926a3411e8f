"""A table of zero rates by maturity, given as `rate=`."""

from typing import Any

import numpy as np

from ..._market.curve import Curve
from .columns import TIMES, recognise
from .sources import load
from .spelling import Spelling, show_date
from .table import Column, Table
from .titles import TITLE_ROWS


def read_curve(
    source: Any, day: float | None, decimal: str | None, dayfirst: bool | None, unit: str | None
) -> Curve:
    table = _find_rates(source, decimal, dayfirst)
    if "date" in table and day is not None:
        chosen = table.parse("date", table.spelling.date) // 1 == day // 1
        if not chosen.any():
            raise ValueError(f"The table given as rate= has no rates for {show_date(day)}.")
        table = table.take(chosen)
    times, rates = table.maturities(None), table.fractions("rate", unit)
    if times is None or np.unique(times).size < times.size:
        raise ValueError("The table given as rate= needs one rate for each maturity, on one date=.")
    order = np.argsort(times)
    order = order[times[order] != 0]  # A rate for today itself discounts nothing.
    return Curve(times[order], rates[order])


def _find_rates(source: Any, decimal: str | None, dayfirst: bool | None) -> Table:
    for sheet in (each.sheet() for each in load(source)):
        for n, header in enumerate(sheet.rows[:TITLE_ROWS]):
            roles = {role: i for i, x in enumerate(header.cells) if (role := recognise(x)[0])}
            rows = sheet.rows[n + 1 :]
            if rows and "rate" in roles and any(x in roles for x in TIMES):
                columns = {
                    role: Column(header.cells[i], [row.at(i) for row in rows])
                    for role, i in roles.items()
                }
                return Table(columns, [x.line for x in rows], Spelling(sheet, decimal, dayfirst))
    raise ValueError("The table given as rate= needs a column 'rate', and 'days' or 'maturity'.")
