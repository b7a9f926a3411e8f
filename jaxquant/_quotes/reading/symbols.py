"""The expiry, strike and type inside the name of a contract."""

import re
from typing import NamedTuple

from .spelling import ordinal

_STRIKE = r"(?P<k>\d+(?:\.\d+)?)"
# SPXW220207C02400000, with the strike in thousandths.
_OCC = re.compile(r"[A-Z][\w.:]* *(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)(?P<t>[CP])(?P<k>\d{8})")
# BTC-14MAR24-72250-C, which expires at 08:00 UTC.
_COIN = re.compile(rf"\w+-(?P<d>\d\d?)(?P<m>[A-Z]{{3}})(?P<y>\d\d)-{_STRIKE}-(?P<t>[CP])")
# SPX 6/20/25 C5925, always with the month first.
_BLOOMBERG = re.compile(
    rf".+ (?P<m>\d\d?)/(?P<d>\d\d?)/(?P<y>\d\d) (?P<t>[CP]) ?{_STRIKE}(?: \w+)?"
)
# 11 Jan 1075.00 (SPXW1128A1075-E), where A to L are the months of calls and M to X of puts.
_OPRA = re.compile(
    rf"(?P<y>\d\d) (?P<m>[A-Z]{{3}}) {_STRIKE} \([A-Z]+\d?\d\d(?P<d>\d\d)(?P<t>[A-X])[\w.-]*\)"
)


class Contract(NamedTuple):
    expiry: float
    strike: float
    sign: float


def contract(cell: str) -> Contract | None:
    for pattern in (_OCC, _COIN, _BLOOMBERG, _OPRA):
        if found := pattern.fullmatch(cell.upper()):
            try:
                expiry = ordinal(*found.group("y", "m", "d")) + (1 / 3 if pattern is _COIN else 0)
            except ValueError:
                return None
            strike = float(found["k"]) / (1000 if pattern is _OCC else 1)
            is_call = found["t"] <= "L" if pattern is _OPRA else found["t"] == "C"
            return Contract(expiry, strike, 1.0 if is_call else -1.0)
    return None


def is_coin_contract(cell: str) -> bool:
    """Whether the contract is priced in its own underlying, unlike SOL_USDC-14MAR24-150-C."""
    return bool(_COIN.fullmatch(cell.upper())) and "_" not in cell
