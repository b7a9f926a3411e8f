import numpy as np
import pandas as pd
import pytest

import jaxquant as jq
from jaxquant._quotes.reading.read import read_quotes

from .samples import SAMPLES, shared


def cboe(path):
    table = pd.read_csv(path, skiprows=3 if "new" in path.name else 2)
    date = "2022-02-05" if "new" in path.name else "2019-05-13"
    days = (pd.to_datetime(table["Expiration Date"]) - pd.Timestamp(date)).dt.days
    # The exchange's forward breaks parity, so its call and put lie either side of the true value.
    middle = (table["IV"] + table["IV.1"]) / 2
    return days, table["Strike"], middle, middle


def yfinance(path):
    table = pd.read_csv(path)
    return table.timetoMaturity, table.strike, table.impliedVolatility, np.nan


def optionsdx(path):
    table = pd.read_csv(path)
    return 366, table.STRIKE, table.C_IV, np.nan


def deribit(path):
    table = pd.read_csv(path)
    parts = table.instrument_name.str.split("-", expand=True)
    days = (pd.to_datetime(parts[1], format="%d%b%y") - pd.Timestamp("2024-03-12")).dt.days
    vols = (table.mark_iv.where(parts[3] == side) / 100 for side in "CP")
    return days, parts[2].astype(float), *vols


def nse(path):
    table = pd.read_csv(path, skiprows=1, thousands=",", na_values="-")
    return 4, table.STRIKE, table["IV"] / 100, table["IV.1"] / 100


def bloomberg(path):
    table = pd.read_excel(path, skiprows=1, engine="calamine").dropna(subset="Strike")
    expiry = pd.to_datetime(table.Ticker.str.split().str[1], format="%m/%d/%y")
    days = (expiry - pd.Timestamp("2025-06-03")).dt.days
    return days, table.Strike, table["IVM"] / 100, table["IVM.1"] / 100


OWN_VOLS = {
    "cboe_2019_spx_2019-05-13.dat": cboe,
    "cboe_new_spx_2022-02-05.csv": cboe,
    "yfinance_spx_calls_2026-03.csv": yfinance,
    "optionsdx_subset_spx_calls_2016-01-20.csv": optionsdx,
    "deribit_btc_2024-03-12.csv": deribit,
    "nse_nifty_expiry_2026-07-28.csv": nse,
    "bloomberg_spx_2025-06-03.xlsx": bloomberg,
}


def gap_near_the_money(name, **keywords):
    """The median distance from the file's own volatilities, within 3% of the forward."""
    path = shared(name)
    source = path
    if "deribit" in name:
        # Its volatilities are those of its mark prices, which mostly lie outside the spread.
        source = pd.read_csv(path).drop(columns=["bid_price", "ask_price", "mid_price", "mark_iv"])
    quotes = read_quotes(source, moneyness=(0.97, 1.03), **SAMPLES[name] | keywords)
    own = pd.DataFrame(
        dict(zip(("days", "strike", "call", "put"), OWN_VOLS[name](path), strict=True))
    )
    own = own.groupby(["days", "strike"]).mean()
    days = np.round(np.asarray(quotes.maturity) * 365).astype(int)
    own = own.loc[list(zip(days, np.asarray(quotes.strike), strict=True))]
    theirs = np.where(np.asarray(quotes.options.is_call) > 0, own.call, own.put)
    return np.median(np.abs(np.asarray(quotes.implied_vol) - theirs))


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN_VOLS)
def test_volatilities_agree_with_the_files_own(name):
    # Yahoo takes the forward to be the spot.
    keywords = {"rate": 0} if "yfinance" in name else {}
    if "deribit" in name:
        # Its marks were computed hours before its time stamp, which shows in the short expiries.
        keywords = {"maturity": (30 / 365, None)}
    assert gap_near_the_money(name, **keywords) < 0.01


def test_tidy_tables_keep_every_row():
    quotes = read_quotes(shared("eurostoxx50_2003-10-07.csv"), spot=2461.44, rate=0.03)
    assert len(quotes) == 144 and np.all(np.asarray(quotes.options.is_call) > 0)
    path = shared("dax_2002-07-05_implied_vols.csv")
    quotes = read_quotes(path, spot=4468.17)
    assert len(quotes) == 104
    rates = pd.read_csv(path).groupby("maturity").rate.first()
    np.testing.assert_allclose(quotes.market.rate.zero_rates, rates)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_from_file_to_a_heston_fit(name):
    assert jq.calibrate(jq.Heston, read_quotes(shared(name), **SAMPLES[name])).converged


def test_the_open_and_the_close_make_two_smiles():
    quotes = read_quotes(shared("cboe_2019_spx_2019-05-13.dat"), moneyness=(0.95, 1.0))
    friday = quotes[quotes.expiry == np.datetime64("2019-05-17")]
    maturities = np.unique(friday.maturity)
    assert 24 * 365 * np.diff(maturities) == pytest.approx([6.5])
    for maturity in maturities:
        assert (np.diff(friday[friday.maturity == maturity].implied_vol) < 1e-3).all()


def test_an_expiry_with_stub_quotes_takes_the_files_forward():
    with pytest.warns(UserWarning, match="disagree"):
        quotes = read_quotes(shared("deribit_btc_2024-03-12.csv"))
    forwards = quotes.market.forward(np.unique(quotes.maturity))
    assert (np.diff(forwards) > 0).all() and forwards[-1] == pytest.approx(81_003, rel=0.01)
