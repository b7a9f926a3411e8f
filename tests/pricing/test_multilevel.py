"""Multilevel Monte Carlo."""

import jax
import numpy as np
import pytest
from jax import lax

import jaxquant as jq
from jaxquant._methods.montecarlo.multilevel import MultilevelMonteCarlo

from ..helpers import MARKET, assert_within_errors

KEY = jax.random.key(0)
BLACK = jq.BlackScholes(0.2)
HESTON = jq.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
CALL = jq.European(100.0, 1.0)


def over_keys(f, count):
    return jax.tree.map(np.asarray, lax.map(f, jax.random.split(KEY, count)))


def test_exact_steps_reach_the_tolerance_and_no_further():
    result = jq.estimate(BLACK, CALL, MARKET, MultilevelMonteCarlo(KEY, 0.02))
    assert 0.018 < result.error <= 0.02
    assert_within_errors(*result, jq.price(BLACK, CALL, MARKET))


def test_levels_remove_the_bias_of_euler_steps():
    result = jq.estimate(HESTON, CALL, MARKET, MultilevelMonteCarlo(KEY, 0.05, scheme="euler"))
    assert result.error <= 0.05
    assert_within_errors(*result, jq.price(HESTON, CALL, MARKET))


def test_a_tolerance_out_of_reach_is_refused_at_once():
    method = MultilevelMonteCarlo(KEY, 1e-9)
    with pytest.raises(ValueError, match="needs more than max_steps"):
        jq.price(BLACK, CALL, MARKET, method)
    result = jq.estimate(BLACK, CALL, MARKET, method)
    assert_within_errors(*result, jq.price(BLACK, CALL, MARKET))


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0.0}, {"tolerance": [0.1, 0.2]}, {"max_steps": -1}, {"scheme": "rk4"}],
    ids=str,
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        MultilevelMonteCarlo(KEY, **{"tolerance": 0.1, **options})


def test_greeks_are_refused():
    with pytest.raises(ValueError, match="use MonteCarlo"):
        jq.greeks(BLACK, CALL, MARKET, MultilevelMonteCarlo(KEY, 0.1))


@pytest.mark.slow
def test_second_derivatives_are_refused():
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(jq.price)(BLACK, CALL, MARKET, MultilevelMonteCarlo(KEY, 0.1))


@pytest.mark.slow
def test_bad_traced_inputs_are_nan_in_their_element():
    def run(sigma, tolerance):
        return jq.price(jq.BlackScholes(sigma), CALL, MARKET, MultilevelMonteCarlo(KEY, tolerance))

    found = jax.vmap(run)(np.array([0.2, np.nan, 0.2]), np.array([0.1, 0.1, -0.1]))
    np.testing.assert_array_equal(np.isnan(found), [False, True, True])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "qe"])
def test_intervals_cover_the_transform_price(scheme):
    def run(key):
        return jq.estimate(HESTON, CALL, MARKET, MultilevelMonteCarlo(key, 0.12, scheme=scheme))

    value, error = over_keys(run, 100)
    miss = value - float(jq.price(HESTON, CALL, MARKET))
    assert error.max() <= 0.12
    assert np.mean(np.abs(miss) < 1.96 * error) >= 0.9
    assert 0.06 < np.sqrt(np.mean(miss**2)) < 0.14


@pytest.mark.slow
def test_jumps_match_the_transform():
    model = jq.Bates(0.04, 1.5, 0.05, 0.6, -0.7, 0.8, -0.1, 0.15)
    calls = jq.European(np.array([90.0, 110.0]), np.array([[0.5], [1.0]]))
    result = jq.estimate(model, calls, MARKET, MultilevelMonteCarlo(KEY, 0.05))
    assert_within_errors(*result, jq.price(model, calls, MARKET))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "tolerance"),
    [
        (jq.Bates(0.04, 1.5, 0.05, 0.3, -0.7, 0.8, -0.1, 0.15), jq.Digital(105.0, 1.0), 0.01),
        (BLACK, jq.European(100.0, np.array([1.0, 1.0, 2.0])), 0.2),
    ],
    ids=["digital", "maturities"],
)
def test_derivatives_match_the_transform(model, option, tolerance):
    def slopes(method):
        found = jax.grad(lambda *a: jq.price(*a, method).sum(), (0, 1, 2))(model, option, MARKET)
        return jax.numpy.hstack([*jax.tree.leaves(found[0]), found[1].maturity, found[2].spot])

    found = over_keys(lambda key: slopes(MultilevelMonteCarlo(key, tolerance)), 30)
    assert_within_errors(found.mean(0), found.std(0, ddof=1) / np.sqrt(30), slopes(None))
