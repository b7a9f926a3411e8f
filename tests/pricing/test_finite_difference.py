"""The grid, against formulas, transforms and the other backward methods."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxquant as jq

from ..helpers import MARKET, assert_within_errors, monte_carlo

GRID, BLACK = jq.FiniteDifference(), jq.BlackScholes(0.25)
HESTON = jq.Heston(0.04, 1.5, 0.05, 0.6, -0.7)


def assert_within(found, truth, most):
    miss = np.abs(found.value - truth)
    assert (miss <= found.error + 1e-9).all() and (found.error < most).all(), (miss, found.error)


@given(st.floats(0.02, 1.5), st.floats(0.002, 8.0), st.floats(-0.05, 0.2))
@settings(max_examples=20)
def test_digitals_are_within_their_error_of_the_formula(sigma, maturity, rate):
    model, market = jq.BlackScholes(sigma), jq.Market(100.0, rate, 0.02)
    strikes = float(market.forward(maturity)) * np.exp(
        sigma * maturity**0.5 * np.array([-2, -0.3, 0, 1.1])
    )
    book = jq.Digital(strikes, maturity)
    assert_within(jq.estimate(model, book, market, GRID), jq.price(model, book, market), 1e-4)


@pytest.mark.parametrize(
    ("direction", "knock"), [("up", "out"), pytest.param("down", "in", marks=pytest.mark.slow)]
)
@given(st.floats(0.08, 0.8), st.floats(0.01, 3.0), st.floats(-0.02, 0.1))
@settings(max_examples=10)
def test_continuous_barriers_are_within_their_error_of_the_formula(
    direction, knock, sigma, maturity, rate
):
    distance = np.array([-0.1, 1e-4, 0.05, 0.3, 5.0]) * (1 if direction == "up" else -1)
    book = jq.Barrier(
        98.0, maturity, 100 * np.exp(distance), direction, knock, None, [1, 0, 1, 1, 1], 2.0
    )
    model, market = jq.BlackScholes(sigma), jq.Market(100.0, rate, 0.02)
    assert_within(jq.estimate(model, book, market, GRID), jq.price(model, book, market), 2e-4)


@pytest.mark.parametrize(
    "product",
    [
        jq.Barrier(100.0, 1.0, [95.0, 80.0], "down", "out", 50),
        jq.Bermudan([90.0, 130.0], 1.0, [0.0, 0.02, 0.5], False),
    ],
)
def test_dates_agree_with_the_cosine_recursion(product):
    truth = jq.price(BLACK, product, MARKET, jq.BackwardCOS(2048))
    assert_within(jq.estimate(BLACK, product, MARKET, GRID), truth, 1e-3)


def test_the_grids_converge_at_second_order_and_their_limit_faster():
    call = jq.European(103.0, 1.0)
    misses = [
        abs(
            jq.estimate(BLACK, call, MARKET, jq.FiniteDifference(8 * n, 2 * n)).value
            - jq.price(BLACK, call, MARKET)
        )
        for n in (8, 32)
    ]
    assert misses[0] / misses[1] > 4**3


@pytest.mark.slow
@given(
    st.floats(0.01, 0.2),
    st.floats(0.3, 4),
    st.floats(0.1, 1.2),
    st.floats(-0.9, 0.3),
    st.floats(0.02, 5),
)
@settings(max_examples=25)
def test_heston_is_within_its_error_of_the_transform(v0, kappa, sigma, rho, maturity):
    model, book = (
        jq.Heston(v0, kappa, 0.05, sigma, rho),
        jq.European([80.0, 100.0, 115.0], maturity),
    )
    assert_within(jq.estimate(model, book, MARKET, GRID), jq.price(model, book, MARKET), 1e-2)


@pytest.mark.slow
def test_a_continuous_barrier_under_heston_and_its_greeks_agree_with_simulation():
    barrier, only = jq.Barrier(100.0, 1.0, 125.0, "up", "out", None), ["delta", "vega", "theta"]
    exact = jq.greeks(HESTON, barrier, MARKET, only=only)
    found = jq.greeks(HESTON, barrier, MARKET, monte_carlo(100_000, steps_per_year=1000), only=only)
    for name in ("price", *only):
        assert_within_errors(getattr(found, name), getattr(found.error, name), getattr(exact, name))


@pytest.mark.slow
@pytest.mark.parametrize("model", [BLACK, HESTON])
@pytest.mark.parametrize("observations", [None, 4])
def test_a_hedge_reads_the_prices_that_each_point_would_get(model, observations):
    cash = jq.Dividends([0.3, 0.8], [2.0, 2.0], "spot")
    market, times, path = (
        jq.Market(100.0, 0.03, cash_dividends=cash),
        [0.0, 0.25, 0.4],
        [100.0, 104.0, 93.0],
    )
    barrier = jq.Barrier(100.0, 1.0, 85.0, "down", "out", observations)
    state = {"variance": [0.04, 0.05, 0.07]} if model is HESTON else None
    found = jq.hedge(model, barrier, market, times, path, state=state)
    left = jq.Barrier(100.0, 0.6, 85.0, "down", "out", observations and [0.1, 0.35, 0.6])
    later = jq.Market(93.0, 0.03, cash_dividends=jq.Dividends([0.4], [2.0], "spot"))
    aged = jq.Heston(0.07, 1.5, 0.05, 0.6, -0.7) if model is HESTON else model
    assert found.payoff == pytest.approx(float(jq.price(aged, left, later)), abs=5e-3)
    delta = jax.jacfwd(
        lambda spot: jq.price(model, barrier, jq.Market(spot, 0.03, cash_dividends=cash))
    )(100.0)
    assert found.shares[0] == pytest.approx(float(delta), abs=1e-3)


def test_a_coarse_grid_is_refused_and_bad_sizes_are_named():
    with pytest.raises(ValueError, match="more nodes"):
        jq.price(jq.BlackScholes(1.5), jq.European(103.0, 5.0), MARKET, jq.FiniteDifference(32, 4))
    with pytest.raises(ValueError, match="multiple of 4"):
        jq.FiniteDifference(nodes=101)
