import functools

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxquant as jq
from jaxquant._analytics.price_bounds import price_bounds
from jaxquant._methods.montecarlo.exercise.mesh import StochasticMesh
from tests.helpers import assert_within_errors, monte_carlo

MARKET = jq.Market(100.0, rate=0.05, dividend=0.01)
BLACK = jq.BlackScholes(0.25)
HESTON = jq.Heston(0.06, 2.0, 0.05, 0.5, -0.6)
BERMUDAN = jq.Bermudan(105.0, 1.0, 12, is_call=False)
AMERICAN = jq.American(105.0, 1.0, is_call=False)
METHOD = monte_carlo(50_000)
MESH = StochasticMesh(jax.random.key(0), 400)


@functools.cache
def reference(heston, american):
    """QuantLib's price, delta and gamma of the puts above, by finite differences."""
    today, days = ql.Date(1, 1, 2021), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    r, q = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (0.05, 0.01))
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    if heston:
        model = ql.HestonModel(ql.HestonProcess(r, q, spot, 0.06, 2.0, 0.05, 0.5, -0.6))
        engine = ql.FdHestonVanillaEngine(model, 200, 150, 40)
    else:
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.TARGET(), 0.25, days))
        process = ql.BlackScholesMertonProcess(spot, q, r, vol)
        engine = ql.FdBlackScholesVanillaEngine(process, 1440, 800)
    dates = [today + 30 * i for i in range(1, 13)]
    exercise = ql.AmericanExercise(today, dates[-1]) if american else ql.BermudanExercise(dates)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 105.0), exercise)
    option.setPricingEngine(engine)
    return option.NPV(), option.delta(), option.gamma()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


CASES = "model, product"
OTHERS = [slow(BLACK, AMERICAN), slow(HESTON, BERMUDAN), slow(HESTON, AMERICAN)]


@pytest.mark.parametrize(CASES, [(BLACK, BERMUDAN), *OTHERS])
def test_bounds_are_tight_around_quantlib(model, product):
    truth = reference(model is HESTON, product is AMERICAN)[0]
    lower, upper = price_bounds(model, product, MARKET, METHOD)
    assert_within_errors(*lower, truth)
    assert truth - 4 * upper.error < upper.value < 1.03 * truth


@pytest.mark.parametrize(CASES, [slow(BLACK, BERMUDAN), *OTHERS])
def test_greeks_match_quantlib(model, product):
    found = jq.greeks(model, product, MARKET, METHOD)
    truths = reference(model is HESTON, product is AMERICAN)
    for name, truth in zip(("price", "delta", "gamma"), truths, strict=True):
        assert_within_errors(getattr(found, name), getattr(found.error, name), truth)


def test_limits():
    def value(sigma=0.25, strike=105.0, end=1.0, dates=(0.0, 0.5, 1.0), rate=0.05, call=False):
        put = jq.Bermudan(strike, end, dates, call)
        return jq.estimate(jq.BlackScholes(sigma), put, jq.Market(100.0, rate), monte_carlo(20_000))

    assert value(strike=200.0) == (100.0, 0.0)
    assert value(strike=200.0, dates=(0.0, 1e-12, 2e-12), end=2e-12).value == 100.0
    late = value(sigma=1e-9, dates=(0.25, 0.5, 0.75)).value
    np.testing.assert_allclose(late, 105 * np.exp(-0.05 / 4) - 100, rtol=1e-7)
    assert_within_errors(*value(strike=0.0, call=True), 100.0)
    for rate, call in (0.05, True), (0.0, False), (-0.02, False):
        european = jq.price(BLACK, jq.European(105.0, 1.0, call), jq.Market(100.0, rate))
        assert_within_errors(*value(rate=rate, call=call), european)


def test_mesh_is_close_and_biased_high():
    found, truth = jq.estimate(BLACK, BERMUDAN, MARKET, MESH), reference(False, False)[0]
    assert truth - 4 * found.error < found.value < 1.03 * truth + 4 * found.error


def test_refusals():
    with pytest.raises(ValueError, match="controls"):
        jq.price(BLACK, AMERICAN, MARKET, monte_carlo(controls="auto"))
    with pytest.raises(ValueError, match="exercise dates"):
        jq.price(BLACK, jq.Bermudan(100.0, 1.0, 10**6), MARKET, METHOD)
    with pytest.raises(ValueError, match="no early exercise"):
        jq.price(BLACK, AMERICAN, MARKET, jq.MultilevelMonteCarlo(jax.random.key(0), 0.1))
    with pytest.raises(ValueError, match="transition density"):
        jq.price(HESTON, BERMUDAN, MARKET, MESH)
    with pytest.raises(ValueError, match="sobol"):
        price_bounds(BLACK, AMERICAN, MARKET, monte_carlo(sobol=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", [METHOD, MESH])
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_second_derivatives_are_refused(method, outer):
    delta = jax.grad(lambda spot: jq.price(BLACK, BERMUDAN, jq.Market(spot, 0.05), method))
    with pytest.raises(ValueError, match="derivatives"):
        outer(delta)(100.0)


@pytest.mark.slow
def test_gradient_in_the_rate_of_jumps():
    model, market = jq.Merton(0.2, 0.8, -0.15, 0.1), jq.Market(100.0, 0.03)
    call = jq.Bermudan(100.0, 1.0, 4)
    found = jq.greeks(model, call, market, METHOD)
    by_model, by_market = jax.grad(jq.price, (0, 2))(model, call, market, METHOD)
    truth = jax.grad(jq.price)(model, jq.European(100.0, 1.0), market)
    assert_within_errors(by_model.lam, found.error.model.lam, truth.lam)
    np.testing.assert_allclose([by_model.lam, by_market.spot], [found.model.lam, found.delta])


@pytest.mark.slow
def test_a_batch_beside_a_european_with_sobol_points():
    book = {"a": jq.Bermudan([105.0, 200.0], 1.0, 12, False), "b": jq.European(105.0, 1.0)}
    method = monte_carlo(20_000, sobol=True, antithetic=True, devices=jax.devices())
    found = jq.estimate(BLACK, book, MARKET, method)
    first_date = 200 * np.exp(-0.05 / 12) - 100 * np.exp(-0.01 / 12)
    assert_within_errors(*found["a"], [reference(False, False)[0], first_date])
    assert_within_errors(*found["b"], jq.price(BLACK, book["b"], MARKET))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jq.DoubleHeston(0.03, 2.0, 0.03, 0.3, -0.6, 0.02, 0.5, 0.03, 0.2, -0.3),
        jq.FourTwo(0.04, 2.0, 0.04, 0.2, -0.6, 0.8, 0.008),
        jq.HestonCIR(0.04, 2.0, 0.04, 0.3, -0.6, 0.05, 0.5, 0.05, 0.1, 0.0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_early_exercise_adds_to_a_put_and_not_to_a_call(model):
    market, calls = jq.Market(100.0, 0.05), [True, False]
    found = jq.estimate(model, jq.American(100.0, 1.0, calls), market, monte_carlo(20_000))
    european = jq.price(model, jq.European(100.0, 1.0, calls), market)
    assert_within_errors(found.value[0], found.error[0], european[0])
    assert found.value[1] > european[1] + 4 * found.error[1]
