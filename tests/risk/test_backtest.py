"""Hedging over a history of surfaces."""

import numpy as np
import pandas as pd
import pytest

import jaxquant as jq

DATES = pd.bdate_range("2024-01-01", periods=50)
TIMES = np.asarray((DATES - DATES[0]).days / 365)
SPOTS = 100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.012, 50)))
QUOTES = jq.datasets.eurostoxx50()
START = jq.BlackScholes(0.6)


def history(spots=SPOTS, vols=0.2):
    return {
        date: jq.Quotes.from_vols([0.9 * spot, spot], 0.5, vol, jq.Market(spot, 0.03, 0.01))
        for date, spot, vol in zip(DATES, spots, np.broadcast_to(vols, 50), strict=True)
    }


def call(spot):
    return jq.European(spot, 28 / 365)


def run(days, **options):
    return jq.backtest(START, call, days, start_every=5, rebalance=2, cost=1e-3, **options)


def test_a_history_of_one_model_is_hedged_as_by_hedge():
    table = run(dict(reversed(history().items())))
    assert list(table["start"]) == list(DATES[:30:5]) and not table["unconverged"].any()
    days, market = np.s_[5:26], jq.Market(SPOTS[5], 0.03, 0.01)
    path = TIMES[days] - TIMES[5], SPOTS[days]
    truth = jq.hedge(jq.BlackScholes(0.2), call(SPOTS[5]), market, *path, rebalance=2, cost=1e-3)
    for part in ("pnl", "premium", "payoff", "stock", "dividends", "interest", "costs"):
        assert table[part][1] == pytest.approx(float(getattr(truth, part)), abs=1e-5)


def test_it_never_looks_ahead():
    later = np.arange(50) > 30
    changed = history(SPOTS * np.where(later, 1.2, 1), np.where(later, 0.4, 0.2))
    before, after = run(history()), run(changed)
    done = before["end"] <= DATES[30]
    pd.testing.assert_frame_equal(before[done], after[done], check_exact=True)
    assert list(before["premium"]) == list(after["premium"])
    assert (before["pnl"] != after["pnl"])[~done].all() and 0 < done.sum() < len(done)
    # A surface on the last day changes no trade, and one on the day of the last trade does.
    for day, matters in (20, False), (19, False), (18, True):
        table = run(history(vols=np.where(np.arange(50) == day, 0.4, 0.2)))
        assert (table["stock"][0] != before["stock"][0]) == matters


@pytest.mark.slow
def test_knock_outs_strategies_and_fits_that_are_given():
    days = history()
    fits = jq.calibrate_history(START, days.values())

    def touch(spot):
        return jq.Barrier(0.9 * spot, 28 / 365, 1.02 * spot, "up", "out", 4)

    strategy = {"none": lambda view: 0.0, "vega": "delta_vega"}
    table = jq.backtest(fits, touch, days, start_every=5, strategy=strategy)
    naked = table[table["strategy"] == "none"]
    hit = [(SPOTS[i + 5 : i + 20 : 5] >= 1.02 * SPOTS[i]).any() for i in range(0, 30, 5)]
    assert list(naked["ended_early"]) == hit and any(hit)
    np.testing.assert_allclose(
        naked["pnl"], naked["premium"] * np.exp(0.84 / 365) - naked["payoff"]
    )
    assert table[table["strategy"] == "vega"]["option"].all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"history": []}, "dict or a Series"),
        ({"history": {1: QUOTES}}, "needs dates"),
        ({"history": {"03/04/2024": QUOTES}}, "needs dates"),
        ({"product": jq.European(100, 1)}, "No contract expires"),
        ({"product": []}, "product is empty"),
        ({"model": []}, "one Fit for each of the 50"),
        ({"model": [], "history": dict.fromkeys(DATES[::-1], QUOTES)}, "Sort the history"),
        ({"start_every": 0.5}, "start_every"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jq.backtest(**{"model": START, "product": call, "history": history()} | changes)
