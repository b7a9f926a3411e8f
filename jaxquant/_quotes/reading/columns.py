"""What a column holds, judged by its name."""

import re
from collections.abc import Mapping
from typing import Any

from .cells import as_text

_NAMES = {
    "strike": "strike strikes strikeprice k exerciseprice strk strikepr",
    "moneyness": "moneyness",
    "expiry": "expiry expiries expiration expirationdate expirydate expiredate exdate expdate exp "
    "maturitydate expirydt expires expirationtimestamp expirdate optionexpiration",
    "maturity": "maturity maturities t tau ttm tte tenor term timetomaturity timetoexpiry "
    "timetoexpiration time",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays",
    "years": "years yearfraction yearstomaturity yearstoexpiry maturityyears",
    "date": "date quotedate tradedate valuationdate valodate asof asofdate datadate pricingdate "
    "quotedatetime timestamp",
    "created": "creationtimestamp",
    "snapshot": "snapshot",
    "type": "type optiontype cpflag cp callput putcall right optiontyp opttype kind flag",
    "is_call": "iscall",
    "bid": "bid bestbid bidprice bestbidprice pxbid bideod",
    "ask": "ask offer bestoffer bestask askprice bestaskprice offerprice pxask askeod",
    "price": "price mid midprice midpoint mark markprice premium optionprice marketprice settle "
    "settlement settleprice settlementprice settlepr",
    "last": "last lastprice lastsale ltp close pxlast",
    "vol": "impliedvol impliedvolatility implvolatility implvol impvol iv ivm ivol markiv midiv "
    "volatility sigma",
    "vol_or_volume": "vol",
    "spot": "spot spotprice s s0 underlyinglast underlyingclose underlyingvalue stockprice "
    "indexprice estimateddeliveryprice stockpriceclose activeunderlyingprice currentprice",
    "underlying_price": "underlyingprice",
    "forward": "forward forwardprice fwd",
    "rate": "rate r interestrate riskfreerate zerorate zerorates",
    "dividend": "dividend q dividendyield divyield",
    "underlying": "underlying ticker symbol secid underlyingsymbol",
    "style": "exercisestyle style exercisetype optionstyle exercise",
    "root": "root optionroot",
    "settles": "amsettlement settles",
    "contract": "contract",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
SIDES = {"c": 1, "call": 1, "calls": 1, "ce": 1, "p": -1, "put": -1, "puts": -1, "pe": -1}
VALUES = ("bid", "ask", "price", "last", "vol", "vol_or_volume")
# Each of these is in order of preference. "level" is the edge of a matrix, in whatever unit.
SINGLE_VALUES = ("vol", "price", "last", "vol_or_volume")
LEVELS = ("strike", "level", "moneyness")
TIMES = ("years", "days", "maturity", "expiry")


def words(name: str) -> list[str]:
    # pandas marks a repeated name with ".1".
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"\.\d$", "", name))
    return re.findall(r"[a-z0-9]+", name.lower())


def recognise(name: str) -> tuple[str | None, int]:
    """The role of a column, and +1 or -1 if it is only for calls or for puts."""
    # A suffix such as _1545 is the time of the snapshot.
    bare = re.sub(r"\(.*\)|[_ ]([01]\d[0-5]\d|eod)$", "", name, flags=re.I)
    for parts in (words(name), words(bare)):
        joined = "".join(parts)
        if joined in _ROLES:
            return _ROLES[joined], 0
        for label, side in SIDES.items():
            if joined == label and len(label) > 2:
                return "side", side
            for rest in (joined.removeprefix(label), joined.removesuffix(label)):
                if (label in parts or len(label) != 2) and _ROLES.get(rest) in (*VALUES, "strike"):
                    return _ROLES[rest], side
    return None, 0


MEANINGS = (
    "strike, moneyness, expiry, days, years, date, snapshot, type, bid, ask, price, last, vol, spot, "
    "forward, rate, dividend, underlying, root, contract, style, 'call bid', 'put ask' and the like"
)


def meanings(columns: Any) -> dict[str, tuple[str | None, int]]:
    """The keyword `columns`, with each name as a header shows it and each meaning as a role."""
    if not isinstance(columns, Mapping | None):
        raise ValueError(
            f"columns must be a dict from a column's name to its meaning, got {columns!r}"
        )
    found = {}
    for name, meaning in (columns or {}).items():
        role, side = (None, 0) if meaning is None else recognise(str(meaning))
        if meaning is not None and role is None:
            raise ValueError(
                f"columns= gives {name!r} the unknown meaning {meaning!r}. The meanings are "
                f"{MEANINGS}, or None for a column to ignore."
            )
        found[as_text(name).casefold()] = (
            {"vol_or_volume": "vol", "side": "price"}.get(role or "", role),
            side,
        )
    return found
