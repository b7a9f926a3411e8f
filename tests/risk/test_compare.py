"""Comparing models, and the plots."""

import equinox as eqx
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxquant as jq

from ..helpers import MARKET, monte_carlo

STRIKES, TIMES = np.tile([90.0, 100.0, 110.0], 2), np.repeat([0.5, 1.0], 3)
VOLS = np.array([0.24, 0.2, 0.19, 0.25, 0.22, 0.21])
QUOTES = jq.Quotes.from_vols(STRIKES, TIMES, VOLS, MARKET)
CALLS, NAME = jq.European([120.0, 80.0, 100.0], 1.0), "_<b>$5 to $6"


@pytest.fixture(scope="module")
def comparison():
    held = jq.calibrate(jq.BlackScholes(0.6), QUOTES, bounds={"sigma": (0.3, 1)})
    return jq.compare({"free": jq.BlackScholes(0.6), NAME: held}, {"z": CALLS, "a": CALLS}, QUOTES)


def axes():
    return Figure().subplots()


def test_the_table_and_its_spread_match_the_formulas(comparison):
    sigma = np.array([VOLS.mean(), 0.3])
    d = (np.log(100 / np.array([[120], [80], [100]])) + 0.02) / sigma + sigma / 2
    delta, vega = np.exp(-0.01) * norm.cdf(d), 100 * np.exp(-0.01) * norm.pdf(d)
    table = comparison.table.xs("a", level="product")
    assert list(table) == ["price", "delta", "vega"] and comparison.quality["converged"].all()
    np.testing.assert_allclose(table[["delta", "vega"]].T, [delta.ravel(), vega.ravel()], rtol=1e-4)
    np.testing.assert_allclose(comparison.spread["delta"], np.tile(np.ptp(delta, 1), 2), rtol=1e-3)


def test_names_stay_text(comparison):
    assert "<b>" not in comparison._repr_html_() and NAME in repr(comparison)
    ax = jq.plot.price_by(comparison, "z", "strike", ax=axes())
    assert ax.get_legend().get_texts()[1].get_text().strip() == NAME.replace("$", r"\$")
    assert list(ax.lines[0].get_xdata()) == [80, 100, 120]
    assert (np.diff(ax.lines[0].get_ydata()) < 0).all()


def test_simulation_adds_standard_errors(comparison):
    found = jq.compare(list(comparison.fits.values()), CALLS, QUOTES, monte_carlo(), greeks="delta")
    assert list(found.fits) == ["BlackScholes", "BlackScholes 2"]
    for name in ("price", "delta"):
        gaps = found.table[name].to_numpy() - comparison.table[name].to_numpy()[:6]
        assert (abs(gaps) < 4 * found.table[f"{name}_error"]).all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([], CALLS), {}, "models is empty"),
        ((jq.Heston, jq.Asian(100, 1, 12)), {}, "MonteCarlo"),
        ((jq.Heston, CALLS), {"greeks": ["vanna"]}, "no 'vanna'"),
        ((jq.Heston, CALLS), {"greeks": "model"}, "different parameters"),
        ((jq.Heston, CALLS), {"fixed": "lam"}, "Heston: Cannot fix"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jq.compare(*arguments, QUOTES, **options)


def test_plots_of_quotes_show_their_numbers(comparison):
    fit = comparison.fits["free"]
    sides = {"bid": QUOTES.price - 0.1, "ask": QUOTES.price + 0.1}
    quoted = jq.Quotes.from_prices(STRIKES, TIMES, QUOTES.price, MARKET, **sides)
    market, model = jq.plot.smile(quoted, fit, maturity=0.9, ax=axes()).lines
    np.testing.assert_allclose(market.get_ydata(), 100 * VOLS[3:])
    np.testing.assert_allclose(model.get_ydata(), 100 * VOLS.mean(), rtol=1e-5)
    # These are not the quotes that were fitted.
    others = jq.Quotes.from_vols(STRIKES, TIMES, VOLS[::-1], MARKET)
    for ax, shown in [
        (jq.plot.residuals(others, fit, ax=axes()), 100 * (VOLS.mean() - VOLS[::-1])),
        (jq.plot.surface(QUOTES, ax=axes()), 100 * VOLS),
        (jq.plot.surface(QUOTES[:3], ax=axes()), 100 * VOLS[:3]),
        (jq.plot.vega_by_quote(QUOTES, STRIKES, ax=axes()), STRIKES / 100),
    ]:
        np.testing.assert_allclose(ax.collections[-1].get_array(), shown, atol=1e-3)


def test_the_other_plots_show_their_numbers(comparison):
    x, y = jq.plot.densities(jq.BlackScholes(0.2), 1.0, MARKET, ax=axes()).lines[0].get_data()
    np.testing.assert_allclose(y, norm.pdf(np.log(x / 100), 0, 0.2) / x, atol=1e-9)
    history = jq.plot.parameter_history(list(comparison.fits.values()), "sigma", ax=axes())
    np.testing.assert_allclose(history.lines[0].get_ydata(), [VOLS.mean(), 0.3], rtol=1e-4)
    paths = jq.Paths(np.arange(3.0), np.arange(12.0).reshape(4, 3), np.ones((4, 3)), {})
    assert list(jq.plot.paths(paths, count=2, ax=axes()).lines[-1].get_ydata()) == [3, 4, 5]
    legend = jq.plot.hedging_errors({"a": [0.0, 2.0]}, ax=axes()).get_legend()
    assert legend.get_texts()[0].get_text() == "a: mean 1, deviation 1"


def test_a_price_that_is_refused_is_not_tabulated(comparison):
    fit = eqx.tree_at(lambda f: f.model, comparison.fits["free"], jq.VarianceGamma(5, 18, 38))
    with pytest.raises(ValueError, match="COS cannot price"):
        jq.compare(fit, jq.European(100.0, 0.02), QUOTES, jq.COS(16), greeks=())


def test_a_mixed_book_has_errors_only_where_it_is_simulated(comparison):
    book = {"calls": CALLS, "asian": jq.Asian(100.0, 1.0, 4)}
    found = jq.compare(comparison.fits, book, QUOTES, greeks=(), fallback=monte_carlo(4000)).table
    assert (found["price_error"] > 0).tolist() == [False] * 6 + [True] * 2
    assert (found["price_error"] >= 0).all()
    np.testing.assert_allclose(found["price"][:6], comparison.table["price"][:6])
