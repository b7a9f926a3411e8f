"""Dropping the quotes that cannot be used, and counting them."""

import numpy as np

from ..._market.market import Market
from ..quotes import REASONS
from .carry import discounts, forwards
from .fields import Fields
from .parity import by_expiry

Range = tuple[float | None, float | None]


class Sieve:
    """Quotes that remain. Each one that goes is counted under the first reason that applies."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        self.counts: dict[str, int] = dict.fromkeys(REASONS, 0)
        # The duplicates whose price was not that of the quote kept.
        self.merged = 0

    def drop(self, reason: str, bad: np.ndarray) -> None:
        self.counts[reason] += int(bad.sum())
        if bad.all():
            counts = {name: n for name, n in self.counts.items() if n}
            hint = {"expired": " Check date=.", "in_the_money": " Give otm_only=False."}
            raise ValueError(f"No quote is left. Dropped: {counts}.{hint.get(reason, '')}")
        self._take(~bad)

    def _take(self, rows: np.ndarray) -> None:
        self.fields = {name: x[rows] for name, x in self.fields.items()}

    def drop_unusable(self) -> None:
        """Drop what is wrong in any market, and sort by maturity, strike and type."""
        value = "vol" if "vol" in self.fields else "price"
        self.drop("expired", self.fields["maturity"] <= 0)
        if "bid" in self.fields:
            self.drop("zero_bid", ~(self.fields["bid"] > 0))
            self.drop("crossed", self.fields["bid"] > self.fields["ask"])
        needed = [self.fields[x] for x in ("maturity", "strike", "sign", value)]
        self.drop("incomplete", ~np.all(np.isfinite(needed), axis=0))
        self.drop("out_of_bounds", (self.fields["strike"] <= 0) | (self.fields[value] <= 0))
        keys = ("sign", "strike", "maturity")
        spread = [self.fields["ask"] - self.fields["bid"]] if "bid" in self.fields else []
        self._take(np.lexsort([*spread, *(self.fields[x] for x in keys)]))
        repeats = np.all([np.diff(self.fields[x], prepend=np.nan) == 0 for x in keys], axis=0)
        self.merged = int((repeats & (np.diff(self.fields[value], prepend=np.nan) != 0)).sum())
        self.drop("duplicate", repeats)

    def drop_unwanted(
        self, market: Market, otm_only: bool | None, maturity: Range, moneyness: Range
    ) -> None:
        T = self.fields["maturity"]
        self.fields["discount"] = discounts(market.rate, T)
        self.fields["forward"] = forwards(market, T)
        self.drop("maturity", _outside(T, maturity))
        self.drop("moneyness", _outside(self.fields["strike"] / self.fields["forward"], moneyness))
        self.drop("in_the_money", self._in_the_money(otm_only))

    def drop_out_of_bounds(self) -> None:
        if "price" in self.fields:
            F, K, sign = (self.fields[x] for x in ("forward", "strike", "sign"))
            value = self.fields["price"] / self.fields["discount"]
            floor = np.maximum(sign * (F - K), 0) * (1 + 1e-12)
            self.drop("out_of_bounds", ~(value > floor) | (value >= np.where(sign > 0, F, K)))

    def _in_the_money(self, otm_only: bool | None) -> np.ndarray:
        F, K, sign = (self.fields[x] for x in ("forward", "strike", "sign"))
        inside = np.where(sign > 0, K < F, K >= F)
        if otm_only is not None or "bid" in self.fields:
            return inside & (otm_only is not False)
        # A table without spreads was chosen by someone, so only a second quote of a strike goes.
        for rows in by_expiry(self.fields["maturity"]):
            inside[rows] &= np.isin(K[rows], K[rows][~inside[rows]])
        return inside & ("price" in self.fields)


def _outside(x: np.ndarray, limits: Range) -> np.ndarray:
    low, high = limits
    return (x < (low or 0) * (1 - 1e-12)) | (x > (np.inf if high is None else high) * (1 + 1e-12))
