"""Each method's gradient, against differences of its own prices or against a formula."""

import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._methods.base import AbstractMethod

from ..helpers import MARKET, assert_within_errors, central_differences, flat_slopes, monte_carlo

KEY = jax.random.key(0)
BLACK, HESTON = jq.BlackScholes(0.25), jq.Heston(0.05, 1.2, 0.06, 0.4, -0.6)
MERTON = jq.Merton(0.2, 0.5, -0.1, 0.15)
CALL, PUT = jq.European(104.0, 0.8), jq.Bermudan(104.0, 0.8, 4, is_call=False)
BARRIER = jq.Barrier(95.0, 0.8, 130.0, "up", "out", None, rebate=1.0)
# The method, what it prices, and the relative tolerance.
CASES = {
    "ClosedForm": (jq.ClosedForm(), BLACK, BARRIER, 1e-7),
    "Lewis": (jq.Lewis(), MERTON, CALL, 1e-6),
    "COS": (jq.COS(256), MERTON, CALL, 1e-6),
    "CarrMadan": (jq.CarrMadan(points=1024), MERTON, CALL, 1e-6),
    "Attari": (jq.Attari(), MERTON, CALL, 1e-6),
    "GilPelaez": (jq.GilPelaez(), MERTON, CALL, 1e-6),
    "Hermite": (jq.Hermite(12), jq.Jacobi(0.05, 1.5, 0.05, 0.3, -0.5, 0.02, 0.09, 12), CALL, 1e-6),
    "BackwardCOS": (jq.BackwardCOS(256), MERTON, PUT, 1e-4),
    "FixedPoint": (jq.FixedPoint(), BLACK, jq.American(104.0, 0.8, False), 1e-5),
    "FiniteDifference": (jq.FiniteDifference(), BLACK, BARRIER, 1e-5),
    "WienerHopf": (jq.WienerHopf(), BLACK, BARRIER, 1e-4),
    "VarianceGrid": (jq.VarianceGrid(12, 256), HESTON, PUT, 1e-3),
    # With the random numbers fixed, a continuous payoff is smooth between rare kinks.
    "MonteCarlo": (monte_carlo(20_000), BLACK, jq.Asian(104.0, 0.8, 4), 1e-3),
    "StochasticMesh": (jq.StochasticMesh(KEY, 64), BLACK, PUT, 1e-3),
}


@pytest.mark.parametrize("name", CASES)
def test_gradient_matches_differences(name):
    method, model, product, tolerance = CASES[name]
    value_and_grad = jax.jit(jax.value_and_grad(lambda x: jq.price(x[0], product, x[1], method)))
    inputs = jax.tree.map(np.asarray, (model, MARKET))
    slopes = flat_slopes(value_and_grad(inputs)[1])
    differences = central_differences(lambda x: value_and_grad(x)[0], inputs, step=1e-3)
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes, differences, rtol=tolerance, atol=tolerance)


def test_longstaff_schwartz_has_the_gradient_of_the_recursion():
    found = jq.greeks(BLACK, PUT, MARKET, monte_carlo(20_000), only="vega")
    assert_within_errors(
        found.vega,
        found.error.vega,
        jq.greeks(BLACK, PUT, MARKET, jq.BackwardCOS(256), only="vega").vega,
    )


def test_multilevel_has_the_gradient_of_the_formula():
    vega = jax.jit(jax.grad(jq.price))
    vegas = [
        vega(BLACK, CALL, MARKET, jq.MultilevelMonteCarlo(key, 0.1)).sigma
        for key in jax.random.split(KEY, 20)
    ]
    assert_within_errors(
        np.mean(vegas), np.std(vegas, ddof=1) / 20**0.5, vega(BLACK, CALL, MARKET).sigma
    )


def test_no_method_is_left_out():
    classes = (x for x in vars(jq).values() if isinstance(x, type))
    methods = {x.__name__ for x in classes if issubclass(x, AbstractMethod)}
    assert methods == {*CASES, "MultilevelMonteCarlo"}
