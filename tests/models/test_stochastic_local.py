"""Stochastic local volatility reprices its source, and is an ordinary model."""

import functools
import warnings

import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._risk.moves import Moves

from ..helpers import MARKET, assert_within_errors, monte_carlo
from ..quotes.samples import shared
from .catalogue import MORE_MODELS
from .test_dupire import DIVIDENDS, HESTON, out_of_the_money
from .test_local_volatility import ssvi

slow = pytest.mark.slow
OTHER = jq.Heston(0.03, 2.0, 0.04, 0.7, -0.4)
SCORES = np.linspace(-2.0, 2.0, 9)


@functools.cache
def on_ssvi():
    return jq.stochastic_local_volatility(OTHER, ssvi, MARKET, horizon=2.0)


def misses(model, source, market, maturity, method=None):
    """In volatility, within two deviations of the forward."""
    forward = market.forward(maturity)
    strikes = forward * np.exp(SCORES * source(forward, maturity) * np.sqrt(maturity))
    option = jq.European(strikes, maturity, SCORES > 0)
    found = jq.implied_vol(jq.price(model, option, market, method), option, market)
    return np.abs(found - source(strikes, maturity))


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="needs a Heston"):
        jq.stochastic_local_volatility(ssvi, HESTON, MARKET)
    with pytest.raises(TypeError, match="needs a Heston"):
        jq.stochastic_local_volatility(jq.Bates(0.04, 1, 0.04, 0.5, 0, 1, 0, 0.1), ssvi, MARKET)
    with pytest.raises(TypeError, match="Make the model with"):
        jq.StochasticLocalVolatility(0.04, 1, 0.04, 0.5, 0, leverage=ssvi)


@slow
def test_heston_needs_no_leverage_for_its_own_smile():
    leverage = jq.stochastic_local_volatility(HESTON, HESTON, MARKET, horizon=2.0).leverage
    for t in (0.05, 0.5, 2.0):
        spots = MARKET.forward(t) * np.exp(0.22 * np.sqrt(t) * np.linspace(-2, 1.5, 8))
        np.testing.assert_allclose(leverage(spots, t), 1.0, atol=0.015)


@slow
def test_without_volatility_of_variance_it_is_the_local_volatility():
    model = jq.stochastic_local_volatility(
        jq.Heston(0.09, 1, 0.09, 0, 0), ssvi, MARKET, horizon=2.0
    )
    local, spots = jq.dupire(ssvi, MARKET, horizon=2.0), np.array([70.0, 100.0, 120.0])
    np.testing.assert_allclose(0.3 * model.leverage(spots, 0.7), local.function(spots, 0.7), 2e-3)


@slow
@pytest.mark.parametrize("maturity", [0.02, 0.25, 2.0])
def test_the_grid_gives_back_the_source(maturity):
    assert misses(on_ssvi(), ssvi, MARKET, maturity).max() < 1e-3


@slow
@pytest.mark.parametrize("maturity", [0.1, 1.0])
def test_paths_give_back_the_source(maturity):
    option = out_of_the_money(maturity)
    found = jq.estimate(on_ssvi(), option, MARKET, monte_carlo(200_000))
    vols = ssvi(option.strike, maturity)
    exact = np.diag([jq.price(jq.BlackScholes(vol), option, MARKET) for vol in vols])
    assert_within_errors(found.value, found.error, exact)


@slow
@pytest.mark.parametrize(
    "name", [None, "cboe_2019_spx_2019-05-13.dat", "cboe_new_spx_2022-02-05.csv"]
)
def test_a_real_surface_is_repriced_from_the_heston_fitted_to_it(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quotes = jq.read_quotes(shared(name)) if name else jq.datasets.eurostoxx50()
        heston, surface = jq.calibrate(jq.Heston, quotes).model, jq.smooth(quotes)
    model = jq.stochastic_local_volatility(heston, surface, quotes.market, horizon=2.0)
    worst = max(misses(model, surface, quotes.market, t).max() for t in (0.05, 0.25, 1.0, 2.0))
    print(f"{name or 'EURO STOXX'}: sigma {heston.sigma:.2f}, worst miss {100 * worst:.3f} points")
    assert worst < 1e-3


@slow
@pytest.mark.parametrize("convention", ["escrowed", "spot"])
def test_cash_dividends_are_repriced(convention):
    market = jq.Market(100.0, 0.03, cash_dividends=jq.Dividends(*DIVIDENDS, convention))
    model, option = (
        jq.stochastic_local_volatility(OTHER, HESTON, market, horizon=1.5),
        out_of_the_money(1.0),
    )
    np.testing.assert_allclose(
        jq.price(model, option, market), jq.price(HESTON, option, market), atol=0.01
    )


@slow
def test_a_vanilla_moves_with_the_source_and_not_with_the_stochastic_part():
    option = jq.European(95.0, 0.5, False)

    def through(model, source):
        model = jq.stochastic_local_volatility(model, source, MARKET, horizon=0.5)
        return jq.price(model, option, MARKET)

    in_model, in_source = jax.grad(through, (0, 1))(OTHER, HESTON)
    wanted = jax.tree.leaves(jax.grad(jq.price)(HESTON, option, MARKET))
    np.testing.assert_allclose(jax.tree.leaves(in_source), wanted, rtol=5e-3, atol=3e-3)
    assert np.abs(jax.tree.leaves(jax.tree.map(np.multiply, in_model, OTHER))).max() < 5e-3


@slow
def test_greeks_and_a_barrier_agree_between_the_grid_and_paths():
    option = jq.Barrier(100.0, 0.5, 120.0, "up", "out", 26)
    exact = jq.greeks(on_ssvi(), option, MARKET)
    found = jq.greeks(on_ssvi(), option, MARKET, monte_carlo(50_000))
    for name in ("price", "delta", "gamma", "vega", "theta", "rho"):
        assert_within_errors(getattr(found, name), getattr(found.error, name), getattr(exact, name))


@slow
def test_it_is_saved_exactly(tmp_path):
    jq.save(tmp_path / "model.json", on_ssvi())
    found = jq.load(tmp_path / "model.json")
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(on_ssvi()), strict=True):
        np.testing.assert_array_equal(a, b)


def test_the_layout_of_a_table_is_no_sensitivity():
    model = MORE_MODELS["StochasticLocalVolatility"]
    for names, has_nodes in (("model",), False), (("model", "market"), True):
        moves = Moves(names)
        slopes = np.zeros(moves.count(model, MARKET))
        table = moves.read(model, MARKET, slopes)["model"].leverage
        assert table.unit is table.spacing is table.times is None
        assert (table.variances is not None) == has_nodes
