import inspect
import re
import sys

import numpy as np
import pytest
from scipy.stats import norm

import jaxquant as jq
from jaxquant._cli import main
from jaxquant._cli.reading import OPTIONS, as_options
from jaxquant._quotes.reading.read import read_quotes
from jaxquant._storage.files import load, save

from ..helpers import monte_carlo

TABLE = "maturity,strike,implied_vol\n0.5,90,0.22\n0.5,100,0.2\n1.5,110,0.18\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxquant._cli.prepare_process", lambda: None)
    (tmp_path / "q.csv").write_text(TABLE)
    save("bs.json", [jq.BlackScholes(0.2), jq.Market(100, 0.05)])
    save("bare.json", jq.BlackScholes(0.2))

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["jaxquant", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return err if status else out

    return run


def row(out, strike):
    line = re.search(rf"^\s*{strike}\s.*", out, re.MULTILINE)[0]
    return [float(x) for x in line.replace("±", "").split()[1:]]


def test_a_fit_is_saved_with_its_market_and_priced(run):
    out = run("calibrate q.csv --model black-scholes --spot 100 --rate 0.05")
    assert "Read 3 quotes" in out and "sigma" in out
    saved = load("fit.json")
    assert saved["fit"].model.sigma == pytest.approx(0.2) and saved["market"].spot == 100
    call = 100 * norm.cdf(0.35) - 100 * np.exp(-0.05) * norm.cdf(0.15)
    assert row(run("price --maturity 1"), 100) == pytest.approx([call], abs=1e-5)


def test_every_keyword_of_read_quotes_is_an_option():
    assert set(OPTIONS) == set(inspect.signature(read_quotes).parameters) - {"path"}


def test_keywords_in_messages_become_options():
    message = "Give spot=. dayfirst=False, vol_unit='percent' or maturity=(shortest, longest)."
    expected = "Give --spot. --no-dayfirst, --vol-unit 'percent' or --maturity SHORTEST LONGEST."
    assert as_options(message) == expected
    assert as_options("Give spot=100.") == "Give --spot 100."


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calibrate q.csv", "Give --spot"),
        ("compare q.csv", "Give --spot"),
        ("compare --vol-unit percent", "--vol-unit describes a file"),
        ("calibrate absent.csv", "absent.csv"),
        ("calibrate q.csv --model hestn", "Heston"),
        ("calibrate q.csv -o q.csv", "--output"),
        ("calibrate q.csv --fix kappa", "kappa=2"),
        ("calibrate q.csv --rate 3%", "--rate must be"),
        ("calibrate q.csv --spot 100 --rate 0 --maturity 5 6", "maturity"),
        ("price --maturity 1", "fit.json"),
        ("price q.csv --maturity 1", "not JSON"),
        ("price bare.json --maturity 1", "Give --spot"),
        ("price bs.json --maturity -1", "maturity"),
        ("price bs.json --maturity 1 --barrier 120", "need --product barrier"),
        ("price bs.json --maturity 1 --product barrier", "--knock"),
        ("price bs.json --maturity 1 --product barrier --barrier 9 --knock in", "a direction"),
        ("price bs.json --maturity 1 --product double-no-touch --lower 90", "needs --upper"),
        ("price bs.json --maturity 1 --product double-no-touch --put", "takes no --put"),
        ("price bs.json --maturity 1 --coupon 0.1", "need --product autocallable"),
        ("price bs.json --maturity 1 --product volatility-swap", "needs --strike"),
        ("price bs.json --maturity 1 --observations 3", "takes no --observations"),
    ],
)
def test_mistakes_are_explained(run, line, message):
    assert message in run(line, status=1)


def test_text_from_a_saved_file_reaches_the_terminal_as_text(run, tmp_path):
    text = (tmp_path / "bare.json").read_text().replace("BlackScholes", "[red]\\u001b[2J")
    (tmp_path / "bare.json").write_text(text)
    err = run("price bare.json --maturity 1", status=1)
    assert "[red]" in err and "\x1b" not in err


