"""What a column holds, judged by its name."""

import re

_NAMES = {
    "strike": "strike strikes strikeprice k exerciseprice strk",
    "moneyness": "moneyness",
    "expiry": "expiry expiries expiration expirationdate expirydate expiredate exdate expdate exp "
    "maturitydate expirydt expires expirationtimestamp",
    "maturity": "maturity maturities t tau ttm tte tenor term timetomaturity timetoexpiry "
    "timetoexpiration time",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays",
    "years": "years yearfraction yearstomaturity yearstoexpiry maturityyears",
    "date": "date quotedate tradedate valuationdate valodate asof asofdate datadate pricingdate "
    "quotedatetime creationtimestamp timestamp",
    "type": "type optiontype cpflag cp callput putcall right optiontyp opttype kind flag",
    "is_call": "iscall",
    "bid": "bid bestbid bidprice bestbidprice pxbid bideod",
    "ask": "ask offer bestoffer bestask askprice bestaskprice offerprice pxask askeod",
    "price": "price mid midprice midpoint mark markprice premium optionprice marketprice settle "
    "settlement settleprice settlementprice",
    "last": "last lastprice lastsale ltp close pxlast",
    "vol": "impliedvol impliedvolatility implvolatility implvol impvol iv ivm ivol markiv midiv "
    "volatility sigma",
    "vol_or_volume": "vol",
    "spot": "spot spotprice s s0 underlyinglast underlyingclose underlyingvalue stockprice "
    "indexprice estimateddeliveryprice",
    "underlying_price": "underlyingprice",
    "forward": "forward forwardprice fwd",
    "rate": "rate r interestrate riskfreerate zerorate zerorates",
    "dividend": "dividend q dividendyield divyield",
    "underlying": "underlying ticker symbol secid underlyingsymbol",
    "currency": "quotecurrency",
    "style": "exercisestyle",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
SIDES = {"c": 1, "call": 1, "calls": 1, "ce": 1, "p": -1, "put": -1, "puts": -1, "pe": -1}
VALUES = ("bid", "ask", "price", "last", "vol", "vol_or_volume")
TIMES = ("years", "days", "maturity", "expiry")


def words(name: str) -> list[str]:
    # pandas marks a repeated name with ".1".
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"\.\d$", "", name))
    return re.findall(r"[a-z0-9]+", name.lower())


def recognise(name: str) -> tuple[str | None, int]:
    """The role of a column, and +1 or -1 if it is only for calls or for puts."""
    for parts in (words(name), words(re.sub(r"\(.*\)", "", name))):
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
