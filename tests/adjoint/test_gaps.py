"""Derivatives where the paths, or the range of a series, would miss part of the answer."""

import jax
import numpy as np
import pytest

import jaxquant as jq

from ..helpers import MARKET, assert_within_errors, monte_carlo

slow = pytest.mark.slow
OPTIONS = jq.European(np.array([30.0, 100.0, 100.0]), 2.0, np.array([False, False, True]))


def assert_greeks_match(found, exact, names):
    for name in names:
        value, error, truth = (
            jax.tree.leaves(getattr(x, name)) for x in (found, found.error, exact)
        )
        assert_within_errors(np.array(value), np.array(error), np.array(truth))


def test_cev_with_a_quarter_of_its_paths_absorbed():
    model = jq.CEV(60.0, 0.0)
    names = ["delta", "vega", "theta"]
    found = jq.greeks(model, OPTIONS, MARKET, monte_carlo(40_000), only=names)
    assert_greeks_match(found, jq.greeks(model, OPTIONS, MARKET, only=names), names)
    assert (found.error.delta < 0.02).all()


@slow
@pytest.mark.parametrize("beta", [-1.0, 0.0, 0.3])
def test_three_forms_of_cev_have_its_greeks(beta):
    sigma, market, names = 0.6 * 100 ** (1 - beta), jq.Market(100.0), ["delta", "gamma", "theta"]
    exact = jq.greeks(jq.CEV(sigma, beta), OPTIONS, market)
    method = monte_carlo(100_000)
    assert_greeks_match(
        jq.greeks(jq.CEV(sigma, beta), OPTIONS, market, method), exact, [*names, "model"]
    )
    models = [jq.LocalVolatility(lambda spot, time: sigma * spot ** (beta - 1))]
    for model in models + ([jq.SABR(sigma, beta, 0.0, -0.5)] if beta >= 0 else []):
        assert_greeks_match(jq.greeks(model, OPTIONS, market, method, only=names), exact, names)


@slow
def test_sabr_with_absorption_has_the_slope_of_its_prices():
    model, market = jq.SABR(40.0, 0.1, 0.6, -0.4), jq.Market(100.0)
    found = jq.greeks(model, OPTIONS, market, monte_carlo(100_000), only="delta")

    def difference(key):
        prices = [
            jq.price(model, OPTIONS, jq.Market(s), jq.MonteCarlo(key, 8192)) for s in (97, 103)
        ]
        return (prices[1] - prices[0]) / 6

    runs = np.array([difference(key) for key in jax.random.split(jax.random.key(1), 25)])
    assert_within_errors(found.delta, found.error.delta, runs.mean(0), runs.std(0, ddof=1) / 5)


ONSETS = [
    jq.FMLS(0.13, 2.0),
    pytest.param(jq.FMLS(0.13, 1.999), marks=slow),
    pytest.param(jq.CGMY(1.3, 6.0, 14.0, 0.0), marks=slow),
    pytest.param(jq.CGMY(1.3, 6.0, 14.0, 0.4, Y_down=0.0), marks=slow),
    pytest.param(
        jq.TimeChanged(jq.CGMY(1.3, 6.0, 14.0, 0.0), jq.CIRClock(1.2, 0.6, 1.0)), marks=slow
    ),
]


@pytest.mark.parametrize("model", ONSETS, ids=lambda model: type(model).__name__)
def test_parameters_at_which_jumps_set_in(model):
    options = jq.European(np.array([80.0, 100.0, 120.0]), 0.5)
    found = jq.greeks(model, options, MARKET, monte_carlo(), only="model")
    assert_greeks_match(found, jq.greeks(model, options, MARKET, only="model"), ["model"])


def test_what_has_no_derivative_at_an_onset_says_why():
    def paths(alpha):
        return jq.simulate(jq.FMLS(0.13, alpha), [1.0], MARKET, monte_carlo(100)).spot.mean()

    with pytest.raises(ValueError, match=r"simulate has no derivative in FMLS\.alpha at 2"):
        jax.grad(paths)(2.0)
    multilevel = jq.MultilevelMonteCarlo(jax.random.key(0), 0.5)
    with pytest.raises(ValueError, match=r"MultilevelMonteCarlo has no derivative in CGMY\.Y at 0"):
        jax.grad(jq.price)(jq.CGMY(1.3, 6.0, 14.0, 0.0), jq.European(100, 1), MARKET, multilevel)
    assert np.isnan(jax.jit(jax.grad(paths))(2.0))
    put = jq.Bermudan(100.0, 0.5, 4, False)
    with pytest.raises(ValueError, match=r"BackwardCOS has no derivative in FMLS\.alpha at 2"):
        jq.greeks(jq.FMLS(0.13, 2.0), put, MARKET)


@slow
def test_bare_paths_that_near_zero_say_why_they_have_no_derivative():
    def mean(sigma):
        return jq.simulate(jq.CEV(sigma, 0.0), [1.0], MARKET, monte_carlo(1000)).spot.mean()

    with pytest.raises(ValueError, match="come within a step of zero"):
        jax.grad(mean)(60.0)
    assert np.isfinite(jax.grad(mean)(15.0))


RARE_JUMPS = {
    "down": lambda lam: jq.Merton(0.2, lam, -0.5, 0.15),
    "up": lambda lam: jq.Merton(0.2, lam, 0.5, 0.15),
    "exponential": lambda lam: jq.Kou(0.2, lam, 0.3, 6.0, 4.0),
}


@slow
@pytest.mark.parametrize("jumps", RARE_JUMPS)
@pytest.mark.parametrize("method", [jq.COS(), jq.BackwardCOS()], ids=lambda x: type(x).__name__)
def test_a_series_has_room_for_jumps_whose_rate_is_zero(method, jumps):
    def slope(product, method):
        return jax.jacfwd(lambda lam: jq.price(RARE_JUMPS[jumps](lam), product, MARKET, method))

    strikes, is_call = np.array([90.0, 100.0, 110.0]), np.array([False, True, False])
    european, one_date = jq.European(strikes, 0.05, is_call), jq.Bermudan(strikes, 0.05, 1, is_call)
    found = slope(european if isinstance(method, jq.COS) else one_date, method)
    for lam in 0.0, 1e-9, 1e-6:
        np.testing.assert_allclose(found(lam), slope(european, jq.Lewis())(lam), atol=1e-4)


@slow
def test_a_tail_too_long_for_the_recursion_gives_no_derivative():
    def price(sigma, alpha):
        return jq.price(jq.FMLS(sigma, alpha), jq.Bermudan(100.0, 0.5, 4, False), MARKET)

    with pytest.raises(ValueError, match=r"BackwardCOS has no derivative in FMLS\.alpha at 2"):
        jax.grad(price, 1)(0.13, 2.0)
    assert np.isnan(jax.jit(jax.grad(price, 1))(0.13, 2.0)) and jax.grad(price)(0.13, 2.0) > 0
