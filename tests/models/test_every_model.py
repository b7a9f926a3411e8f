"""What must hold for every model. Each test of a model reuses the same few compiled functions."""

import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._pricing.dispatch import method_for

from ..helpers import (
    MARKET,
    assert_within_errors,
    build,
    central_differences,
    flat_slopes,
    monte_carlo,
    read_jsonl,
)
from .catalogue import MODELS, MORE_MODELS

ALL = MODELS | MORE_MODELS
STRIKES = np.array([70.0, 90.0, 101.0, 115.0, 140.0])
REFERENCES = read_jsonl("european_levy_affine.jsonl")


def names(condition):
    slow = pytest.mark.slow
    return pytest.mark.parametrize(
        "name",
        [pytest.param(n, marks=[] if n in MODELS else slow) for n in ALL if condition(ALL[n])],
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
        pytest.param(name, marks=[] if name in MODELS else pytest.mark.slow)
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


@names(has_default_method)
@pytest.mark.parametrize("maturity", [0.1, 2.0])
def test_gradient_matches_central_differences(name, maturity):
    model = ALL[name]
    differences = central_differences(
        lambda x: value(x[0], x[2], x[1])[0].value, (model, MARKET, maturity), step=3e-4
    )
    slopes = flat_slopes(value(model, maturity)[1], STRIKES.shape)
    np.testing.assert_allclose(slopes, differences, rtol=2e-5, atol=2e-5)


@names(lambda model: isinstance(model, jq.AbstractPathModel))
def test_simulation_reprices_the_forward_and_the_vanillas(name):
    model = ALL[name]
    found = jq.estimate(model, jq.European([0.0, *STRIKES], 1.5), MARKET, monte_carlo())
    assert_within_errors(found.value[0], found.error[0], 100 * np.exp(-0.015))
    if has_default_method(model):
        assert_within_errors(found.value[1:], found.error[1:], value(model, 1.5)[0].value)