@pytest.mark.slow
def test_greeks_americans_and_barriers(run):
    greeks = row(run("price bs.json --maturity 1 --greeks --strike 100 --strike 110"), 100)
    assert greeks[1:4] == pytest.approx([norm.cdf(0.35), norm.pdf(0.35) / 20, 100 * norm.pdf(0.35)])
    american = row(run("price bs.json --maturity 1 --product american --put"), 100)
    assert american == pytest.approx([6.0904], abs=2e-4)

    def call(spot):
        d = np.log(spot / 100) / 0.2 + 0.35
        return spot * norm.cdf(d) - 100 * np.exp(-0.05) * norm.cdf(d - 0.2)

    reflected = call(100) - 0.9**1.5 * call(81)
    line = "price bs.json --maturity 1 --product barrier --barrier 90 --knock down-and-out"
    assert row(run(line), 100) == pytest.approx([reflected], abs=1e-5)
    value, error = row(run(f"{line} --paths 20000"), 100)
    assert abs(value - reflected) < 4 * error


@pytest.mark.slow
def test_heston_is_fitted_as_in_the_paper(run, tmp_path):
    quotes = jq.datasets.eurostoxx50()
    rows = zip(*(x.tolist() for x in (quotes.maturity, quotes.strike, quotes.price)), strict=True)
    text = "maturity,strike,price\n" + "".join(f"{t},{k},{p}\n" for t, k, p in rows)
    (tmp_path / "q.csv").write_text(text)
    line = "calibrate q.csv --model heston --spot 2461.44 --rate 0.03 --objective price"
    assert "did not converge" in run(f"{line} --max-steps 1", status=1)
    assert not (tmp_path / "fit.json").exists()
    run(line)
    assert load("fit.json")["fit"].rmse == pytest.approx(1.9202, abs=1e-4)


def test_a_curve_that_no_formula_takes_is_simulated(run):
    save("curve.json", [jq.Merton(0.2, 0.0, 0.0, 0.1), jq.Market(100, jq.Curve([2.0], [0.05]))])
    line = "--maturity 1 --product barrier --barrier 90 --knock down-and-out"
    value, error = row(run(f"price curve.json {line}"), 100)
    assert abs(value - row(run(f"price bs.json {line}"), 100)[0]) < 4 * error


@pytest.mark.slow
def test_a_price_that_its_method_refuses_is_simulated(run):
    save("fmls.json", [jq.FMLS(0.12, 1.3), jq.Market(100, 0.03)])
    out = run("price fmls.json --maturity 1 --product bermudan --observations 12 --put")
    value, error = row(out, 100)
    assert "Simulated" in out and abs(value - 8.884) < 4 * error + 0.03


def test_cash_dividends_and_dates_reach_the_price(run):
    out = run("price bs.json --date 2024-01-01 --maturity 2024-12-31 --cash-dividends 2024-03-14=2")
    spot = 100 - 2 * np.exp(-0.05 * 0.2)
    d = (np.log(spot / 100) + 0.07) / 0.2
    call = spot * norm.cdf(d) - 100 * np.exp(-0.05) * norm.cdf(d - 0.2)
    assert row(out, 100) == pytest.approx([call], abs=1e-5) and "1 cash dividends" in out
    cash = jq.Dividends([0.2], [2.0])
    save("cash.json", [jq.BlackScholes(0.2), jq.Market(90, 0.05, cash_dividends=cash)])
    assert row(run("price cash.json --maturity 1 --spot 100"), 100) == pytest.approx(
        [call], abs=1e-5
    )
    assert "--date" in run("price bs.json --maturity 2024-12-31", 1)
    assert "an amount" in run("price bs.json --maturity 1 --cash-dividends 2", 1)


