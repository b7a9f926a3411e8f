"""Day counts and schedules, against QuantLib's."""

import datetime

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import jaxquant as jq

NYSE = ql.UnitedStates(ql.UnitedStates.NYSE)
HOLIDAYS = [
    x.ISO() for x in ql.Calendar.holidayList(NYSE, ql.Date(1, 1, 2019), ql.Date(1, 1, 2042))
]
COUNTS = {
    "actual/365": ql.Actual365Fixed(),
    "actual/360": ql.Actual360(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "business/252": ql.Business252(NYSE),
}
ROLLS = {
    "following": ql.Following,
    "modified_following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
    None: ql.Unadjusted,
}
ANY_DAY = st.dates(datetime.date(2020, 1, 1), datetime.date(2030, 1, 1))
# The ends of months are where conventions differ.
DAYS = ANY_DAY | ANY_DAY.map(lambda x: x.replace(day=1) - datetime.timedelta(1))


@pytest.mark.parametrize("count", COUNTS)
@given(DAYS, DAYS)
def test_day_counts(count, one, other):
    first, last = sorted([one, other])
    truth = COUNTS[count].yearFraction(*map(ql.Date.from_date, (first, last)))
    assert jq.Calendar(first, count, HOLIDAYS).time(last) == pytest.approx(truth, abs=1e-12)


@pytest.mark.parametrize("roll", ROLLS)
@given(DAYS, DAYS, st.sampled_from(["1W", "1M", "3M", "6M", "1Y"]))
def test_schedules(roll, one, other, every):
    first, last = (
        min(one, other),
        max(one, other) + datetime.timedelta(31 * (abs(one - other).days < 9)),
    )
    ends, rule = map(ql.Date.from_date, (first, last)), ROLLS[roll]
    theirs = ql.Schedule(
        *ends, ql.Period(every), NYSE, rule, rule, ql.DateGeneration.Backward, False
    )
    found = jq.Calendar(first, holidays=HOLIDAYS).schedule(last, every, roll=roll)
    # QuantLib lists the start too, after rolling it. It lets that stand for a date that rolls onto it.
    start = max(first.isoformat(), theirs[0].ISO())
    assert [x for x in found.astype(str) if x > start] == [
        x.ISO() for x in theirs if x.ISO() > start
    ]
    assert found[0] > np.datetime64(first)


def test_an_exchange_has_its_holidays():
    pytest.importorskip("exchange_calendars")
    calendar = jq.Calendar("2023-12-29", "business/252", "XNYS")
    assert calendar.time("2024-12-31") == 1.0
    with pytest.raises(ValueError, match="XNYS"):
        jq.Calendar("2024-01-01", holidays="Narnia")


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-06-04", "20250304"],
        ["3M", "1y"],
        [datetime.date(2024, 6, 4), datetime.datetime(2025, 3, 4, 16)],
        np.array(["2024-06-04", "2025-03-04"], "datetime64[ns]"),
        pd.DatetimeIndex(["2024-06-04", "2025-03-04"]),
        pd.DatetimeIndex(["2024-06-04", "2025-03-04"], tz="Asia/Tokyo"),
        pd.Series(["2024-06-04", "2025-03-04"]),
    ],
)
def test_every_kind_of_date(dates):
    np.testing.assert_allclose(jq.Calendar(pd.Timestamp("2024-03-04")).time(dates), [92 / 365, 1])


def test_the_hour_counts_only_where_both_have_one():
    times = jq.Calendar("2024-03-04 10:00").time(["2024-03-05 16:00", "2024-03-05"])
    np.testing.assert_allclose(365 * times, [1.25, 1])


@pytest.mark.parametrize("bad", ["03/04/2024", "2024-02-30", 0.5, 45000, None, pd.NaT, ["2024-06"]])
def test_what_is_no_clear_date_is_refused(bad):
    with pytest.raises(ValueError, match="must hold dates"):
        jq.Calendar("2024-03-04").time(bad)


def test_dated_tables():
    calendar, table = jq.Calendar("2024-03-04"), {"2025-03-04": 0.04, "2024-06-04": 0.05}
    series = pd.Series(table)
    for given_ in (
        (table,),
        (series,),
        (series.to_frame(),),
        (series.reset_index(),),
        (list(table), series),
    ):
        curve, cash = calendar.curve(*given_), calendar.dividends(*given_)
        np.testing.assert_allclose([curve.times, curve.zero_rates], [[92 / 365, 1], [0.05, 0.04]])
        np.testing.assert_allclose([cash.times, cash.amounts], [[1, 92 / 365], [0.04, 0.05]])
    cash = calendar.dividends(["2023-12-01", "2024-03-04", "2024-06-04"], 0.5, convention="spot")
    assert cash.times.tolist() == [92 / 365] and cash.convention == "spot"
    with pytest.raises(ValueError, match="none before"):
        calendar.curve({"2020-01-01": 0.01, "2025-01-01": 0.02})


@pytest.mark.parametrize(
    "make",
    [
        lambda: jq.European(100, "2025-03-21"),
        lambda: jq.European(100, datetime.date(2025, 3, 21)),
        lambda: jq.European(100, pd.Timestamp("2025-03-21") - pd.Timestamp("2024-03-21")),
        lambda: jq.Asian(100, 1, pd.date_range("2025-01-01", periods=3)),
        lambda: jq.Bermudan(100, 1, "3M"),
        lambda: jq.Curve(np.array(["2025-03-21"], "datetime64[D]"), [0.03]),
        lambda: jq.Market(100).forward(np.datetime64("2025-03-21")),
        lambda: jq.Quotes.from_vols(100, "2025-03-21", 0.2, jq.Market(100)),
    ],
)
def test_a_date_where_a_time_belongs_shows_the_way(make):
    with pytest.raises(ValueError, match=r"Calendar\(today\).time"):
        make()


def test_quotes_remember_their_dates():
    expiries = ["2024-06-04", "2025-03-04"]
    quotes = jq.Quotes.from_vols([90, 110], expiries, 0.2, jq.Market(100), date="2024-03-04")
    np.testing.assert_allclose(quotes.maturity, [92 / 365, 1])
    assert (
        str(quotes[1:].date) == "2024-03-04"
        and quotes[1:].expiry.astype(str).tolist() == expiries[1:]
    )
    assert jq.Quotes.from_vols(100, 1, 0.2, jq.Market(100)).date is None
