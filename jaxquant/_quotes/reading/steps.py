"""From the table of one day to its quotes."""

import dataclasses
import os
from typing import Any

import numpy as np

from ..._core.conversion import as_float
from ..._core.domain import Domain, check_value
from ..._market.calendar import Calendar
from ..._market.dividends import Dividends
from ..._market.market import Market
from ..quotes import Quotes
from .american import american_market, looks_american, premiums, without_premiums
from .carry import Given, discounts, find_market
from .checks import check_credibility
from .cleaning import Sieve
from .columns import TIMES
from .days import Day
from .expiries import find_expiries
from .fields import find_spot, read_fields
from .mixtures import one_chain
from .notes import Notes
from .parity import from_coins
from .rates import read_curve
from .selection import Choice, at_snapshot, one_underlying
from .spelling import is_missing, show_date, to_day_number
from .stamps import find_stamp
from .table import Table


def read_day(rows: Day, keywords: dict[str, Any]) -> tuple[Quotes, Notes]:
    table, facts, undated = rows
    notes, choice = Notes(), Choice(*(keywords[name] for name in Choice._fields))
    if undated:
        notes.doubts.append(
            f"{len(undated)} rows have no date, the first on line {undated[0]}, and are left out. If "
            "a date is written only where it changes, as in merged cells, fill it in on every row."
        )
    table = one_underlying(table, choice, notes)
    if choice.snapshot not in (None, "first", "last"):
        table = at_snapshot(table, choice.snapshot)
    table = one_chain(table, choice, notes)
    stamp = find_stamp(table, facts, choice.date, notes)
    spot, expiry = keywords["spot"], keywords["expiry"]
    spot = float(find_spot(table, facts, notes) if spot is None else spot)
    check_value("spot", spot, Domain(0))
    if expiry is None and "expiry" in facts and not table.first_of((*TIMES, "contract")):
        expiry = show_date(table.spelling.date(facts["expiry"]))
    years, dates, day = find_expiries(table, stamp, expiry, keywords["maturity_unit"], notes)
    fields = read_fields(table, spot, years, keywords["vol_unit"], keywords["strike_unit"], notes)
    if dates is not None:
        fields["expiry"] = to_day_number(dates)
    for name in ("rate", "dividend"):
        if keywords[name] is None and name in table:
            fields[name] = table.fractions(name, keywords["rate_unit"])
    is_american = _is_american(table, keywords["exercise"])
    if "price" in fields and is_american is not None and is_american.any():
        fields["is_american"] = is_american.astype(float)
    table.record(notes)
    sieve, given = Sieve(fields), _given(spot, day, keywords)
    sieve.drop_unusable()
    market = _market(sieve, given, is_american is None, notes)
    limits = (keywords[name] or (None, None) for name in ("maturity", "moneyness"))
    sieve.drop_unwanted(market, keywords["otm_only"], *limits)
    if "is_american" in fields:
        sieve.fields = without_premiums(sieve.fields, premiums(sieve.fields, market)[0])
        notes.assumed.append(
            "The options are American. Their premium for early exercise is removed."
        )
    sieve.drop_out_of_bounds()
    quotes = _build(sieve, market, day)
    stated = {name for name in ("rate", "dividend") if keywords[name] is not None}
    check_credibility(quotes, sieve, table, stated, notes)
    return quotes, notes


def _is_american(table: Table, exercise: str | None) -> np.ndarray | None:
    """For each row, or None if nothing says."""
    if exercise is not None:
        return np.full(len(table.lines), exercise == "american")
    if "style" not in table:
        return None
    letters = np.array(
        ["" if is_missing(x) else x[0].lower() for x in table.columns["style"].cells]
    )
    if not np.isin(letters, ["a", "e", ""]).all():
        return None
    table.read.add("style")
    return letters == "a"


def _given(spot: float, day: float | None, keywords: dict[str, Any]) -> Given:
    rate, cash = keywords["rate"], keywords["cash_dividends"]
    if isinstance(rate, str | os.PathLike) or hasattr(rate, "columns"):
        rate = read_curve(
            rate, day, keywords["decimal"], keywords["dayfirst"], keywords["rate_unit"]
        )
    if not isinstance(cash, Dividends | None):
        if day is None:
            raise ValueError("A table of ex-dates needs the date of the quotes. Give date=.")
        cash = Calendar(show_date(day)).dividends(cash)
    return Given(
        spot, rate, keywords["dividend"], cash if cash is not None and cash.times.size else None
    )


def _market(sieve: Sieve, given: Given, is_style_unknown: bool, notes: Notes) -> Market:
    if "coin_forward" in sieve.fields:
        # The volatilities do not depend on the rate here, and the quotes do not imply one.
        given = given._replace(rate=0.0 if given.rate is None else given.rate)
        sieve.fields = from_coins(sieve.fields, discounts(given.rate, sieve.fields["maturity"]))
        notes.assumed.append("Prices are in coins, and are converted at each expiry's forward.")
    if "is_american" in sieve.fields:
        return american_market(sieve.fields, given, notes)
    market = find_market(sieve.fields, given, notes)
    if is_style_unknown and "price" in sieve.fields:
        notes.assumed.append("The options are European.")
        if looks_american(sieve.fields, market):
            notes.doubts.append(
                "The options look American: deep in the money they are dearer than parity allows. They "
                "are read as European. Give exercise='american' and rate=, or exercise='european'."
            )
    return market


def _build(sieve: Sieve, market: Market, day: float | None) -> Quotes:
    x = sieve.fields
    if "vol" in x:
        quotes = Quotes.from_vols(x["strike"], x["maturity"], x["vol"], market, x["sign"] > 0)
    else:
        spread = {name: x[name] for name in ("bid", "ask") if name in x}
        quotes = Quotes.from_prices(
            x["strike"], x["maturity"], x["price"], market, x["sign"] > 0, **spread
        )
    has_expiries = "expiry" in x and np.isfinite(x["expiry"]).all()
    quotes = quotes._dated(
        None if day is None else to_day_number(day), x["expiry"] if has_expiries else None
    )
    extras = {
        name: as_float(column, name) for name, column in x.items() if name.startswith("american_")
    }
    quotes = dataclasses.replace(quotes, **extras)
    # Rounding can leave a price on a bound.
    if (failed := ~(np.asarray(quotes.implied_vol) > 0)).any():
        sieve.drop("out_of_bounds", failed)
        quotes = quotes[~failed]
    return dataclasses.replace(quotes, _dropped=as_float(list(sieve.counts.values()), "dropped"))
