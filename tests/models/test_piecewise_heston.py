"""Heston's model with parameters that change at given times."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxquant as jq

from ..helpers import MARKET, assert_within_errors, build, monte_carlo, read_jsonl
from .catalogue import MORE_MODELS

slow = pytest.mark.slow
MODEL = MORE_MODELS["PiecewiseHeston"]
HESTON = 0.04, 1.5, 0.05, 0.6, -0.7
FLAT = jq.PiecewiseHeston(0.04, [0.25, 1, 3], *([x] * 3 for x in HESTON[1:]))
log_cf = jax.jit(jq.PiecewiseHeston.log_cf)


def by_ode(model, u, t):
    """The Riccati equations, from maturity back through each piece."""
    ends, y = np.minimum([0, *model.times[:-1], np.inf], t), np.zeros(2, complex)
    pieces = np.array([model.kappa, model.theta, model.sigma, model.rho, np.diff(ends)]).T
    for kappa, theta, sigma, rho, length in pieces[::-1]:

        def rates(_, y, kappa=kappa, theta=theta, sigma=sigma, rho=rho):
            D, speed = y[1], kappa - 1j * rho * sigma * u
            return kappa * theta * D, -u * (u + 1j) / 2 - speed * D + sigma**2 * D**2 / 2

        if length:
            y = solve_ivp(rates, (0, length), y, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return y[0] + y[1] * float(model.v0)


def three(low, high):
    return st.lists(st.floats(low, high), min_size=3, max_size=3)


@given(three(0.01, 8), three(0, 3), three(-1, 1), st.floats(0, 30), st.floats(0.01, 12))
def test_the_transform_solves_its_equations_across_any_knots(kappa, sigma, rho, u, t):
    model = jq.PiecewiseHeston(0.04, [0.5, 4, 5], kappa, [0.1, 0.02, 0.06], sigma, rho)
    found = log_cf(model, np.array([u - 0.5j]), np.asarray(t))[0]
    np.testing.assert_allclose(found, by_ode(model, u - 0.5j, t), rtol=1e-8, atol=1e-9)


def test_reference_prices():
    cases = [x for x in read_jsonl("contracts_rough.jsonl") if x["kind"] == "piecewise-heston"]
    assert len(cases) == 8
    for case in cases:
        model, option, market = (build(case[x]) for x in ("model", "product", "market"))
        assert abs(jq.price(model, option, market) - case["value"]) < 1e-8 * market.spot, case["id"]


def test_bad_pieces_are_named():
    with pytest.raises(ValueError, match="one sigma for each time"):
        jq.PiecewiseHeston(0.04, [1, 2], [1, 1], [0.04, 0.04], [0.5], [0, 0])
    with pytest.raises(ValueError, match="increasing times"):
        jq.PiecewiseHeston(0.04, [2, 1], [1, 1], [0.04, 0.04], [0.5, 0.5], [0, 0])


def test_a_crowded_chain_gets_twelve_pieces_that_keep_its_ends():
    expiries = np.append(np.arange(2, 60, 2) / 365, [0.25, 0.5, 1, 2])
    times = np.asarray(jq.PiecewiseHeston._from_simpler(jq.Heston(*HESTON), expiries).times)
    assert times.size == 12 and set(times) <= set(expiries) and {2 / 365, 0.5, 1, 2} <= set(times)


@slow
def test_equal_pieces_are_heston():
    book = [
        jq.ForwardStart(jq.European([0.9, 1.1], 2.0), 0.6),
        jq.ForwardStart(jq.Digital(1.0, 2.0), 1.0),
        jq.VarianceSwap(0.04, 1.5),
        jq.VolatilitySwap(0.2, 1.5),
    ]
    for found, exact in zip(
        *(jq.price(m, book, MARKET) for m in (FLAT, jq.Heston(*HESTON))), strict=True
    ):
        np.testing.assert_allclose(found, exact, atol=1e-7)


@slow
def test_forward_starts_and_variance_agree_with_paths_through_a_day_of_earnings():
    model = jq.PiecewiseHeston(
        0.04, [0.3, 0.304, 2], [2, 200, 6], [0.04, 0.6, 0.03], [0.5, 2, 0.7], [-0.7, 0.3, -0.5]
    )
    book = [jq.ForwardStart(jq.European([0.9, 1.1], 1.0), 0.25), jq.VarianceSwap(0.04, 1.0)]
    for found, exact in zip(
        jq.estimate(model, book, MARKET, monte_carlo()), jq.price(model, book, MARKET), strict=True
    ):
        assert_within_errors(*found, exact)


@slow
def test_greeks_on_a_knot_agree_between_the_transform_and_paths():
    option = jq.European(100.0, 1.0)
    exact, found = (jq.greeks(MODEL, option, MARKET, x) for x in (None, monte_carlo()))
    for name in ("delta", "gamma", "vega", "theta"):
        assert_within_errors(getattr(found, name), getattr(found.error, name), getattr(exact, name))


@slow
def test_the_grid_follows_the_correlation_as_it_changes():
    model = jq.PiecewiseHeston(0.02, [0.5, 4], [1, 2], [0.09, 0.04], [0.3, 0.6], [0.4, -0.9])
    option = jq.European([80.0, 100.0, 120.0], 1.5)
    found = jq.price(model, option, MARKET, jq.FiniteDifference())
    np.testing.assert_allclose(found, jq.price(model, option, MARKET), rtol=0, atol=1e-3)


@slow
def test_an_aged_model_prices_what_is_left():
    later = jq.PiecewiseHeston(
        0.04,
        [0.5, 2.5, 9],
        [1.5, 0.8, 0.8],
        [0.05, 0.07, 0.07],
        [0.5, 0.4, 0.4],
        [-0.6, -0.4, -0.4],
    )
    aged, option = MODEL.aged(0.5), jq.European(100.0, 2.0)
    found, exact = (jq.price(model, option, MARKET) for model in (aged, later))
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6)
    assert aged.spot_response(100.0)["v0"] == pytest.approx(-0.3)


@slow
def test_it_is_fitted_from_the_class_with_its_times_at_the_expiries():
    quotes = jq.datasets.eurostoxx50()
    fit = jq.calibrate(jq.PiecewiseHeston, quotes)
    np.testing.assert_array_equal(fit.model.times, np.unique(quotes.maturity))
    assert fit.converged and fit.vol_rmse < jq.calibrate(jq.Heston, quotes).vol_rmse / 3


def test_cf_at_as_many_times_as_pieces_is_that_at_each_time():
    first = 0.04, 1.0, 0.04, 0.3, -0.5
    model = jq.PiecewiseHeston(0.04, [1.0, 2.0], [1.0, 2.0], [0.04, 0.09], [0.3, 0.4], [-0.5, 0.1])
    u, times = np.array([[3.0], [1 - 0.5j]]), np.array([0.5, 0.9])
    exact = jax.jit(jax.vmap(jq.Heston(*first).log_cf, (None, 0), 1))(u[:, 0], times)
    np.testing.assert_allclose(jax.jit(type(model).cf)(model, u, times), np.exp(exact), rtol=1e-12)
    with pytest.raises(ValueError, match=r"t = -1\.0 is outside"):
        model.cf(u, -1.0)
