"""CEV and SABR against SciPy, QuantLib, their limits and their own simulators."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxquant as jq
from jaxquant._models.local.cev import CEV
from jaxquant._models.local.sabr import SABR
from jaxquant._models.rates.market_model import MarketModel
from jaxquant._models.rates.sabr_hull_white import SABRHullWhite

from ..helpers import MARKET, assert_within_errors, monte_carlo

STRIKES = np.array([70.0, 90.0, 101.0, 115.0, 140.0])
slow = pytest.mark.slow


def vanillas(model, strikes, maturity, market=MARKET):
    products = [jq.European(strikes, maturity), jq.Digital(strikes, maturity)]
    return np.array(jq.price(model, products, market))


def schroder(sigma, beta, strikes, t, clock, forward):
    b = 1 - beta
    z, y = (x ** (2 * b) / (b * b * sigma**2 * clock) for x in (100, 100 * strikes / forward))
    above = stats.ncx2.cdf(z, 1 / b, y)
    return np.array([forward * stats.ncx2.sf(y, 2 + 1 / b, z) - strikes * above, above])


@given(st.floats(0.05, 1.5), st.floats(-2, 0.98), st.floats(-5, 3))
def test_cev_matches_scipy(volatility, beta, log_maturity):
    t, sigma, rate = np.exp(log_maturity), volatility * 100 ** (1 - beta), 0.04 * (1 - beta)
    forward = 100 * np.exp(0.02 * t)
    strikes = forward * np.exp(min(volatility * t**0.5, 0.5) * np.array([-4, -1, 0, 1, 3]))
    expected = schroder(sigma, beta, strikes, t, -np.expm1(-rate * t) / rate, forward)
    found = vanillas(CEV(sigma, beta), strikes, t) * np.exp(0.03 * t)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_a_cev_put_digital_struck_at_zero_pays_on_absorption():
    strikes, market = np.array([0.0, 1e-9, 1.0, 100.0, 140.0]), jq.Market(100.0)
    law = jq.TerminalDistribution(CEV(5.0, 0.5), 5.0, market)
    # Feller's diffusion has reached zero with the chance exp(-2 S/(sigma^2 t)).
    np.testing.assert_allclose(law.cdf(strikes)[:2], np.exp(-1.6), atol=1e-9)
    assert law.cdf(strikes - 1.0)[0] == 0.0


@slow
@pytest.mark.parametrize("sigma, beta", [(5.0, 0.5), (40.0, 0.0), (2.0, 0.8), (0.3, 0.95)])
def test_the_grid_counts_absorption_in_a_digital_struck_at_zero(sigma, beta):
    from scipy.special import gammaincc

    puts, market = jq.Digital([0.0, 1e-30], 5.0, is_call=False), jq.Market(100.0)
    found = jq.price(CEV(sigma, beta), puts, market, jq.FiniteDifference())
    power = 2 * (1 - beta)
    absorbed = gammaincc(1 / power, 2 * 100.0**power / (sigma**2 * power**2 * 5.0))
    np.testing.assert_allclose(found, absorbed, atol=1e-4)


@slow
def test_escrowed_dividends_outlast_absorption():
    market = jq.Market(104.0, cash_dividends=jq.Dividends([6.0], [4.0]))
    puts = jq.Digital([0.0, 3.0, 4.0], 5.0, is_call=False)
    found = jq.price(CEV(5.0, 0.5), puts, market)
    np.testing.assert_allclose(found, [0.0, 0.0, np.exp(-1.6)], atol=1e-9)


@slow
def test_the_chance_of_absorption_has_the_right_vega():
    put, market = jq.Digital(0.0, 5.0, is_call=False), jq.Market(100.0)
    slopes = jax.grad(jq.price)(CEV(5.0, 0.5), put, market)
    assert slopes.sigma == pytest.approx(np.exp(-1.6) * 3.2 / 5.0, abs=1e-9)
    assert np.isfinite(slopes.beta)


def test_cev_follows_a_curve():
    market = jq.Market(100.0, jq.Curve([0.5, 1.0, 4.0], [0.01, 0.08, 0.03]), 0.01)
    clock = integrate.quad(lambda t: 100 / market.forward(t), 0, 2, points=[0.5, 1])[0]
    expected = schroder(2.5, 0.5, STRIKES, 2.0, clock, float(market.forward(2.0)))[0]
    found = jq.price(CEV(2.5, 0.5), jq.European(STRIKES, 2.0), market) / market.discount(2.0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("maturity", [0.0, 1e-6, 1.0])
@pytest.mark.parametrize("beta", [1.0, 1 - 1e-12])
def test_cev_tends_to_black_scholes(beta, maturity):
    strikes = np.array([0.0, 70.0, 100.0, 100.01, 1e4])
    expected = vanillas(jq.BlackScholes(0.2), strikes, maturity)
    np.testing.assert_allclose(vanillas(CEV(0.2, beta), strikes, maturity), expected, atol=1e-9)


@slow
@pytest.mark.parametrize("model", [CEV(0.2, 1.0), CEV(6.0, 0.5), SABR(0.8, 0.7, 0.5, -0.4)])
def test_first_and_second_derivatives_at_the_money(model):
    def total(model):
        options = [jq.European(100.0, 1.0), jq.Digital(100.0, 1.0)]
        return sum(jq.price(model, options, jq.Market(100.0)))

    def at(x):
        return jax.tree.unflatten(jax.tree.structure(model), list(x))

    value, slope = jax.jit(lambda x: total(at(x))), jax.jit(jax.grad(lambda x: total(at(x))))
    x = np.array(jax.tree.leaves(model))
    for f, found in ((value, slope(x)), (slope, jax.jit(jax.jacfwd(slope))(x))):
        # Backward differences, since beta may be on its bound.
        steps = 1e-5 * np.eye(x.size)
        expected = [(3 * f(x) - 4 * f(x - h) + f(x - 2 * h)) / 2e-5 for h in steps]
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@slow
def test_simulated_delta_with_absorption_is_right():
    option = jq.European(STRIKES, 2.0, is_call=False)

    @jax.jit
    def delta(model, method):
        return jax.jacfwd(lambda s: jq.price(model, option, jq.Market(s), method))(100.0)

    for model in CEV(8.0, 0.5), CEV(60.0, 0.0):
        runs = np.array([delta(model, jq.MonteCarlo(jax.random.key(i), 10_000)) for i in range(8)])
        assert_within_errors(runs.mean(0), runs.std(0, ddof=1) / 8**0.5, delta(model, None))


@given(
    st.floats(0.1, 0.5), st.floats(0, 1), st.floats(0, 1), st.floats(-0.95, 0.95), st.floats(0.1, 3)
)
def test_hagan_matches_quantlib(volatility, beta, nu, rho, t):
    forward, alpha = 100 * np.exp(0.02 * t), volatility * 100 ** (1 - beta)
    strikes = forward * np.array([0.6, 0.9, 1.0, 1 + 1e-9, 1.5])
    expected = [
        ql.blackFormula(
            ql.Option.Call,
            k,
            forward,
            t**0.5 * ql.sabrVolatility(k, forward, t, alpha, beta, nu, rho),
        )
        for k in strikes
    ]
    found = jq.price(SABR(alpha, beta, nu, rho), jq.European(strikes, t), MARKET)
    np.testing.assert_allclose(found * np.exp(0.03 * t), expected, rtol=0, atol=1e-6)


def test_a_sabr_digital_is_the_slope_of_the_call():
    model, h = SABR(0.8, 0.7, 0.6, -0.5), 1e-3
    low, mid, high = (vanillas(model, STRIKES + shift, 1.0) for shift in (-h, 0, h))
    np.testing.assert_allclose(mid[1], (low[0] - high[0]) / (2 * h), atol=1e-8)


@pytest.mark.parametrize("product", [jq.European, jq.Digital])
def test_a_negative_hagan_volatility_is_an_error(product):
    with pytest.raises(ValueError, match="volatility or a density below zero"):
        jq.price(SABR(0.2, 1.0, 1.5, -0.95), product(1.0, 15.0), jq.Market(1.0))


def test_these_models_say_that_they_have_no_transform():
    for model in (CEV(2.0, 0.5), SABR(0.2, 1.0, 0.3, 0.0), MarketModel()):
        with pytest.raises(ValueError, match="no characteristic function"):
            jq.price(model, jq.European(100.0, 1.0), MARKET, jq.Lewis())


@slow
def test_sabr_paths_give_each_forward_the_variance_of_the_formula():
    market, t = jq.Market(100.0, 0.1), 2.0
    option, forward = jq.European(STRIKES, t), market.forward(t)
    found = jq.estimate(SABR(5.0, 0.3, 0.0, -0.5), option, market, monte_carlo())
    exact = jq.price(CEV(5.0, 0.3), option, jq.Market(forward)) * market.discount(t)
    assert_within_errors(found.value, found.error, exact)


@slow
def test_wu_density_matches_simulation():
    model, t, paths = SABR(2.0, 0.5, 0.4, -0.5), 0.25, 400_000
    market = jq.Market(100.0)
    final = jq.simulate(model, [t], market, monte_carlo(paths))
    edges = np.array([60, 85, 95, 105, 115, 150.0]), np.array([0.8, 1.6, 1.9, 2.2, 2.6, 5.0])
    counts = np.histogram2d(final.spot[:, 0], final.alpha[:, 0], edges)[0]
    x, w = np.polynomial.legendre.leggauss(16)
    spots, alphas = ((e[:-1, None] + np.outer(np.diff(e), x + 1) / 2).ravel() for e in edges)
    weights = np.outer(*(np.outer(np.diff(e), w / 2).ravel() for e in edges))
    density = model.joint_density(spots[:, None], alphas, t, market)
    expected = paths * (density * weights).reshape(5, 16, 5, 16).sum((1, 3))
    assert_within_errors(counts, np.sqrt(expected), expected)


def test_wu_density_keeps_mass_and_means_to_second_order():
    model, misses = SABR(3.0, 0.5, 0.5, -0.5), []
    for t in (0.04, 0.01):
        z = np.linspace(-9, 9, 121) * t**0.5
        spot, alpha = 100 * np.exp(0.3 * z)[:, None], 3 * np.exp(0.5 * z)
        mass = model.joint_density(spot, alpha, t, jq.Market(100.0)) * spot * alpha
        mass = np.asarray(mass) * 0.15 * (z[1] - z[0]) ** 2
        misses.append([(mass * x).sum() - 1 for x in (1, spot / 100, alpha / 3)])
    assert (np.abs(misses[1]) < np.abs(misses[0]) / 12).all(), misses


@slow
def test_sabr_hull_white_has_the_limits_of_black_scholes_hull_white_and_cev():
    t, kappa, eta, rho_sr = 2.0, 0.3, 0.08, 0.6
    option, method = jq.European(STRIKES, t), monte_carlo(50_000)

    def variance(s):
        bond = eta * -np.expm1(-kappa * s) / kappa
        return 0.04 + 2 * rho_sr * 0.2 * bond + bond**2

    lognormal = jq.BlackScholes(np.sqrt(integrate.quad(variance, 0, t)[0] / t))
    for hybrid, limit in (
        (SABRHullWhite(0.2, 1.0, 0.0, -0.8, kappa, eta, rho_sr), lognormal),
        (SABRHullWhite(2.5, 0.5, 0.0, -0.5, kappa, 0.0, rho_sr), CEV(2.5, 0.5)),
    ):
        found = jq.estimate(hybrid, option, MARKET, method)
        assert_within_errors(found.value, found.error, jq.price(limit, option, MARKET))


def test_market_model_curve_is_that_of_the_mean_of_its_rates():
    # Half of a CIR or Vasicek rate is another.
    cir = ql.CoxIngersollRoss(0.025, 0.015, 0.4, 0.1 / 2**0.5)
    vasicek = ql.Vasicek(0.01, 0.2, 0.02, 0.025)
    times = [0.5, 1.0, 10.0]
    expected = [cir.discountBond(0, t, 0.025) * vasicek.discountBond(0, t, 0.01) for t in times]
    np.testing.assert_allclose(MarketModel().curve(times).discount(times), expected, rtol=1e-12)
    np.testing.assert_allclose(MarketModel().curve(1.0).discount(1.0), expected[1], rtol=1e-12)


@slow
def test_market_model_matches_an_independent_simulation_and_the_curve():
    model = MarketModel()
    market = jq.Market(1000.0, model.curve(np.arange(1, 13) / 12))
    products = [
        jq.European([800.0, 1000.0], 1.0),
        jq.Asian(1000.0, 1.0, np.arange(291, 366) / 365, is_call=False),
        jq.Digital(0.0, 1.0),
    ]
    calls, asian, bond = jq.estimate(model, products, market, monte_carlo())
    # From Euler's scheme on the thesis's equations, with daily steps.
    assert_within_errors(calls.value, calls.error, [227.3, 61.9], 0.17)
    assert_within_errors(asian.value, asian.error, 23.6, asian.error * 0.17 / calls.error[1])
    assert_within_errors(bond.value, bond.error, market.discount(1.0))
