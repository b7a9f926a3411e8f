"""Books that need more than one method, and dispatch that sees the market."""

import jax
import numpy as np
import pytest

import jaxquant as jq

from ..helpers import MARKET, assert_within_errors, monte_carlo

MODEL, METHOD = jq.BlackScholes(0.2), monte_carlo(4000)
BOOK = {"call": jq.European([90.0, 110.0], 1.0), "asian": jq.Asian(100.0, 1.0, 4)}
CURVED = jq.Market(100.0, jq.Curve([0.5, 1.0], [0.02, 0.04]))


def test_a_fallback_simulates_only_what_has_no_other_method():
    found = jq.estimate(MODEL, BOOK, MARKET, fallback=METHOD)
    np.testing.assert_array_equal(found["call"].value, jq.price(MODEL, BOOK["call"], MARKET))
    assert found["asian"] == jq.estimate(MODEL, BOOK["asian"], MARKET, METHOD)
    with pytest.raises(TypeError, match="fallback must be"):
        jq.price(MODEL, BOOK, MARKET, fallback="simulate")
    with pytest.raises(ValueError, match="Lewis cannot price Asian"):
        jq.price(MODEL, BOOK, MARKET, fallback=jq.Lewis())


def test_a_mixed_book_is_risked_in_one_call():
    def value(model):
        return sum(x.sum() for x in jq.price(model, BOOK, MARKET, fallback=METHOD).values())

    found = jq.greeks(MODEL, BOOK, MARKET, only="vega", fallback=METHOD)
    assert found["call"].error is None and found["asian"].error.vega > 0
    total = found["call"].vega.sum() + found["asian"].vega
    assert jax.jit(jax.grad(value))(MODEL).sigma == pytest.approx(total)


def test_a_price_that_is_refused_for_its_error_falls_back_too():
    model, option = jq.VarianceGamma(5, 18, 38), jq.European(100.0, 0.02)
    market = jq.Market(100, 0.03)
    found = jq.estimate(model, option, market, jq.COS(16), fallback=monte_carlo())
    assert_within_errors(*found, 0.4767, 5e-5)


@pytest.mark.parametrize(
    ("model", "touch"),
    [
        (MODEL, jq.Lookback(1.0, None)),
        (jq.Merton(0.2, 0.5, -0.1, 0.1), jq.OneTouch(120.0, 1.0, "up", None)),
    ],
    ids=["formula", "factors"],
)
def test_a_curve_rules_out_the_methods_for_flat_rates(model, touch):
    with pytest.raises(ValueError, match="Only simulation .* flat rates and not a Curve"):
        jq.price(model, touch, CURVED)
    assert jq.price(model, touch, CURVED, fallback=METHOD) == jq.price(model, touch, CURVED, METHOD)


def test_a_strip_of_cash_flows_is_priced_from_its_parts():
    dates, spots = np.array([0.0, 0.25, 1.0]), np.array([[100.0], [110.0]])
    strip = jq.ResetStrip(1.0, dates, [True, False], last_fixing=104.0)
    market = jq.Market(spots, 0.03, 0.01)

    def black(strike, t):
        return jq.price(MODEL, jq.European(strike, t, [True, False]), market)

    truth = black(104.0, 0.0) + black(spots, 0.25) + np.exp(-0.0025) * black(spots, 0.75)
    np.testing.assert_allclose(jq.price(MODEL, strip, market), truth, atol=1e-6)


def test_empty_books_and_batches():
    assert jq.price(MODEL, [], MARKET, fallback=METHOD) == jq.greeks(MODEL, [], MARKET) == []
    assert jq.price(MODEL, jq.European(np.zeros(0), 1.0), MARKET).shape == (0,)


def test_an_empty_batch_is_simulated_as_nothing():
    book = [jq.European(np.zeros(0), 1.0), jq.American(100.0, np.ones((2, 0)))]
    assert [x.shape for x in jq.price(MODEL, book, MARKET, METHOD)] == [(0,), (2, 0)]
    assert [x.gamma.shape for x in jq.greeks(MODEL, book, MARKET, METHOD)] == [(0,), (2, 0)]
