"""Whether what was read is credible."""

import re

import numpy as np

from ..._analytics.implied_vol import quiet_implied_vol
from ..padding import call_padded
from ..quotes import Quotes
from .carry import forwards, zero_rates
from .cleaning import Sieve
from .notes import Notes, listed
from .table import Table

_UNUSABLE = "zero_bid", "crossed", "incomplete", "duplicate", "out_of_bounds"
_LIKE_QUOTES = re.compile(r"bid|ask|offer|buy|sell|mid|mark|settl|geld|brief", re.I)


def check_credibility(
    quotes: Quotes, sieve: Sieve, table: Table, stated: set[str], notes: Notes
) -> None:
    """`stated` holds "rate" and "dividend" if the caller gave them."""
    lost = {name: n for name, n in sieve.counts.items() if name in _UNUSABLE and n}
    if sum(lost.values()) > len(table.lines) / 2:
        notes.doubts.append(f"Most of the {len(table.lines)} rows cannot be used: {lost}.")
    if sieve.merged:
        notes.doubts.append(
            f"{sieve.merged} contracts repeat with other prices, and no column tells them apart. The "
            "tightest quote of each is kept."
        )
    if "last" in table.read and (like := [x for x in notes.ignored if _LIKE_QUOTES.search(x)]):
        notes.doubts.append(
            f"The prices are last trades, which may be stale. If {listed(like)} hold quotes, say so "
            "with columns=."
        )
    T, vols = sieve.fields["maturity"], np.asarray(quotes.implied_vol)
    for name, least in (("rate", -0.05), ("dividend", -0.3)):
        found = zero_rates(getattr(quotes.market, name), T[-1:])[0]
        # Over a few days, a spot from another moment looks like a large yield.
        slack = 0.02 / T[-1] if name == "dividend" else 0.001 / T[-1]
        if name not in stated and not least - slack < found < 0.3 + slack:
            notes.doubts.append(
                f"The {'yield' if name == 'dividend' else name} comes out at {found:.1%}, which is "
                f"hardly credible. Check spot= and date=, or give {name}=."
            )
    if not 0.01 < (middle := np.median(vols)) < 3:
        notes.doubts.append(
            f"The median volatility is {middle:.2%}, which is hardly credible. Check vol_unit=, "
            "maturity_unit=, strike_unit= and spot=."
        )
    _compare_volatilities(quotes, sieve, notes)


def _compare_volatilities(quotes: Quotes, sieve: Sieve, notes: Notes) -> None:
    fields, vols = sieve.fields, np.asarray(quotes.implied_vol)
    other, T = fields.get("stated_vol"), fields["maturity"]
    if "stated_price" in fields:
        prices = np.nan_to_num(fields["stated_price"])
        other = np.asarray(
            call_padded(quiet_implied_vol, prices, quotes.options, market=quotes.market)
        )
        other = np.where((prices > 0) & np.isnan(other), np.inf, other)
    if other is None:
        return
    log_moneyness = np.log(fields["strike"] / forwards(quotes.market, T))
    is_near = np.abs(log_moneyness) < 1.5 * vols * np.sqrt(T)
    if not (rows := is_near & (other > 0)).any():
        return
    gap = np.median(np.abs(other[rows] - vols[rows]))
    if gap > 0.01 + 0.05 * np.median(vols[rows]):
        used = "volatilities" if "stated_price" in fields else "prices"
        notes.doubts.append(
            f"The file's prices and its volatilities disagree, by a median of {100 * gap:.3g} points "
            f"near the money. The {used} are used. Check spot=, date=, rate= and dividend=."
        )
