"""Quotes from a tidy CSV file: one row a quote, one column a field."""

from pathlib import Path
from typing import Any

import numpy as np

from .._market.market import Market
from .quotes import Quotes

_SIDES = {"c": 1, "call": 1, "true": 1, "1": 1, "p": -1, "put": -1, "false": -1, "0": -1}


def read_tidy(path: Path, spot: float | None, rate: float | None, dividend: float | None) -> Quotes:
    """Columns `maturity`, `strike`, and `implied_vol` or `price`; `type` and `spot` if known."""
    import pandas as pd

    try:
        table = pd.read_csv(path, dtype=str, sep=None, engine="python", encoding="utf-8-sig")
    except Exception as error:
        raise ValueError(f"Cannot read {path} as a CSV file: {error}") from None
    table: Any = table.rename(columns=lambda name: name.strip().lower()).dropna(how="all")

    def column(name: str) -> Any:
        if name not in table:
            raise ValueError(f"{path} has no column {name!r}. Its columns are {list(table)}.")
        values: Any = pd.to_numeric(table[name], errors="coerce")
        if values.isna().any():
            raise ValueError(
                f"{path}: {table[name][values.isna()].iloc[0]!r} in {name} is no number"
            )
        return values.to_numpy()

    def constant(name: str, given: float | None, default: float | None) -> float:
        if given is None and name in table and np.ptp(column(name)) > 0:
            raise ValueError(f"{path} has more than one {name}. Give --{name}.")
        value: Any = column(name)[0] if given is None and name in table else given
        if value is None and default is None:
            raise ValueError(f"{path} has no {name}. Give --{name}.")
        return float(value if value is not None else default or 0.0)

    strike, maturity = column("strike"), column("maturity")
    market = Market(
        constant("spot", spot, None),
        constant("rate", rate, 0.0),
        constant("dividend", dividend, 0.0),
    )
    side = next((table[name] for name in ("type", "is_call") if name in table), None)
    is_call = True if side is None else side.str.strip().str.lower().map(_SIDES).to_numpy()
    if "implied_vol" in table or "price" not in table:
        return Quotes.from_vols(strike, maturity, column("implied_vol"), market, is_call)
    return Quotes.from_prices(strike, maturity, column("price"), market, is_call)
