import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxquant as jq

from ..helpers import MARKET, assert_within_errors, flat_slopes, monte_carlo

NAMES = "price", "delta", "gamma", "vega", "theta", "rho", "dividend_rho"
CALLS = jq.European([90.0, 110.0], 1.5)


def black_scholes_greeks(K, T=1.5, S=100, r=0.03, q=0.01, sigma=0.2):
    d1 = (np.log(S / K) + (r - q + sigma**2 / 2) * T) / (sigma * T**0.5)
    asset, cash = (
        S * np.exp(-q * T) * norm.cdf(d1),
        K * np.exp(-r * T) * norm.cdf(d1 - sigma * T**0.5),
    )
    vega = S * np.exp(-q * T) * norm.pdf(d1) * T**0.5
    theta = -vega * sigma / (2 * T) + q * asset - r * cash
    return asset - cash, asset / S, vega / (S * S * sigma * T), vega, theta, T * cash, -T * asset


@pytest.mark.parametrize("method", [None, jq.Lewis()])
def test_black_scholes_greeks(method):
    found = jq.greeks(jq.BlackScholes(0.2), CALLS, MARKET, method)
    truth = black_scholes_greeks(np.array([90, 110]))
    np.testing.assert_allclose([getattr(found, name) for name in NAMES], truth, rtol=1e-7)
    np.testing.assert_allclose(found.model.sigma, found.vega)


def test_greeks_assume_no_scale():
    found = jq.greeks(jq.BlackScholes(0.2), jq.European(0.005, 1), jq.Market(0.005, 0.05))
    np.testing.assert_allclose([found.delta, found.gamma], [0.6368306512, 375.2403469])


def test_simulated_greeks_match_the_transform_with_jumps():
    model = jq.Bates(0.05, 1.2, 0.06, 0.5, -0.7, 0.4, -0.1, 0.15)
    truth, found = (jq.greeks(model, CALLS, MARKET, m) for m in (None, monte_carlo()))
    np.testing.assert_allclose(truth.vega, 2 * 0.05**0.5 * truth.model.v0)
    for name in (*NAMES, "model"):
        parts = (flat_slopes(getattr(g, name), (2,)) for g in (found, found.error, truth))
        assert_within_errors(*parts)


@pytest.mark.parametrize("maturity", [1.5, [1.5, 1.5]])
def test_simulated_gradient_in_the_product_is_per_contract(maturity):
    def total(products, method):
        values = jq.price(jq.BlackScholes(0.2), products, MARKET, method)
        return sum(value @ np.array([1.0, 3.0]) for value in values)

    products = [jq.European([90, 110], maturity), jq.European([100, 105], 1.5, False)]
    found, truth = (jax.grad(total)(products, method) for method in (monte_carlo(400_000), None))
    np.testing.assert_allclose(flat_slopes(found), flat_slopes(truth), rtol=0.02)
