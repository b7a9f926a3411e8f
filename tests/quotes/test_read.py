import datetime
import gzip
import zipfile

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxquant import Curve
from jaxquant._quotes.reading import cells, sources
from jaxquant._quotes.reading.read import read_quotes
from jaxquant._quotes.reading.spelling import Spelling

from .files import (
    DIVIDEND,
    EXPIRIES,
    RATE,
    SPOT,
    STRIKES,
    TODAY,
    chain,
    contracts,
    forward,
    matrix,
    sides,
    smile,
    write,
)

YEARS = np.repeat([(e - TODAY).days / 365 for e in EXPIRIES], len(STRIKES))
FACTS = {"spot": SPOT, "date": TODAY, "rate": RATE}


def check(quotes):
    np.testing.assert_allclose(quotes.strike, STRIKES * 2, rtol=1e-12)
    np.testing.assert_allclose(quotes.maturity, YEARS, rtol=1e-12)
    np.testing.assert_allclose(quotes.implied_vol, smile(np.array(STRIKES * 2)), atol=1e-7)


def test_parity_gives_the_curves_and_the_spread_is_kept(tmp_path):
    quotes = read_quotes(write(tmp_path, chain()))
    check(quotes)
    np.testing.assert_allclose(quotes.market.rate.zero_rates, RATE, atol=1e-7)
    np.testing.assert_allclose(quotes.market.dividend.zero_rates, DIVIDEND, atol=1e-7)
    np.testing.assert_allclose(np.subtract(quotes.ask, quotes.bid), 0.5, atol=2e-6)
    np.testing.assert_array_equal(quotes.is_call, np.array(STRIKES * 2) > forward(YEARS))
    assert quotes.dropped == {"in_the_money": 12}


def test_a_stale_quote_does_not_move_the_forward(tmp_path):
    rows = chain()
    rows[1][-2:] = ["300", "300.5"]
    check(read_quotes(write(tmp_path, rows)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_encodings_separators_decimal_commas_titles_and_case(tmp_path, encoding, separator):
    header, *body = [[x.replace(".", ",").upper() for x in row] for row in chain()]
    rows = [["Données, exported 2020-01-01"], [], header, [""] * 7, *body, [], ["Source: us"]]
    check(read_quotes(write(tmp_path, rows, separator, encoding)))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%a %b %d %Y",
        "%B %d, %Y",
        "%FT16:00",
    ],
)
def test_date_spellings(tmp_path, spelling):
    check(read_quotes(write(tmp_path, chain(lambda day: day.strftime(spelling)))))


def test_frames_archives_and_workbooks(tmp_path):
    path = write(tmp_path, chain())
    frame = pd.read_csv(path, parse_dates=["date", "expiry"])
    check(read_quotes(frame))
    check(read_quotes(frame.set_index(["expiry", "strike"])))
    for name in ("a.csv.gz", "a.zip"):
        frame.to_csv(tmp_path / name)
        check(read_quotes(tmp_path / name))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        frame.to_excel(book, sheet_name="one", startrow=2, startcol=1)
        frame.to_excel(book, sheet_name="two")
    check(read_quotes(tmp_path / "a.xlsx", sheet="one"))
    with pytest.raises(ValueError, match="sheet="):
        read_quotes(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "header",
    [
        ["Expiry", "Bid", "Ask", "Strike", "Bid", "Ask"],
        ["[EXPIRE_DATE]", " [P_BID]", " [P_ASK]", " [STRIKE]", " [C_BID]", " [C_ASK]"],
    ],
)
def test_puts_beside_calls(tmp_path, header):
    body = [[e, *sides(e, k, -1), k, *sides(e, k, 1)] for e in EXPIRIES for k in STRIKES]
    title = [
        ["Index (A & B)", "2000.0", "+1.5"],
        ["Mar 04 2024 @ 14:03 ET", "Bid", "1", "Ask", "2"],
    ]
    check(read_quotes(write(tmp_path, [*title, header, *body])))


