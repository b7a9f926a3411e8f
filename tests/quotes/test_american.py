"""American chains."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxquant as jq

from .. import quantlib
from .samples import shared
from .test_misread import FOLDER, read

STRIKES, DAYS = np.arange(70.0, 131.0, 10), [5, 91, 400, 900]
CHAIN = pd.DataFrame(
    [(d, k, t) for d in DAYS for k in STRIKES for t in "CP"], columns=["days", "strike", "type"]
)


@given(st.floats(0.15, 0.6), st.floats(0.0, 0.08), st.floats(0.0, 0.07))
@settings(max_examples=10)
def test_a_chain_from_quantlib_gives_back_its_volatility_and_forwards(sigma, rate, dividend):
    prices = [
        quantlib.american(100.0, sigma, rate, dividend, k, d, t == "C")
        for d, k, t in CHAIN.to_numpy()
    ]
    table = CHAIN.assign(price=prices)
    quotes = read(
        table[table.price > 1e-3], spot=100, rate=rate, exercise="american", otm_only=True
    )
    np.testing.assert_allclose(quotes.implied_vol, sigma, 0, 1e-3)
    T = np.array(DAYS) / 365
    np.testing.assert_allclose(quotes.market.forward(T), 100 * np.exp((rate - dividend) * T), 1e-3)
    assert (
        np.isin(quotes.american_price, prices).all()
        and (quotes.price <= quotes.american_price).all()
    )


@pytest.mark.parametrize("convention", ["escrowed", pytest.param("spot", marks=pytest.mark.slow)])
def test_known_cash_dividends(convention):
    cash = jq.Dividends([0.2, 0.7, 1.2, 1.7, 2.2], [2.0] * 5, convention)
    market, table = jq.Market(100.0, 0.05, 0.004, cash_dividends=cash), CHAIN[CHAIN.days > 5]
    book = jq.American(table.strike, table.days / 365, table.type == "C")
    table = table.assign(price=np.asarray(jq.price(jq.BlackScholes(0.3), book, market)))
    quotes = read(table, spot=100, rate=0.05, cash_dividends=cash, exercise="american")
    np.testing.assert_allclose(quotes.implied_vol, 0.3, 0, 1e-3)
    np.testing.assert_allclose(
        quotes.market.forward(quotes.maturity), market.forward(quotes.maturity), 1e-3
    )


def test_the_originals_are_kept_through_a_selection_and_a_file(tmp_path):
    quotes = read(FOLDER / "american_style_A.csv", rate=0.05)
    assert quotes.market.forward(2.0) == pytest.approx(110.52, abs=0.01)
    jq.save(tmp_path / "q.json", quotes[~quotes.is_call])
    puts = jq.load(tmp_path / "q.json")
    np.testing.assert_allclose(puts.american_ask - puts.american_bid, 0.04, 0, 1e-9)
    np.testing.assert_allclose(
        puts.american_bid - puts.bid, puts.american_price - puts.price, 0, 1e-9
    )
    assert (puts.american_price - puts.price).max() > 1
    assert (
        read(FOLDER / "american_style_A.csv", rate=0.05, exercise="european").american_price is None
    )


REAL = {
    "ivolatility_aapl_2014-08.csv": {"date": "2014-08-07", "rate": 0.003},
    "thinkorswim_spy_2023-11-08.csv": {"date": "2023-11-07", "rate": 0.053, "exercise": "american"},
}


@pytest.mark.parametrize("file", REAL)
def test_real_calls_and_puts_lie_on_one_smile(file):
    quotes = read(
        shared(file), otm_only=False, moneyness=(0.97, 1.03), maturity=(0.02, None), **REAL[file]
    )
    table = pd.DataFrame(
        {
            x: np.asarray(getattr(quotes, x))
            for x in ("maturity", "strike", "is_call", "implied_vol")
        }
    )
    vols = table.pivot(
        index=["maturity", "strike"], columns="is_call", values="implied_vol"
    ).dropna()
    assert len(vols) > 50 and (vols[True] - vols[False]).abs().quantile(0.9) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("file", REAL)
def test_real_chains_are_fitted_and_smoothed(file):
    quotes = read(shared(file), **REAL[file])
    assert jq.calibrate(jq.Heston, quotes).converged
    prices = jq.smooth(quotes).price(quotes.strike, quotes.maturity, quotes.is_call)
    assert ((quotes.bid <= prices) & (prices <= quotes.ask)).mean() > 0.8
