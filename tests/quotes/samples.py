"""Real quote files, which are not part of the repository, and the facts that each one lacks."""

from pathlib import Path

import pytest

DATA = Path(__file__).parents[3] / "shared" / "data"

SAMPLES = {
    "cboe_old_spx_2011-01-24.csv": {},
    "cboe_2019_spx_2019-05-13.dat": {},
    "cboe_new_spx_2022-02-05.csv": {},
    "yfinance_spx_calls_2026-03.csv": {"rate": 0.037},
    "optionmetrics_spx_2020-12-01.csv": {"spot": 3662.45},
    "optionsdx_subset_spx_calls_2016-01-20.csv": {"rate": 0.007, "dividend": 0.023},
    "deribit_btc_2024-03-12.csv": {},
    "nse_nifty_expiry_2026-07-28.csv": {
        "spot": 23800,
        "date": "2026-07-24",
        "expiry": "2026-07-28",
    },
    "ivmatrix_percent_moneyness_2012.csv": {
        "spot": 100,
        "date": "2011-12-05",
        "dayfirst": True,
        "rate": 0,
    },
    "ivmatrix_cac40_2025-02-26.xlsx": {},
    "bloomberg_spx_2025-06-03.xlsx": {"spot": 5970.37},
    "semicolon_decimal_comma_spx_calls.csv": {"spot": 4523, "rate": 0},
}


def shared(name):
    for path in (DATA / "quotes" / name, DATA / name):
        if path.exists():
            return path
    pytest.skip(f"{name} is not in ../shared/data")