@pytest.mark.parametrize(
    "name",
    [
        lambda e, k, s: f"SPXW{e:%y%m%d}{'PC'[s > 0]}{1000 * k:08}",
        lambda e, k, s: f"SPX {e:%m/%d/%y} {'PC'[s > 0]}{k} Index",
        lambda e, k, s: (
            f"{e:%y %b} {k}.00 (SPX{e:%y%d}{chr(e.month + (64 if s > 0 else 76))}{k}-E)"
        ),
    ],
)
def test_contract_names(tmp_path, name):
    rows = [["symbol", "bid", "ask"], *([name(*x), *sides(*x)] for x in contracts())]
    check(read_quotes(write(tmp_path, rows), spot=SPOT, date=TODAY))


def test_prices_in_coins(tmp_path):
    stamp = datetime.datetime(2024, 3, 4, 8, tzinfo=datetime.UTC).timestamp() * 1000
    rows = [
        [
            "instrument_name",
            "timestamp",
            "index_price",
            "underlying_price",
            "bid_price",
            "ask_price",
        ]
    ]
    for e, k, s in contracts():
        T = (e - TODAY).days / 365
        coins = [float(x) * np.exp(RATE * T) / forward(T) for x in sides(e, k, s)]
        rows.append([f"ETH-{e:%d%b%y}-{k}-{'PC'[s > 0]}", stamp, SPOT, 2100, *coins])
    for rate in (None, RATE):
        check(read_quotes(write(tmp_path, rows), rate=rate))


def test_strikes_in_thousandths_and_a_file_of_rates(tmp_path):
    rows = [["date", "exdate", "cp_flag", "strike_price", "best_bid", "best_offer"]]
    rows += [[d, e, t, int(k) * 1000, b, a] for d, _, e, t, k, b, a in chain()[1:]]
    rates = [["date", "days", "rate"], [20240304, 7, 4.0], [20240304, 700, 4.0], [20240305, 7, 9.0]]
    quotes = read_quotes(
        write(tmp_path, rows), spot=SPOT, rate=write(tmp_path, rates, name="r.csv")
    )
    check(quotes)
    np.testing.assert_allclose(quotes.market.rate.times, [7 / 365, 700 / 365])
    check(read_quotes(write(tmp_path, rows), spot=SPOT, rate=Curve([0.1, 2.0], [RATE, RATE])))


def test_matrices_either_way_round_and_in_any_unit(tmp_path):
    relative = [["", *(f"{k / 20}%" for k in STRIKES)], *matrix(100)[1:]]
    tenors = [
        ["", *STRIKES],
        *([f"{(e - TODAY).days}D", *smile(np.array(STRIKES))] for e in EXPIRIES),
    ]
    for rows in (matrix(), matrix(100), relative, tenors):
        check(read_quotes(write(tmp_path, rows), **FACTS))
        check(read_quotes(write(tmp_path, zip(*rows, strict=True)), **FACTS))
    tidy = pd.DataFrame({"maturity": YEARS, "strike": STRIKES * 2})
    tidy["iv"] = smile(tidy.strike)
    check(read_quotes(tidy, **FACTS))
    check(read_quotes(tidy.pivot(index="maturity", columns="strike", values="iv"), **FACTS))
    check(read_quotes(tidy.pivot(index="strike", columns="maturity", values="iv"), **FACTS))


def test_drops_are_counted_and_do_not_recompile(tmp_path):
    rows = chain()
    start = rows[1][:3]
    rows += [
        [*start[:2], "2024-03-01", "C", 2000, 1, 2],
        [*start, "C", 2500, 0, 0.1],
        [*start, "C", 2600, 0.3, 0.2],
        [*start, "C", 2700, 0.1, "-"],
        [*start, "C", 2200, 1, 90],
        [*start, "C", 2800, 2500, 2501],
    ]
    dirty, clean = (read_quotes(write(tmp_path, x)) for x in (rows, chain()))
    check(dirty)
    reasons = "expired", "zero_bid", "crossed", "incomplete", "duplicate", "out_of_bounds"
    assert dirty.dropped == dict.fromkeys(reasons, 1) | {"in_the_money": 12}
    assert jax.tree.structure(dirty) == jax.tree.structure(clean)


