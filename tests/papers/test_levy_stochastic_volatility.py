"""Schoutens and Symens (2003): Table 3, from the parameters of Table 1."""

import pytest

import jaxquant as jq

from ..helpers import assert_within_errors, monte_carlo, read_csv

pytestmark = pytest.mark.slow

SPOT, DATES = 1124.47, 250
MARKET = jq.Market(SPOT, rate=0.019, dividend=0.012)
ROWS = read_csv("ss2003_exotics.csv")
KINDS = {"DIB": ("down", "in"), "DOB": ("down", "out"), "UIB": ("up", "in"), "UOB": ("up", "out")}
TABLE_1 = {
    "VG-CIR": (jq.VarianceGamma, (11.9896, 25.8523, 35.5344), (0.6020, 1.5560, 1.9992)),
    "NIG-CIR": (jq.NIG, (18.4815, -4.8412, 0.4685), (0.5391, 1.5746, 1.8772)),
    "Meixner-CIR": (jq.Meixner, (0.1231, -0.5875, 3.3588), (0.5705, 1.5863, 1.9592)),
}


def product(row):
    if row["product"] == "LC":
        return jq.Lookback(1, DATES)
    level = SPOT * float(row["barrier_over_spot"])
    return jq.Barrier(SPOT, 1, level, *KINDS[row["product"]], DATES)


def check(model, rows):
    products = {row["product"]: product(row) for row in rows}
    found = jq.estimate(model, products, MARKET, monte_carlo(200_000))
    for row in rows:
        keys = ("recomputed", "stderr") if row["recomputed"] else ("published", "published_stderr")
        assert_within_errors(*found[row["product"]], *(float(row[key]) for key in keys))


@pytest.mark.parametrize("name", TABLE_1)
def test_time_changed_exotics(name):
    levy, parameters, clock = TABLE_1[name]
    rows = [row for row in ROWS if row["model"] == name]
    assert len(rows) == 10
    check(jq.TimeChanged(levy(*parameters), jq.CIRClock(*clock)), rows)


@pytest.mark.parametrize("sigma", ["0.1479", "0.1812", "0.2259"])
def test_black_scholes_exotics(sigma):
    rows = [row for row in ROWS if row["sigma"] == sigma]
    assert len(rows) == 5
    check(jq.BlackScholes(float(sigma)), rows)
