"""Schoutens, Simons and Tistaert (2004), against the recomputed values of their tables."""

import json

import numpy as np
import pytest

import jaxquant as jq

from ..helpers import assert_within_errors, build, monte_carlo, read_csv

FITS = {(row["model"], row["case"]): row for row in read_csv("sst2004_fit.csv")}
NAMES = [model for model, case in FITS if case == "table1"]
QUOTES = jq.datasets.eurostoxx50()
KINDS = {"DIB": ("down", "in"), "DOB": ("down", "out"), "UIB": ("up", "in"), "UOB": ("up", "out")}


def table_1(name):
    return build(json.loads(FITS[name, "table1"]["parameters"]))


def column(rows, key):
    return np.array([float(row[key]) for row in rows])


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_refit_reaches_the_best_known(name):
    fit = jq.calibrate(table_1(name), QUOTES, objective="price")
    best = float(FITS[name, "recalibrated"]["rmse_recomputed"])
    assert fit.converged and fit.rmse <= (1.92 if name == "HESJ" else 1.005 * best)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "HEST" else pytest.mark.slow) for n in NAMES]
)
def test_exotics(name):
    spot, cases = 2461.44, []
    rows = [row for row in read_csv("sst2004_exotics.csv") if row["model"] == name]
    for kind in ("LC", "DIG", *KINDS):
        chosen = [row for row in rows if row["product"] == kind]
        if kind == "LC":
            cases.append((jq.Lookback(3, 750), chosen))
            continue
        levels = spot * column(chosen, "barrier_over_spot")
        if kind == "DIG":
            cases.append((jq.OneTouch(levels, 3, "up", 750), chosen))
        else:
            cases.append((jq.Barrier(spot, 3, levels, *KINDS[kind], 750), chosen))
    rows = [row for row in read_csv("sst2004_cliquets.csv") if row["model"] == name]
    for periods in (3, 6):
        chosen = [row for row in rows if int(row["observations"]) == periods]
        terms = (column(chosen, key) for key in ("local_floor", "local_cap", "global_floor"))
        cases.append((jq.Cliquet(3, periods, *terms), chosen))
    products = [product for product, _ in cases]
    found = jq.estimate(table_1(name), products, QUOTES.market, monte_carlo(200_000))
    for (value, error), (_, chosen) in zip(found, cases, strict=True):
        assert_within_errors(value, error, column(chosen, "recomputed"), column(chosen, "stderr"))
