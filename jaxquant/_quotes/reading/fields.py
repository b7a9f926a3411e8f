"""From a table of cells to arrays in the library's units."""

import warnings
from typing import Any

import numpy as np

from .chains import sign
from .columns import words
from .spelling import is_missing, is_number, show_date
from .symbols import contract, is_coin_contract
from .table import Table

Fields = dict[str, np.ndarray]


def one_day(table: Table, facts: dict[str, str], date: Any) -> tuple[Table, float | None]:
    """The rows of one quote date, and that date if it is known."""
    spelling = table.spelling
    day = None if date is None else spelling.keyword_date("date", date)
    if "date" in table:
        stamps = table.parse("date", spelling.date)
        days = np.unique(np.floor(stamps[np.isfinite(stamps)]))
        if days.size > 1 and (day is None or day // 1 not in days):
            raise ValueError(
                f"There are {days.size} dates, from {show_date(days[0])} to {show_date(days[-1])}. "
                "Give one of them as date=."
            )
        if day is not None and day // 1 not in days:
            return table, day
        chosen = (np.floor(stamps) == day // 1) if day and days.size > 1 else None
        if chosen is not None:
            table, stamps = table.take(chosen), stamps[chosen]
        return table, day if day and day % 1 else float(np.nanmedian(stamps))
    if day is None and "date" in facts:
        day = spelling.date(facts["date"])
    if day is None and "later_date" in facts:
        day = spelling.date(facts["later_date"]) - int(facts["days_before"])
    return table, day


def find_spot(table: Table, facts: dict[str, str]) -> float:
    for role in ("spot", "underlying_price", "underlying"):
        if role in table and role != "underlying" or _is_priced_underlying(table, role):
            values = table.numbers(role)
            low, high = np.nanmin(values), np.nanmax(values)
            if high > 1.02 * low:
                name = table.columns[role].name
                raise ValueError(f"Column {name!r} runs from {low:g} to {high:g}. Give spot=.")
            return float(np.nanmedian(values))
    if "spot" not in facts:
        raise ValueError("The spot price is not stated. Give spot=.")
    return table.spelling.number(facts["spot"])


def _is_priced_underlying(table: Table, role: str) -> bool:
    if role != "underlying" or role not in table:
        return False
    name, cells = table.columns[role]
    return words(name) == ["underlying"] and is_number(cells[0])


def read_fields(
    table: Table, spot: float, day: float | None, expiry: Any, units: dict[str, str | None]
) -> Fields:
    """Maturity, strike and sign, then `vol` or `price`, and bids, asks and forwards if known."""
    _check_contracts(table)
    named = None
    if "contract" in table:
        named = table.parse("contract", lambda cell: contract(cell) or (np.nan,) * 3).T
    fields = {
        "maturity": _maturity(table, named, day, expiry, units["maturity"]),
        "strike": _strike(table, named, spot, units["strike"]),
    }
    if "bid" in table and "ask" in table:
        fields |= {"bid": table.numbers("bid"), "ask": table.numbers("ask")}
        fields["price"] = (fields["bid"] + fields["ask"]) / 2
    else:
        role = next((x for x in ("vol", "price", "last", "vol_or_volume") if x in table), None)
        if role is None:
            raise ValueError("Quotes need a bid and an ask, a price or an implied volatility.")
        if role.startswith("vol"):
            fields["vol"] = table.fractions(role, units["vol"])
        else:
            fields["price"] = table.numbers(role)
    fields["sign"] = _sign(table, named, fields)
    if "forward" in table:
        fields["forward"] = table.numbers("forward")
    if named is not None and any(map(is_coin_contract, table.columns["contract"].cells[:20])):
        _from_coins(table, fields)
    return fields


def _check_contracts(table: Table) -> None:
    if "underlying" in table and not _is_priced_underlying(table, "underlying"):
        name, cells = table.columns["underlying"]
        names = sorted({x.upper() for x in cells if not is_missing(x)})
        # Names that are nearly all different are those of the contracts.
        if 1 < len(names) <= len(cells) / 2 and not all(x.startswith(names[0]) for x in names):
            raise ValueError(f"Column {name!r} has several underlyings, {names[:5]}. Keep one.")
    if "style" in table and any(x[:1].lower() == "a" for x in table.columns["style"].cells):
        warnings.warn("The options are American, but are read as European.", stacklevel=5)


def _from_coins(table: Table, fields: Fields) -> None:
    """Mark prices in coins. The `underlying_price` of such contracts is their forward."""
    if "underlying_price" in table:
        fields.setdefault("forward", table.numbers("underlying_price"))
    if "price" not in fields or np.nanmedian(fields["price"]) > 1:
        return
    if "forward" not in fields:
        raise ValueError("Prices in coins need a column 'underlying_price', with the forward.")
    fields["coin_forward"] = fields.pop("forward")


def _maturity(
    table: Table, named: np.ndarray | None, day: float | None, expiry: Any, unit: str | None
) -> np.ndarray:
    expiries = table.expiries()
    if named is not None and (expiries is None or np.any(named[0] % 1 > 0)):
        expiries = named[0]
    given = None if expiry is None else table.spelling.keyword_date("expiry", expiry) // 1
    if expiries is not None and day is not None:
        # The hour counts only where the contract's own hour of expiry is known.
        years = (expiries - np.where(expiries % 1 > 0, day, day // 1)) / 365
        years = np.where(expiries // 1 <= day // 1, 0.0, years)
    else:
        years = table.maturities(unit, expiries)
    if years is None:
        if expiries is None and given is None:
            also = " and date=" if day is None else ""
            raise ValueError(f"The expiry is not stated. Give expiry={also}.")
        if day is None or given is None:
            raise ValueError("The quote date is not stated. Give date=.")
        return np.full(len(table.lines), (given - day // 1) / 365)
    if given is not None and (expiries is None or np.any(expiries // 1 != given)):
        raise ValueError(
            "The quotes have expiries of their own, so leave out expiry=. "
            "To choose among them, give maturity=(shortest, longest)."
        )
    return years


def _strike(table: Table, named: np.ndarray | None, spot: float, unit: str | None) -> np.ndarray:
    role = next((x for x in ("strike", "level", "moneyness") if x in table), None)
    if named is not None and role != "strike":
        return named[1]
    if role is None:
        raise ValueError("The column of strikes is empty.")
    values, name = table.numbers(role), "".join(words(table.columns[role].name))
    scales = {"price": 1.0, "percent": spot / 100, "ratio": spot, "thousandths": 1e-3}
    if unit is None and table.says_percent(role):
        unit = "percent"
    if unit is not None:
        return values * scales[unit]
    middle = np.nanmedian(values)
    if role == "strike":
        allowed, reach = ["price", *(["thousandths"] if name == "strikeprice" else [])], 10
    else:
        allowed, reach = ["percent", "ratio", *([] if name == "moneyness" else ["price"])], 2
    fitting = {scales[x] for x in allowed if 1 / reach < middle * scales[x] / spot < reach}
    if len(fitting) > 1 and name.startswith("strike"):
        fitting &= {1.0}
    if len(fitting) != 1:
        raise ValueError(
            f"Strikes around {middle:g} have no clear meaning beside a spot of {spot:g}. Check "
            "spot=, or give strike_unit='price', 'percent' or 'ratio' (of spot), or 'thousandths'."
        )
    return values * fitting.pop()


def _sign(table: Table, named: np.ndarray | None, fields: Fields) -> np.ndarray:
    if named is not None:
        return named[2]
    for role in ("type", "is_call"):
        if role in table:
            return table.parse(role, sign)
    signs = np.ones(len(table.lines))
    if "price" not in fields:
        return signs
    halves = table.numbers("half") if "half" in table else np.zeros_like(signs)
    for half in np.unique(halves):
        rows = np.flatnonzero((halves == half) & (fields["price"] > 0))
        rows = rows[np.lexsort((fields["strike"][rows], fields["maturity"][rows]))]
        moves = np.sign(np.diff(fields["price"][rows]))[np.diff(fields["maturity"][rows]) == 0]
        if abs(moves.sum()) <= 0.6 * np.abs(moves).sum():
            raise ValueError(
                "The prices neither fall nor rise with the strike, so they may be of calls or puts. "
                "Add a column 'type'."
            )
        signs[halves == half] = -np.sign(moves.sum())
    return signs
