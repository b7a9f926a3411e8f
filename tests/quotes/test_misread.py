"""Small files in the layouts of real downloads, each with a trap."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxquant as jq

from ..helpers import DATA
from .files import RATE, SPOT, TODAY, chain, contracts, matrix, sides, write
from .test_read import check

FOLDER = DATA / "misread"
BARE = {"spot": 100, "date": "2024-03-04", "rate": 0}
# The keywords, the count of quotes, their days to expiry, their volatilities, and any warning.
RIGHT = [
    (
        "history_pricedate.csv",
        {"spot": 100, "date": "2024-05-15", "rate": 0.03},
        3,
        219,
        [0.31, 0.3, 0.29],
        None,
    ),
    ("intraday_two_snapshots.csv", {"snapshot": "16:00"}, 5, 29, 0.2, None),
    ("intraday_two_snapshots.csv", {"snapshot": "first"}, 5, 29, 0.2, None),
    ("adjusted_root.csv", BARE, 5, 46, 0.3, "adjusted root 'XYZ1'"),
    ("adjusted_root.csv", BARE | {"root": "xyz"}, 5, 46, 0.3, None),
    ("ivolatility_saturday_symbol.csv", {"rate": 0}, 5, 4, 0.4, None),
    ("orats_dte.csv", {"rate": 0.04}, 5, 8, 0.6, "'dte' gives 9 days"),
    ("orats.json", {"rate": 0.04}, 5, 8, 0.6, "'dte' gives 9 days"),
    ("datashop_1545.csv", {}, 5, 91, 0.2, None),
    ("nse_bhavcopy.csv", {"spot": 10000}, 5, 42, 0.15, None),
    ("calls_only_with_dividend.csv", {"rate": 0.01, "dividend": 0.035}, 10, None, 0.18, None),
    ("calls_only_with_dividend.csv", {"rate": 0.01}, 9, None, None, "dividend="),
    ("american_style_A.csv", {"spot": 100, "rate": 0.05}, 21, None, 0.25, None),
    ("american_style_A.csv", {}, 21, None, None, "American.*rate="),
    ("american_style_A.csv", {"columns": {"style": None}}, 21, None, None, "look American"),
    ("percent_cells.xlsx", BARE, 3, 291, [0.25, 0.22, 0.2], None),
    ("unpadded_symbols.csv", {"spot": 10200, "rate": 0}, 5, 108, 0.25, None),
    ("deribit_instruments.csv", {"date": "2024-03-12", "rate": 0}, 6, None, 0.7, None),
    ("deribit_decimal_strikes.csv", {"rate": 0}, 5, 45, 0.8, None),
    ("barchart_pipe_symbol.csv", {"spot": 100}, 5, 99, 0.2, None),
    ("thinkorswim.csv", {}, 5, 99, 0.2, None),
    ("finder.zip", BARE, 3, 291, [0.25, 0.22, 0.2], None),
    ("styled_last_row.xlsx", BARE, 3, 291, [0.25, 0.22, 0.2], None),
    (
        "wind_chinese_header.csv",
        {
            "spot": 3,
            "date": "2024-03-04",
            "expiry": "2024-04-03",
            "rate": 0,
            "columns": {"行权价": "strike"},
        },
        4,
        30,
        0.2,
        None,
    ),
]


def read(source, warning=None, **keywords):
    """With that warning and no other."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if warning is None:
            return jq.read_quotes(source, **keywords)
        with pytest.warns(UserWarning, match=warning):
            return jq.read_quotes(source, **keywords)


def frame():
    header, *rows = chain()
    return pd.DataFrame(rows, columns=header).astype(
        dict.fromkeys(("spot", "strike", "bid", "ask"), float)
    )


@pytest.mark.parametrize(("file", "keywords", "count", "days", "vols", "warning"), RIGHT)
def test_each_file_gives_its_right_quotes(file, keywords, count, days, vols, warning):
    quotes = read(FOLDER / file, warning, **keywords)
    assert len(quotes) == count
    if days is not None:
        np.testing.assert_allclose(365 * quotes.maturity, days)
        assert ((quotes.expiry - quotes.date).astype(int) == days).all()
    if vols is not None:
        np.testing.assert_allclose(quotes.implied_vol, vols, 0, 1.5e-3)


@pytest.mark.parametrize(
    ("file", "keywords", "message"),
    [
        ("history_pricedate.csv", {"spot": 100}, "'pricedate'.*3 dates.*date="),
        ("intraday_two_snapshots.csv", {}, "QUOTE_READTIME.*snapshot="),
        ("intraday_two_snapshots.csv", {"snapshot": "12:00"}, "No column holds"),
        ("adjusted_root.csv", BARE | {"root": "ABC"}, "'XYZ', 'XYZ1'"),
        ("wind_chinese_header.csv", {}, "行权价.*not known.*columns="),
        ("orats_dte.csv", {"columns": {"Geld": "bid"}}, "names 'geld'"),
        ("orats_dte.csv", {"columns": {"dte": "colour"}}, "unknown meaning"),
    ],
)
def test_a_refusal_names_the_column_and_the_keyword(file, keywords, message):
    with pytest.raises(ValueError, match=message):
        jq.read_quotes(FOLDER / file, **keywords)


