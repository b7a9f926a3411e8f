"""A second day, snapshot or underlying under an unknown name gives the right quotes, or a refusal."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxquant as jq

from .files import RATE, SPOT, TODAY, chain, smile, write
from .test_misread import frame, read
from .test_read import check

LABELS = {
    "day": (str(TODAY), "2024-03-05", {"date": TODAY}),
    "number of the day": (20240304, 20240305, {"date": TODAY}),
    "time": ("10:00", "15:45", {"snapshot": "10:00"}),
    "stamp": ("2024-03-04 10:00:00", "2024-03-04 15:45:00", {"snapshot": "first"}),
    "ticker": ("ABC", "DEF", {"underlying": "ABC"}),
    "identifier": (108105, 102456, {"underlying": "108105"}),
}


@given(
    st.sampled_from(list(LABELS)),
    st.sampled_from(["zeit", "Stand", "x1", "as at", "代码"]),
    st.sampled_from(["same", "half", "between", "apart"]),
    st.booleans(),
    st.booleans(),
    st.randoms(use_true_random=False),
)
@settings(max_examples=150)
def test_right_or_refused(kind, name, strikes, in_vols, shuffled, random):
    first, second, choice = LABELS[kind]
    one = frame().drop(columns=["date", "spot"])
    other = one.assign(bid=1.2 * one.bid, ask=1.2 * one.ask)
    if in_vols:
        one = one[one.type == "C"][["expiry", "strike"]].assign(iv=lambda x: smile(x.strike))
        other = one.assign(iv=1.3 * one.iv)
    if strikes == "half":
        other = other[: len(other) // 2]
    elif strikes != "same" and kind == "ticker":  # Only another underlying has other strikes.
        other = other.assign(strike=other.strike + (10 if strikes == "between" else 1000))
    table = pd.concat(
        [one.assign(**{name: first}), other.assign(**{name: second})], ignore_index=True
    )
    if shuffled:
        table = table.sample(frac=1, random_state=random.randrange(2**31))
    facts = {"spot": SPOT, "rate": RATE}
    with pytest.raises(ValueError, match=name):
        jq.read_quotes(table, **facts, **({} if "date" in choice else {"date": TODAY}))
    check(read(table, **facts | {"date": TODAY} | choice))


def test_days_that_show_only_in_the_count_to_expiry():
    one = frame().assign(days=lambda x: (pd.to_datetime(x.expiry) - pd.Timestamp(TODAY)).dt.days)
    one = one.drop(columns=["date", "expiry"]).assign(when=str(TODAY))
    table = pd.concat([one, one.assign(days=one.days - 1, when="2024-03-05")])
    with pytest.raises(ValueError, match="'when'"):
        jq.read_quotes(table)
    check(read(table, date=TODAY))


def test_copies_that_no_column_tells_apart_are_refused():
    table = frame()
    with pytest.raises(ValueError, match="24 contracts repeat.*no column"):
        jq.read_quotes(pd.concat([table, table.assign(bid=table.bid + 5, ask=table.ask + 5)]))
    assert read(pd.concat([table, table])).dropped["duplicate"] == 24


def test_columns_that_vary_within_one_chain_are_let_be():
    table = frame()
    inside = (table.strike < SPOT) == (table.type == "C")
    extras = {
        "state": np.where(inside, "ITM", "OTM"),
        "exchange": np.resize(["CBOE", "ISE", "CBOE", "PHLX", "ISE"], 24),
        "series": np.where(table.expiry < "2024-07", "JUN24", "DEC24"),
        "last trade": np.resize(["2024-03-01", "2024-03-04", "2024-03-04"], 24),
        "delivery": np.where(table.expiry < "2024-07", "2024-06-24", "2024-12-23"),
        "lots": np.resize([1, 1, 5], 24),
    }
    check(read(table.assign(**extras)))
    check(read(table.rename(columns={"type": "seite"})))


@pytest.mark.parametrize("days", [3, 20])
def test_a_history_is_read_once_by_day(tmp_path, days):
    """Twenty days are long enough to be split before they are parsed."""
    dates = [TODAY - datetime.timedelta(i) for i in range(days)]
    header, *rows = chain()
    lines = [[f"{day:%d/%m/%Y}", *row[1:], "a\nb"] for row in rows for day in dates]
    lines += [["20/01/2024", *rows[0][1:-2], "0", "1"]]
    path = write(tmp_path, [["A title"], [*header, "note"], *lines])
    with pytest.warns(UserWarning, match="1 days are left out. On 2024-01-20"):
        history = jq.read_history(path)
    assert list(history) == dates[::-1]
    check(history[TODAY])
    check(read(path, date=TODAY))
    assert history[dates[1]].maturity[0] - history[TODAY].maturity[0] == pytest.approx(1 / 365)
    with pytest.raises(ValueError, match=f"{days + 1} dates"):
        jq.read_quotes(path)


def test_a_history_goes_into_calibrate_history():
    table = pd.DataFrame(
        {"date": ["2024-03-05", "2024-03-04"], "maturity": 0.5, "strike": 100, "iv": [0.3, 0.2]}
    )
    history = jq.read_history(table, rate=0.0, spot={"2024-03-04": 99, "2024-03-05": 101})
    assert [float(q.market.spot) for q in history.values()] == [99, 101]
    fits = jq.calibrate_history(jq.BlackScholes(0.25), history)
    np.testing.assert_allclose([fit.model.sigma for fit in fits], [0.2, 0.3], 1e-6)
