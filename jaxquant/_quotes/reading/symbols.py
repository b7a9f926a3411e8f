"""The expiry, strike, type and root inside the name of a contract."""

import functools
import re
from typing import NamedTuple

from .spelling import ordinal

_STRIKE = r"(?P<k>\d+(?:[.D]\d+)?)"
# SPXW220207C02400000, with the strike in thousandths.
_OCC = re.compile(
    r"(?:O:)?(?P<r>[A-Z][\w.:]*?) *(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)(?P<t>[CP])(?P<k>\d{5,8})"
)
# XYZ|20240621|90.00C.
_BARS = re.compile(rf"(?P<r>[^|]+)\|(?P<y>\d{{4}})(?P<m>\d\d)(?P<d>\d\d)\|{_STRIKE}W?(?P<t>[CP])")
# BTC-14MAR24-72250-C, which expires at 08:00 UTC. A strike of 0.625 is written 0d625.
_COIN = re.compile(rf"(?P<r>\w+)-(?P<d>\d\d?)(?P<m>[A-Z]{{3}})(?P<y>\d\d)-{_STRIKE}-(?P<t>[CP])")
# SPX 6/20/25 C5925, always with the month first.
_BLOOMBERG = re.compile(
    rf"(?P<r>\S+)(?: .+)? (?P<m>\d\d?)/(?P<d>\d\d?)/(?P<y>\d\d) (?P<t>[CP]) ?{_STRIKE}(?: \w+)?"
)
# 11 Jan 1075.00 (SPXW1128A1075-E), where A to L are the months of calls and M to X of puts.
_OPRA = re.compile(
    rf"(?P<y>\d\d) (?P<m>[A-Z]{{3}}) {_STRIKE} \((?P<r>[A-Z]+\d?)\d\d(?P<d>\d\d)(?P<t>[A-X])[\w.-]*\)"
)


class Contract(NamedTuple):
    expiry: float
    strike: float
    sign: float
    root: str
    is_us_listed: bool


@functools.lru_cache(maxsize=65_536)
def contract(cell: str) -> Contract | None:
    for pattern in (_OCC, _BARS, _COIN, _BLOOMBERG, _OPRA):
        if found := pattern.fullmatch(cell.upper()):
            try:
                expiry = ordinal(*found.group("y", "m", "d")) + (1 / 3 if pattern is _COIN else 0)
            except ValueError:
                return None
            strike = float(found["k"].replace("D", ".")) / (1000 if pattern is _OCC else 1)
            is_call = found["t"] <= "L" if pattern is _OPRA else found["t"] == "C"
            return Contract(
                expiry, strike, 1.0 if is_call else -1.0, found["r"], pattern in (_OCC, _OPRA)
            )
    return None


def is_coin_contract(cell: str) -> bool:
    """Whether the contract is priced in its own underlying, unlike SOL_USDC-14MAR24-150-C."""
    return bool(_COIN.fullmatch(cell.upper())) and "_" not in cell


# Cboe's indices: the root that settles at the open, and those that settle at the close.
_FAMILIES = {
    "SPX": ("SPXW", "SPXPM", "SPXQ"),
    "NDX": ("NDXP",),
    "RUT": ("RUTW", "RUTQ"),
    "DJX": ("DJXW",),
}


def bare(name: str) -> str:
    """A ticker or a root, without the marks of an index."""
    return name.upper().lstrip("^$._")


def underlying_of(root: str) -> str:
    root = bare(root)
    return next(
        (name for name, others in _FAMILIES.items() if root in others),
        "VIX" if root == "VIXW" else root,
    )


def settles_at_open(root: str) -> bool:
    return bare(root) in (*_FAMILIES, "VIX", "VIXW")


def is_us_index(root: str) -> bool:
    return underlying_of(root) in (*_FAMILIES, "VIX")
