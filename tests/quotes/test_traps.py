"""Ordinary tables whose plain reading would give wrong numbers."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxquant as jq

from .files import RATE, SPOT, TODAY, chain, forward, write
from .test_misread import FOLDER, frame, read
from .test_read import check

VOLS = pd.DataFrame({"strike": [90, 100, 110], "iv": 0.2})
FACTS = {"spot": 100, "rate": 0}


def test_a_flag_that_marks_the_puts_is_refused():
    table = frame()
    check(read(table.assign(type=1 * (table.type == "C")), rate=RATE))
    with pytest.raises(ValueError, match="calls rise with the strike"):
        jq.read_quotes(table.assign(type=1 * (table.type == "P")), rate=RATE)


def test_prices_in_percent_need_a_spot_of_100():
    table = frame().assign(spot=100, strike=lambda x: 100 * x.strike / SPOT)
    table[["bid", "ask"]] = (100 * table[["bid", "ask"]] / SPOT).astype(str) + "%"
    np.testing.assert_allclose(read(table).implied_vol, read(frame()).implied_vol, 0, 1e-9)
    with pytest.raises(ValueError, match="'bid' is in percent"):
        jq.read_quotes(table.assign(spot=SPOT, strike=frame().strike))


def test_a_decimal_among_percentages_is_refused():
    with pytest.raises(ValueError, match="Line 3.*'0.19' looks like a decimal"):
        jq.read_quotes(VOLS.assign(days=90, iv=["20%", 0.19, "18%"]), **FACTS)
    quotes = read(VOLS.assign(days=90, iv=["20%", "19", "18%"]), **FACTS)
    np.testing.assert_allclose(quotes.implied_vol, [0.2, 0.19, 0.18])


@pytest.mark.parametrize(
    ("name", "years"),
    [("Tenor (M)", 0.25), ("Maturity (month)", 0.25), ("T (d)", 3 / 365), ("term (wks)", 21 / 365)],
)
def test_the_unit_in_a_columns_name_may_be_short(name, years):
    np.testing.assert_allclose(read(VOLS.assign(**{name: 3}), **FACTS).maturity, years)


@pytest.mark.parametrize("time", ["2024-03-04 15:45", "15:45"])
def test_a_time_beside_a_count_of_days_is_no_expiry(time):
    quotes = read(VOLS.assign(time=time, dte=30), **FACTS)
    np.testing.assert_allclose(quotes.maturity, 30 / 365)
    assert quotes.expiry is None and quotes.date is None


def test_an_expiry_in_the_title_beside_a_count_of_days(tmp_path):
    path = write(tmp_path, [["Expiry: 2024-06-21"], ["days", "strike", "iv"], [109, 100, 0.2]])
    np.testing.assert_allclose(read(path, **FACTS).maturity, 109 / 365)


def test_the_name_of_an_index_puts_only_its_monthly_options_at_the_open():
    table = VOLS.assign(
        symbol="^SPX", date="2024-03-04 15:00", expiry=["2024-03-05", "2024-03-08", "2024-03-15"]
    )
    hours = 24 * 365 * read(table, **FACTS).maturity
    np.testing.assert_allclose(hours, [24 + 1, 4 * 24 + 1, 11 * 24 - 5.5])


@pytest.mark.parametrize(
    ("stamp", "hours"),
    [
        ("2024-03-05T01:00:00Z", 48),  # 20:00 on the 4th, in New York.
        ("2024-03-05 01:30 ET", 48),
        ("2024-03-05T05:00:00+09:00", 49),  # 15:00 on the 4th.
        ("2024-03-05T05:00:00Z", 24),  # Midnight, which stands for the whole of the 5th.
        ("2024-03-05T22:00:00Z", 24),
    ],
)
def test_quotes_from_the_night_are_of_the_close_before(stamp, hours):
    quotes = read(VOLS.assign(root="SPXW", date=stamp, expiry="2024-03-06"), **FACTS)
    np.testing.assert_allclose(24 * 365 * quotes.maturity, hours)


@pytest.mark.parametrize("days", [2, 20])
def test_rows_of_a_history_that_have_no_date_are_not_lost_in_silence(tmp_path, days):
    header, *rows = chain()
    lines = [[TODAY - datetime.timedelta(i), *row[1:]] for i in range(days) for row in rows]
    path = write(tmp_path, [header, *lines, [], ["", *rows[0][1:]]])
    check(read(path, f"1 rows have no date, the first on line {len(lines) + 3}", date=TODAY))


def test_one_missing_style_leaves_the_others_american():
    table = pd.read_csv(FOLDER / "american_style_A.csv")
    table.loc[0, "style"] = "N/A"
    np.testing.assert_allclose(read(table, rate=0.05).implied_vol, 0.25, 0, 1.5e-3)


def test_a_table_of_rates_may_start_today():
    check(read(frame(), rate=pd.DataFrame({"days": [0, 30, 700], "rate": RATE})))


def test_a_range_of_dates_is_refused():
    with pytest.raises(ValueError, match="maturity must be a pair of numbers"):
        jq.read_quotes(frame(), maturity=("2024-06-01", "2024-07-01"))


def test_a_stale_spot_is_reported_once_and_not_again_on_loading(tmp_path):
    years = np.array([2, 30, 365]) / 365
    table = pd.DataFrame({"years": years, "forward": forward(years), "strike": SPOT, "iv": 0.2})
    read(table, spot=SPOT, rate=RATE)
    quotes = read(table, "The spot is 2024, but the forward 2 days", spot=2024, rate=RATE)
    np.testing.assert_allclose(quotes.market.forward(years), forward(years))
    jq.save(tmp_path / "quotes.json", quotes)
    with warnings.catch_warnings(action="error"):
        assert jq.load(tmp_path / "quotes.json").market.dividend.zero_rates[0] > 2


@pytest.mark.parametrize("times", [[0.01, 0.02], [0.01, 1.0]])
def test_a_curve_typed_in_percent_still_warns(times):
    with pytest.warns(UserWarning, match="typed in percent"):
        jq.Curve(times, [5.0, 5.0])
