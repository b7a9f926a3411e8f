"""From a table of cells to arrays in the library's units."""

import contextlib

import numpy as np

from .chains import sign
from .columns import LEVELS, SINGLE_VALUES, words
from .notes import Notes
from .selection import is_priced_underlying
from .symbols import contract, is_coin_contract
from .table import Table
from .titles import Facts

Fields = dict[str, np.ndarray]
# The rises less the falls, as a share of both, when four moves in five go one way.
_CLEAR_TREND = 0.6


def find_spot(table: Table, facts: Facts, notes: Notes) -> float:
    for role in ("spot", "underlying_price", "underlying"):
        if role in table and (role != "underlying" or is_priced_underlying(table)):
            values = table.numbers(role)
            low, high = np.nanmin(values), np.nanmax(values)
            if high > 1.02 * low:
                name = table.columns[role].name
                raise ValueError(f"Column {name!r} runs from {low:g} to {high:g}. Give spot=.")
            return float(np.nanmedian(values))
    if "spot" not in facts:
        raise ValueError("The spot price is not stated. Give spot=.")
    notes.assumed.append(f"The spot is {facts['spot']!r}, from outside the table.")
    return table.spelling.number(facts["spot"])


def read_fields(
    table: Table,
    spot: float,
    maturity: np.ndarray,
    vol_unit: str | None,
    strike_unit: str | None,
    notes: Notes,
) -> Fields:
    """Maturity, strike and sign, then `vol` or `price`, and bids, asks and forwards if known.

    `stated_vol` or `stated_price` is the file's other word on each option, for comparison.
    """
    named = None  # The strikes and the signs in the contracts' names, as two rows.
    if "contract" in table:
        named = table.parse("contract", lambda cell: (contract(cell) or (np.nan,) * 3)[1:3]).T
    fields = {"maturity": maturity, "strike": _strike(table, named, spot, strike_unit)}
    if "bid" in table and "ask" in table:
        fields |= {side: table.amounts(side, spot) for side in ("bid", "ask")}
        fields["price"] = (fields["bid"] + fields["ask"]) / 2
    else:
        role = table.first_of(SINGLE_VALUES)
        if role is None:
            raise ValueError("Quotes need a bid and an ask, a price or an implied volatility.")
        if role.startswith("vol"):
            fields["vol"] = table.fractions(role, vol_unit)
        else:
            fields["price"] = table.amounts(role, spot)
    with contextlib.suppress(ValueError):
        if "price" in fields and "vol" in table:
            fields["stated_vol"] = table.aside().fractions("vol", vol_unit)
        elif "vol" in fields and "price" in table and (named is not None or "type" in table):
            fields["stated_price"] = table.aside().amounts("price", spot)
    fields["sign"] = _sign(table, named, fields, notes)
    if "price" in fields:
        _check_sides(fields)
    for name, stated in zip(("strike", "sign"), () if named is None else named, strict=False):
        if (wrong := np.abs(fields[name] - stated) > 1e-3 * np.abs(stated)).any():
            notes.doubts.append(
                f"In {wrong.sum()} rows the {'type' if name == 'sign' else name} is not that in the "
                f"contract's name, as on line {table.lines[np.argmax(wrong)]}. The column is used."
            )
    if "forward" in table:
        fields["forward"] = table.amounts("forward", spot)
    if named is not None and any(map(is_coin_contract, table.columns["contract"].cells[:20])):
        _mark_coins(table, fields)
    return fields


def _mark_coins(table: Table, fields: Fields) -> None:
    """If prices are in coins, file the forward under `coin_forward`, so that they are converted.

    The `underlying_price` of such contracts is their forward.
    """
    fields.pop("stated_price", None)
    if "underlying_price" in table:
        fields.setdefault("forward", table.numbers("underlying_price"))
    if "price" not in fields or np.nanmedian(fields["price"]) > 1:
        return
    if "forward" not in fields:
        raise ValueError("Prices in coins need a column 'underlying_price', with the forward.")
    fields["coin_forward"] = fields.pop("forward")


def _strike(table: Table, named: np.ndarray | None, spot: float, unit: str | None) -> np.ndarray:
    role = table.first_of(LEVELS)
    if named is not None and role != "strike":
        return named[0]
    if role is None:
        raise ValueError("The column of strikes is empty.")
    values, name = table.numbers(role), "".join(words(table.columns[role].name))
    scales = {"price": 1.0, "percent": spot / 100, "ratio": spot, "thousandths": 1e-3}
    if unit is None and table.says_percent(role, 5):
        unit = "percent"
    elif unit is None and "%" in table.columns[role].name:
        unit = "ratio"
    elif unit is None and named is not None:
        is_same = {
            x: np.isclose(values * scales[x], named[0]).mean() for x in ("price", "thousandths")
        }
        unit = next((x for x, share in is_same.items() if share > 0.5), None)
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


def _sign(table: Table, named: np.ndarray | None, fields: Fields, notes: Notes) -> np.ndarray:
    for role in ("type", "is_call"):
        if role in table and named is None:
            return table.parse(role, sign)
        if role in table and named is not None:
            # A column called "kind" or "type" may be about something else.
            with contextlib.suppress(ValueError):
                stated = table.aside().parse(role, sign)
                table.read.add(role)
                return np.where(np.isnan(stated), named[1], stated)
    if named is not None:
        return named[1]
    signs = np.ones(len(table.lines))
    if "price" not in fields:
        return signs
    halves = table.numbers("half") if "half" in table else np.zeros_like(signs)
    for half in np.unique(halves):
        if not (fields["price"][halves == half] > 0).any():
            raise ValueError(
                "The calls or the puts have no prices above 0. Is a column of bids or asks empty or "
                "missing?"
            )
        moves = _moves(fields, halves == half)
        if abs(moves.sum()) <= _CLEAR_TREND * moves.size:
            raise ValueError(
                "The prices neither fall nor rise with the strike, so they may be of calls or puts. "
                "Add a column 'type'."
            )
        signs[halves == half] = -np.sign(moves.sum())
    notes.assumed.append("Prices that fall with the strike are of calls, and the others of puts.")
    return signs


def _moves(fields: Fields, chosen: np.ndarray) -> np.ndarray:
    """1 for each rise and -1 for each fall in price, from a strike to the next of its expiry."""
    rows = np.flatnonzero(chosen & (fields["price"] > 0))
    rows = rows[np.lexsort((fields["strike"][rows], fields["maturity"][rows]))]
    moves = np.sign(np.diff(fields["price"][rows]))
    return moves[(np.diff(fields["maturity"][rows]) == 0) & (moves != 0)]


def _check_sides(fields: Fields) -> None:
    """Files differ on whether a flag of 1 marks a call or a put, but their prices do not."""
    for side, name, trend in ((1, "calls", "rise"), (-1, "puts", "fall")):
        moves = _moves(fields, fields["sign"] == side)
        if moves.size >= 5 and side * moves.sum() > _CLEAR_TREND * moves.size:
            raise ValueError(
                f"The prices of the {name} {trend} with the strike, so calls and puts may be swapped, "
                "or these are not prices. A type of 1 is read as a call, and 0 as a put. Write 'call' "
                "and 'put' instead, or say what each column holds with columns=."
            )
