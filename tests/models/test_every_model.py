"""What must hold for every model. Each test of a model reuses the same few compiled functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._core.compiling import standard_promotion
from jaxquant._methods.finite_difference.extent import Extent
from jaxquant._methods.fourier import rules
from jaxquant._models.step_probes import initial_state, step_inputs
from jaxquant._numerics.random.sources import Source
from jaxquant._numerics.random.streams import Streams
from jaxquant._pricing.dispatch import method_for

from ..helpers import (
    MARKET,
    assert_modes_agree,
    assert_within_errors,
    build,
    central_differences,
    curved_market,
    flat_slopes,
    monte_carlo,
    read_jsonl,
)
from .catalogue import MODELS, MORE_MODELS

ALL = MODELS | MORE_MODELS
# These take long to compile, so they too run only under `make test-slow`.
QUICK = MODELS.keys() - {"BNS", "CGMY", "Kou", "Meixner", "NIG", "NIG-GammaOUClock", "SVJJ"}
STRIKES = np.array([70.0, 90.0, 101.0, 115.0, 140.0])
REFERENCES = read_jsonl("european_levy_affine.jsonl")


def names(condition, quick=QUICK):
    slow = pytest.mark.slow
    return pytest.mark.parametrize(
        "name",
        [pytest.param(n, marks=[] if n in quick else slow) for n in ALL if condition(ALL[n])],
    )


def has_default_method(model):
    try:
        method_for(model, jq.European(1.0, 1.0), MARKET, None)
    except ValueError:
        return False
    return True


@jax.jit
def priced(inputs, strikes=STRIKES, sign=1.0):
    """Estimates of five options, and their Jacobian in the model, the market and the maturity."""

    def estimate(inputs):
        model, market, maturity = inputs
        result = jq.estimate(model, jq.European(strikes, maturity, sign), market)
        return result.value, result

    return jax.jacrev(estimate, has_aux=True)(inputs)[::-1]


def value(model, maturity, market=MARKET, strikes=STRIKES, sign=1.0):
    inputs = jax.tree.map(np.asarray, (model, market, float(maturity)))
    return priced(inputs, np.asarray(strikes, float), np.asarray(sign))


def kind(spec):
    return f"{spec['levy']['type']}-{spec['clock']['type']}" if "levy" in spec else spec["type"]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in sorted({kind(case["model"]) for case in REFERENCES} & set(ALL))
    ],
)
def test_reference_prices(name):
    for case in (case for case in REFERENCES if kind(case["model"]) == name):
        market = jq.Market(**case["market"])
        found, _ = value(build(case["model"]), case["maturity"], market, case["strikes"])
        miss = np.abs(found.value - np.array(case["calls"]))
        assert miss.max() < 1e-8 * market.spot, case["id"]
        assert (miss <= found.error + case["tolerance"]).all(), case["id"]


@names(lambda model: isinstance(model, jq.AbstractFourierModel))
def test_transform_has_unit_mass_and_reprices_the_forward(name):
    np.testing.assert_allclose(
        jax.jit(type(ALL[name]).cf)(ALL[name], np.array([0, -1j]), 2.0), 1, atol=1e-9
    )


@names(has_default_method)
@pytest.mark.parametrize("maturity", [0.02, 1.5])
def test_prices_are_free_of_arbitrage(name, maturity):
    calls, puts = (value(ALL[name], maturity, sign=sign)[0].value for sign in (1.0, -1.0))
    discount = np.exp(-0.03 * maturity)
    forward_value = 100 * np.exp(-0.01 * maturity) - discount * STRIKES
    np.testing.assert_allclose(calls - puts, forward_value, atol=1e-7)
    assert min(calls.min(), puts.min()) >= 0
    slopes = np.diff(calls) / np.diff(STRIKES)
    assert (slopes <= 1e-8).all() and (slopes >= -discount - 1e-8).all()
    assert (np.diff(slopes) >= -1e-8).all()


@names(
    lambda model: has_default_method(model) and not isinstance(model, jq.StochasticLocalVolatility)
)
@pytest.mark.parametrize("maturity", [0.1, 2.0])
def test_gradient_matches_central_differences(name, maturity):
    model = ALL[name]
    differences = central_differences(
        lambda x: value(x[0], x[2], x[1])[0].value, (model, MARKET, maturity), step=3e-4
    )
    slopes = flat_slopes(value(model, maturity)[1], STRIKES.shape)
    np.testing.assert_allclose(slopes, differences, rtol=2e-5, atol=2e-5)


@names(lambda model: isinstance(model, jq.LocalVolatility | jq.StochasticLocalVolatility))
@pytest.mark.parametrize("maturity", [0.1, 2.0])
def test_gradient_matches_central_differences_on_the_same_grid(name, maturity, monkeypatch):
    model = ALL[name]
    slopes = flat_slopes(value(model, maturity)[1], STRIKES.shape)

    # A derivative holds the grid still. A bump would resize it, and so change the grid's own error.
    extent = Extent.of(model, MARKET, jnp.asarray(maturity))
    monkeypatch.setattr(Extent, "of", lambda *_: extent)
    jax.clear_caches()
    try:
        differences = central_differences(
            lambda x: jq.price(x[0], jq.European(STRIKES, x[2]), x[1]),
            (model, MARKET, maturity),
            step=3e-4,
        )
    finally:
        jax.clear_caches()
    np.testing.assert_allclose(slopes, differences, rtol=2e-5, atol=2e-5)


@names(lambda model: isinstance(model, jq.AbstractPathModel))
def test_simulation_reprices_the_forward_and_the_vanillas(name):
    model = ALL[name]
    found = jq.estimate(model, jq.European([0.0, *STRIKES], 1.5), MARKET, monte_carlo())
    assert_within_errors(found.value[0], found.error[0], 100 * np.exp(-0.015))
    if has_default_method(model):
        assert_within_errors(found.value[1:], found.error[1:], value(model, 1.5)[0].value)


@names(has_default_method)
def test_vmap_over_models_gives_each_its_own_price(name):
    model = ALL[name]
    models = [model, model.shift_volatility(np.asarray(0.01))]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    prices = jax.vmap(lambda each: jq.price(each, jq.European(STRIKES, 1.5), MARKET))(stacked)
    np.testing.assert_allclose(prices, [value(x, 1.5)[0].value for x in models], atol=1e-6)
    assert np.ptp(prices[:, 2]) > 1e-3


@names(lambda model: isinstance(model, jq.AbstractPathModel))
def test_simulated_gradient_matches_the_transform_or_differences(name):
    model, call, method = ALL[name], jq.European(STRIKES[2], 0.5), monte_carlo(16_384)
    found = jq.greeks(model, call, MARKET, method, only="model")
    if has_default_method(model):
        truth = jax.tree.map(lambda x: x[2], value(model, 0.5)[1][0])
    else:
        # These models have no jumps, so differences on the same paths are smooth.
        slopes = iter(central_differences(lambda x: jq.price(x, call, MARKET, method), model))
        truth = jax.tree.map(
            lambda x: np.reshape([next(slopes) for _ in x.ravel()], x.shape), model
        )
    jax.tree.map(
        lambda slope, error, true: slope is None or assert_within_errors(slope, error, true, 1e-6),
        *(found.model, found.error.model, truth),
        is_leaf=lambda x: x is None,
    )


@names(lambda model: isinstance(model, jq.AbstractPathModel), quick=["Bates"])
def test_reverse_and_forward_mode_agree_by_simulation(name):
    barrier, method = jq.Barrier(95.0, 0.5, 120.0, "up", "out", 4), monte_carlo(2048)
    inputs = ALL[name], curved_market()
    assert_modes_agree(lambda x: jq.price(x[0], barrier, x[1], method), inputs)


@names(lambda model: isinstance(model, jq.AbstractFourierModel), quick=["Merton"])
def test_reverse_and_forward_mode_agree_by_transform(name, monkeypatch):
    monkeypatch.setattr(rules, "STACKED_INPUTS", 0)
    monkeypatch.setattr(jq.Lewis, "_quick_inputs", 0)
    # No other test has this shape, so nothing here was traced under the usual limit.
    options = jq.European(np.array([[85.0], [110.0]]), np.array([0.1, 0.5, 2.0]))
    assert_modes_agree(lambda model: (jq.price(model, options, MARKET) ** 2).sum(), ALL[name], 1e-7)


@names(lambda model: isinstance(model, jq.AbstractPathModel))
def test_a_step_declares_its_diffusion_and_whether_it_reads_the_spot(name):
    model = ALL[name]
    inputs = step_inputs(model)
    assert model.depends_on_spot == (inputs.spot or inputs.market_spot)

    @standard_promotion()
    def increment(model):
        draws = jq.Draws(
            Source(Streams.start(jax.random.key(0), jnp.arange(3)), jnp.zeros((), int))
        )
        step = jq.Step(jnp.ones(()), jnp.ones(()), jnp.ones(3), draws, MARKET)
        return model.step(initial_state(model, 3), step)[1]

    assert jax.eval_shape(increment, model).diffusion is not None