def test_filters(tmp_path):
    path = write(tmp_path, chain())
    quotes = read_quotes(path, maturity=(0.5, None), otm_only=False)
    assert quotes.dropped == {"maturity": 12}
    np.testing.assert_allclose(quotes.maturity, YEARS[-1])
    quotes = read_quotes(path, moneyness=(None, 1.0), otm_only=False)
    assert quotes.dropped == {"moneyness": 12}
    assert set(np.asarray(quotes.strike)) == set(STRIKES[:3])


def test_a_history_needs_a_date(tmp_path):
    path = write(tmp_path, chain() + [["2024-03-05", "2500", *row[2:]] for row in chain()[1:]])
    check(read_quotes(path, date="2024-03-04"))
    for date in (None, "2024-03-06"):
        with pytest.raises(ValueError, match="2 dates.*date="):
            read_quotes(path, date=date)


def test_an_unknown_rate_is_not_silent(tmp_path):
    with pytest.warns(UserWarning, match="rate="):
        read_quotes(write(tmp_path, matrix()), spot=SPOT, date=TODAY)


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("maturity,strike,iv\n0.5,100,0.2", {"spot": None}, "spot="),
        ("expiry,strike,iv\n2024-06-21,100,0.2", {}, "date="),
        ("strike,iv\n100,0.2", {"date": TODAY}, "expiry="),
        ("expiry,strike,iv\n05/06/24,100,0.2", {"date": TODAY}, "'05/06/24'.*dayfirst="),
        ("expiry,strike,iv\n2024-06-21,100,0.2", {"date": "03/04/2024"}, "date="),
        ("expiry,strike,iv\n2024-06-21,100,0.2", {"date": "2025-01-01"}, "expired.*date="),
        ("maturity,strike,iv\n0.5,100,3.5", {}, "vol_unit="),
        ("maturity,strike,iv,rate\n0.5,100,0.2,0.3", {}, "rate_unit="),
        ("expiry,strike,iv\n12,100,0.2", {}, "maturity_unit="),
        ("maturity;strike;iv\n1;1,100;20", {"spot": 1000}, "decimal="),
        (",90,100,110\n1M,20,19,18", {"spot": 105}, "strike_unit="),
        (",90,100,110\n1,20,19,18\n2,20,19,18", {}, "corner"),
        ("maturity,strike,iv\n0.5,100,0.2\n0.5,1\x1bO,0.2", {}, r"Line 3.*'1\\x1bO'"),
        ("maturity,strike,iv\n0.5,100,0,2", {}, "Line 2 has more cells"),
        ("maturity,strike,price\n0.5,100,3", {}, "calls or puts"),
        ("days,bid,ask,strike,bid,ask\n9,3,4,99,2,\n9,2,3,101,3,", {}, "bids or asks empty"),
        (",n/a,90%,100%\n1M,20,19,18", {}, "'n/a' is not a strike"),
        ("a,b\n1,2", {}, "no quotes"),
        ("", {}, "no quotes"),
        ("PK\x03\x04 cut short", {}, "unpacked"),
        ("", {"vol_unit": "%"}, "vol_unit must"),
        ("", {"maturity": 1.0}, "maturity must"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, text, keywords, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_quotes(tmp_path / "a.csv", **{"spot": 100} | keywords)


def test_size_limits(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "sparse.xlsx")
    monkeypatch.setattr(sources, "MAX_BYTES", 100_000)
    data = b"1,2\n" * 30_000
    (tmp_path / "a.csv").write_bytes(data)
    (tmp_path / "a.gz").write_bytes(gzip.compress(data))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", data)
    for name in ("sparse.xlsx", "a.csv", "a.gz", "a.xlsx"):
        with pytest.raises(ValueError, match="pass the limit"):
            read_quotes(tmp_path / name)


@settings(derandomize=True, deadline=None)
@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    sheet = cells.Sheet("", [cells.Row(1, [text])])
    assert Spelling(sheet, None, None).number(text) == cents / 100