def test_moneyness_that_a_spreadsheet_stores_as_a_fraction():
    table = pd.DataFrame({"maturity": 0.5, "Moneyness (%)": [0.9, 1.1], "IV (%)": [0.25, 0.2]})
    quotes = read(table, spot=50, rate=0)
    np.testing.assert_allclose([quotes.strike, quotes.implied_vol], [[45, 55], [0.25, 0.2]])


@pytest.mark.parametrize(
    ("title", "hours"),
    [
        ("Mar 04 2024 @ 14:00 ET", 2),
        ("Mar 04 2024 @ 18:30 UTC", 2.5),
        ("Mar 04 2024 @ 8:09 PM EST", 0),
    ],
)
def test_settlement_at_the_open_and_the_hour_of_the_quotes(tmp_path, title, hours):
    rows = [
        [f"{root}{e:%y%m%d}{'PC'[s > 0]}{1000 * k:08}", *sides(e, k, s)]
        for e, k, s in contracts()
        for root in ("SPX", "SPXW")
    ]
    quotes = read(write(tmp_path, [[title], ["symbol", "bid", "ask"], *rows]), spot=SPOT, rate=RATE)
    found = np.unique(
        24 * (365 * quotes.maturity - (quotes.expiry - quotes.date).astype(float)).round(6)
    )
    np.testing.assert_allclose(found, [hours - 6.5, hours], 0, 1e-4)
    assert len(quotes) == 24


def test_a_saturday_expiry_settled_on_the_friday():
    table = frame().assign(
        date="2011-01-03",
        expiry=lambda x: np.where(x.expiry < "2024-07", "2011-04-16", "2011-10-22"),
    )
    assert set(read(table).expiry.astype(str)) == {"2011-04-15", "2011-10-21"}


@pytest.mark.parametrize(
    "orient", ["records", "columns", "split", "lines", "nested", "sides", "parquet"]
)
def test_json_and_parquet(tmp_path, orient):
    table, path = frame(), tmp_path / "quotes"
    if orient == "parquet":
        table.astype({"date": "datetime64[ns]"}).to_parquet(path)
    elif orient == "nested":
        options = [
            {"details": {"expiry": e, "type": t, "strike": k}, "quote": {"bid": b, "ask": a}}
            for _, _, e, t, k, b, a in table.to_numpy()
        ]
        path.write_text(
            json.dumps(
                {"date": str(TODAY), "data": {"bid": 1999, "spot": SPOT, "options": options}}
            )
        )
    elif orient == "sides":
        parts = {
            name: table[table.type == name[0].upper()].drop(columns="type")
            for name in ("calls", "puts")
        }
        path.write_text(json.dumps({name: x.to_dict("records") for name, x in parts.items()}))
    else:
        table.to_json(path, orient=orient.replace("lines", "records"), lines=orient == "lines")
    check(read(path))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cannot be read"):
        jq.read_quotes(path)


@pytest.mark.parametrize(
    ("change", "keywords", "warning"),
    [
        (lambda x: x.assign(iv=0.3), {}, "prices and its volatilities disagree"),
        (
            lambda x: x.assign(
                symbol=("XYZ240622" + x.type + x.strike.map("{:.0f}000".format)).where(
                    x.expiry < "2024-07", ""
                )
            ),
            {},
            "expiry is not that in the contract's name",
        ),
        (
            lambda x: x.assign(last=x.bid).rename(columns={"bid": "best buy", "ask": "best sell"}),
            {},
            "stale.*'best buy'",
        ),
        (lambda x: x.assign(bid=np.where(x.index > 9, 0, x.bid)), {}, "Most of the 24 rows"),
        (lambda x: x.assign(rate=40.0), {"dividend": 0.39}, "rate comes out at 40"),
        (
            lambda x: x[["date", "spot", "expiry", "strike"]].assign(iv=0.2),
            {"vol_unit": "percent", "rate": 0},
            "volatility is 0.20%",
        ),
        (lambda x: pd.concat([x, x[:1].assign(bid=1.0)]), {}, "1 contracts repeat"),
    ],
)
def test_what_is_not_credible_warns(change, keywords, warning):
    with pytest.warns(UserWarning, match=warning):
        jq.read_quotes(change(frame()), **keywords)


def test_the_report_says_what_was_used_and_escapes_the_files_text(tmp_path, capsys):
    table = frame().rename(columns={"bid": "Geld"}).assign(**{"note\x1b[2J": "a"})
    check(read(table, columns={"Geld": "bid"}, report=True))
    out = capsys.readouterr().out
    assert "bid               'Geld'" in out and "12 in the money" in out and "parity" in out
    assert "\x1b" not in out and "note\\x1b" in out
    jq.read_quotes(write(tmp_path, matrix()), spot=SPOT, date=TODAY, rate=0, report=True)
    assert "vol " in capsys.readouterr().out
