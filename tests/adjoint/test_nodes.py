"""Sensitivities to each node of a curve or a table, and fits of very many parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import ndtr

import jaxquant as jq

from ..helpers import MARKET, assert_within_errors, curved_market, monte_carlo
from .functions import table, term_structure

slow = pytest.mark.slow
CALLS = jq.European(np.array([90.0, 110.0]), 0.9)


def nodes(greeks):
    return np.concatenate([greeks.model.sigmas, greeks.market.rate.zero_rates], -1)


def geometric_asians(model, market):
    """The mean of the log-prices on three dates is normal."""
    dates = np.array([0.3, 0.6, 0.9])
    variance = model.total_variance(np.minimum.outer(dates, dates).ravel()).mean()
    mean = (jnp.log(market.forward(dates)) - model.total_variance(dates) / 2).mean()
    low = (mean - np.log(CALLS.strike)) / variance**0.5
    paid = jnp.exp(mean + variance / 2) * ndtr(low + variance**0.5) - CALLS.strike * ndtr(low)
    return market.discount(0.9) * paid


def test_nodes_are_the_gradient_and_add_up_to_the_parallel_shift():
    model, market = term_structure(), curved_market()
    found = jq.greeks(model, CALLS, market, only="rho", nodes=True)
    in_model, in_market = jax.jacfwd(jq.price, (0, 2))(model, CALLS, market)
    np.testing.assert_allclose(found.model.sigmas, in_model.sigmas, atol=1e-11)
    np.testing.assert_allclose(found.market.rate.zero_rates, in_market.rate.zero_rates, atol=1e-11)
    np.testing.assert_allclose(found.market.rate.zero_rates.sum(-1), found.rho)
    np.testing.assert_allclose(found.market.dividend, in_market.dividend)
    assert found.market.spot is found.market.rate.times is found.model.times is found.delta is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"antithetic": True}, marks=slow),
        pytest.param({"sobol": True, "controls": "auto"}, marks=slow),
    ],
    ids=str,
)
def test_errors_of_the_nodes_are_their_spread_over_keys(options):
    model, market = term_structure(), curved_market()
    asians = jq.Asian(CALLS.strike, 0.9, 3, average="arithmetic" if options else "geometric")
    methods = [jq.MonteCarlo(jax.random.key(i), 5001, **options) for i in range(100)]
    runs = [jq.greeks(model, asians, market, method, only=[], nodes=True) for method in methods]
    values, errors = (
        np.array([nodes(x) for x in each]) for each in (runs, [x.error for x in runs])
    )
    moves = errors.mean(0) > 1e-9
    # A deviation from 100 samples is itself uncertain by 7%.
    ratio = values.std(0, ddof=1)[moves] / np.sqrt((errors**2).mean(0))[moves]
    assert moves.sum() >= 12 and (abs(np.log(ratio)) < 0.3).all()
    if options:
        gradient = jax.jacrev(jq.price)(model, asians, market, methods[0])
        np.testing.assert_allclose(runs[0].model.sigmas, gradient.sigmas, atol=1e-9)
    else:
        in_model, in_market = jax.jacfwd(geometric_asians, (0, 1))(model, market)
        exact = np.concatenate([in_model.sigmas, in_market.rate.zero_rates], -1)
        assert_within_errors(values.mean(0), errors.mean(0) / 10, exact)


@slow
def test_the_table_from_dupire_has_a_vega_for_each_entry():
    model, call = jq.dupire(jq.BlackScholes(0.2), MARKET, horizon=1.0), jq.European(100.0, 0.9)
    found = jq.greeks(model, call, MARKET, monte_carlo(20_000, steps_per_year=50), nodes=True)
    assert found.model.function.variances.shape == found.error.model.function.variances.shape
    np.testing.assert_allclose(
        2 * 0.2 * found.model.function.variances.sum(), found.vega, rtol=1e-4
    )
    exact = jq.greeks(jq.BlackScholes(0.2), call, MARKET)
    for name in "delta", "gamma", "vega", "theta", "rho":
        assert_within_errors(getattr(found, name), getattr(found.error, name), getattr(exact, name))


@slow
def test_nodes_with_early_exercise():
    model, put = jq.BlackScholes(0.2), jq.Bermudan(105.0, 1.0, 4, is_call=False)
    exact, found = (
        jq.greeks(model, put, curved_market(), method, only="theta", nodes=True)
        for method in (jq.BackwardCOS(512), monte_carlo(50_000))
    )
    np.testing.assert_allclose(
        exact.theta, jq.greeks(model, put, curved_market(), only="theta").theta
    )
    rates = (x.market.rate.zero_rates for x in (found, found.error, exact))
    # A derivative's bias is of first order in the error of the policy.
    assert_within_errors(*rates, 0.02 * abs(exact.market.rate.zero_rates).max())


def test_nodes_is_a_flag():
    with pytest.raises(ValueError, match="nodes must be True or False"):
        jq.greeks(jq.BlackScholes(0.2), CALLS, MARKET, nodes="rate")


@slow
def test_adam_fits_a_table_of_thousands_by_simulation():
    strikes, times = (x.ravel() for x in np.meshgrid([85.0, 100.0, 115.0], [0.5, 1.0]))
    quotes = jq.Quotes.from_vols(strikes, times, 0.25 - 0.1 * np.log(strikes / 100), MARKET)
    method = monte_carlo(8192, steps_per_year=20)
    fit = jq.calibrate(
        table(40, 60), quotes, method=method, optimiser=optax.adam(0.003), max_steps=80
    )
    assert fit.vol_rmse < 0.001
    fresh = jq.price(
        fit.model,
        quotes.options,
        MARKET,
        jq.MonteCarlo(jax.random.key(1), 10**5, steps_per_year=20),
    )
    assert abs(jq.implied_vol(fresh, quotes.options, MARKET) - quotes.implied_vol).max() < 0.015
    assert np.isinf(fit.standard_errors["function.parameters"]).all()
    assert "2,400 values" in repr(fit) and len(repr(fit).splitlines()) < 10


@pytest.mark.parametrize("start", [0.25, 0.02])
def test_a_simulated_fit_of_volatilities_takes_quotes_deep_in_the_money(start):
    strikes = np.array([50.0, 65.0, 90.0, 100.0, 110.0, 150.0, 190.0])
    quotes = jq.Quotes.from_vols(strikes, 1.0, 0.3, MARKET, strikes <= 100)
    for key in range(4):
        method = jq.MonteCarlo(jax.random.key(key), 2**14)
        fit = jq.calibrate(jq.BlackScholes(start), quotes, method=method)
        assert fit.model.sigma == pytest.approx(0.3, abs=0.015)
        assert abs(fit.vol_errors).max() < 0.03
