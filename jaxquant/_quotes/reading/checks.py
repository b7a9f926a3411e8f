"""Whether what was read is credible."""

import re

import numpy as np

from ..._analytics.implied_vol import quiet_implied_vol
from ..._market.curve import Curve
from ..padding import call_padded
from ..quotes import Quotes
from .carry import forwards, zero_rates
from .cleaning import Sieve
from .notes import Notes, listed
from .table import Table

_UNUSABLE = "zero_bid", "crossed", "incomplete", "duplicate", "out_of_bounds"
# A near forward may be this share away from the spot, beyond what this yield explains.
_SPOT_GAP, _STEEPEST_CARRY = 0.005, 0.3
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
        elif name not in stated:
            _check_spot(quotes, name, notes)
    if not 0.01 < (middle := np.median(vols)) < 3:
        notes.doubts.append(
            f"The median volatility is {middle:.2%}, which is hardly credible. Check vol_unit=, "
            "maturity_unit=, strike_unit= and spot=."
        )
    _compare_volatilities(quotes, sieve, notes)


def _check_spot(quotes: Quotes, name: str, notes: Notes) -> None:
    """Warn of a step from the spot to the first forward that is too steep for a rate or a yield."""
    rate, spot = getattr(quotes.market, name), float(quotes.market.spot)
    first = np.asarray(rate.times if isinstance(rate, Curve) else quotes.maturity)[:1]
    t, found = first[0], zero_rates(rate, first)[0]
    if t < 1 / 12 and abs(found) * t > _SPOT_GAP + _STEEPEST_CARRY * t:
        forward = forwards(quotes.market, first)[0]
        notes.doubts.append(
            f"The spot is {spot:g}, but the forward {365 * t:.3g} days ahead is {forward:.6g}. The gap "
            f"is read as a {'yield' if name == 'dividend' else name} of {found:.0%} over those days, "
            "which is right for Europeans but not for barriers or early exercise. If the spot is from "
            "another moment than the quotes, give spot=. If a dividend is due, give cash_dividends=."
        )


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