def test_the_report_is_printed_and_options_choose_the_rows(run, tmp_path):
    rows = [f"{x},{line}" for x in ("AB", "CD") for line in TABLE.split()[1:]]
    (tmp_path / "two.csv").write_text(
        "\n".join(["wer,maturity,Basis,iv", *rows])
        .replace("CD,0.5,90,0.22", "CD,0.5,90,0.4")
        .replace("CD,0.5,100,0.2", "CD,0.5,100,0.3")
        .replace("CD,1.5,110,0.18", "CD,1.5,110,0.3")
    )
    start = "calibrate two.csv --model black-scholes --spot 100 --rate 0.05"
    assert "--columns 'their name'=MEANING" in run(start, 1)
    assert "--underlying" in run(f"{start} --columns Basis=strike", 1)
    out = run(
        f"{start} --columns Basis=strike --underlying AB --date 2024-01-01 --cash-dividends 2024-03-14=2"
    )
    assert re.search(r"strike +'Basis'", out) and re.search(r"underlying +'wer'", out)
    assert load("fit.json")["market"].cash_dividends.times.tolist() == [0.2]


NOTE = "autocallable --observations 4 --trigger 1 --coupon 0.02 --knock-in 0.8"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "key", "product"),
    [
        (
            "double-barrier --lower 80 --upper 130 --knock in --put --rebate 2",
            100,
            jq.DoubleBarrier(100, 1, 80, 130, "in", None, False, 2),
        ),
        ("double-no-touch --lower 80 --upper 130 --greeks", 1, jq.DoubleNoTouch(80, 130, 1, None)),
        (
            "barrier --barrier 90 --knock down-and-out --rebate 3 --paid-at hit",
            100,
            jq.Barrier(100, 1, 90, "down", "out", None, rebate=3, rebate_at="hit"),
        ),
        (
            "one-touch --barrier 120 --direction up --paid-at hit",
            1,
            jq.OneTouch(120, 1, "up", None, paid_at="hit"),
        ),
        ("volatility-swap --strike 0.15", 0.15, jq.VolatilitySwap(0.15, 1)),
        pytest.param(NOTE, 1, jq.Autocallable(1, 4, 1, 0.02, 0.8, 100), marks=pytest.mark.slow),
        pytest.param(
            "american --put --upper 120 --rebate 2",
            100,
            jq.KnockOut(jq.American(100, 1, False), upper=120, rebate=2),
            marks=pytest.mark.slow,
        ),
        (
            f"{NOTE} --missed-coupons 2 --knocked-in --reference 110 --paths 2000",
            1,
            jq.Autocallable(1, 4, 1, 0.02, 0.8, 110, missed_coupons=2, knocked_in=True),
        ),
        (
            f"{NOTE} --coupon-barrier 0.9 --no-memory --step-down 0.02 --paths 2000 "
            "--knock-in-observations continuous",
            1,
            jq.Autocallable(
                *(1, 4, 1, 0.02, 0.8, 100),
                coupon_barrier=0.9,
                memory=False,
                step_down=0.02,
                knock_in_observations=None,
            ),
        ),
    ],
    ids=range(9),
)
def test_structured_products_are_those_of_the_library(run, options, key, product):
    method = monte_carlo(2000) if "--paths" in options else None
    expected = jq.price(jq.BlackScholes(0.2), product, jq.Market(100, 0.05), method)
    found = row(run(f"price bs.json --maturity 1 --product {options}"), key)
    assert found[0] == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_a_model_without_a_transform_is_fitted_and_priced_by_simulation(run):
    line = "calibrate q.csv --model rough-bergomi --spot 100 --paths 2048 --fix hurst=0.1 --fix rho=-0.7"
    assert "on 2,048 paths" in run(line) and load("fit.json")["fit"].vol_rmse < 0.01
    price, error = row(run("price --maturity 0.5 --paths 20000"), 100)
    assert price == pytest.approx(100 * (2 * norm.cdf(0.1 * 0.5**0.5) - 1), abs=0.3 + 4 * error)
