import math

import jax
import numpy as np
import pytest
from numpy.polynomial.hermite_e import herme2poly
from scipy.linalg import expm

import jaxquant as jq
from jaxquant._methods.fourier.hermite import Hermite, _moments, _weight
from jaxquant._models.stochastic_volatility.jacobi import Jacobi

from ..helpers import (
    MARKET,
    assert_within_errors,
    build,
    central_differences,
    monte_carlo,
    read_jsonl,
)

CASES = [case for case in read_jsonl("european_thesis.jsonl") if case["model"]["type"] == "Jacobi"]
U = np.array([0.0, 0.5, 2.0, 7.0, 20.0, 60.0, 200.0, 1e5]) - 0.5j
transform = jax.jit(lambda model, t: (model.cf(U, t), model.log_cf_envelope(U, t)))


def inputs(case):
    option = jq.European(case["strikes"], case["maturity"])
    return build(case["model"]), option, jq.Market(**case["market"])


def test_reference_prices():
    for case in CASES:
        np.testing.assert_allclose(jq.price(*inputs(case)), case["calls"], rtol=0, atol=1e-9)


def test_variance_held_at_its_ceiling_is_black_scholes():
    found, _ = transform(Jacobi(0.09, 1.0, 0.09, 0.5, -0.5, 0.01, 0.09), 0.7)
    np.testing.assert_allclose(found, jq.BlackScholes(0.3).cf(U, 0.7), atol=1e-9)


def test_wide_bounds_approach_heston():
    heston = 0.04, 1.5, 0.05, 0.3, -0.6
    exact = jq.Heston(*heston).cf(U, 0.5)
    near, far = (np.abs(transform(Jacobi(*heston, 0.0, v), 0.5)[0] - exact).max() for v in (2, 20))
    assert far < 3e-4 and far == pytest.approx(near / 10, rel=0.1)


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.7])
@pytest.mark.parametrize("t", [0.02, 5.0])
def test_envelope_bounds_the_transform_and_falls(rho, t):
    phi, envelope = transform(Jacobi(0.04, 0.5, 0.04, 1.0, rho, 1e-4, 0.08), t)
    assert (np.abs(phi) <= np.exp(envelope) + 1e-11).all()
    assert (np.diff(envelope) <= 0).all()


def test_unresolved_frequencies_are_nan():
    phi, _ = transform(Jacobi(0.04, 0.5, 0.04, 1.0, -0.9, 1e-4, 1.0, nodes=8), 0.1)
    assert np.isnan(phi[5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Jacobi(0.2, 1.0, 0.04, 0.5, 0.0, 0.01, 0.1), "v_min <= v0 <= v_max"),
        (lambda: Jacobi(0.04, 1.0, 0.04, 0.5, 0.0, 0.01, 0.1, nodes=2), "nodes"),
        (lambda: Hermite(order=-1), "order"),
        (lambda: jq.price(jq.BlackScholes(0.2), jq.European(1, 1), MARKET, Hermite()), "Jacobi"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_hermite_series_converges_and_reports_its_error():
    for case in CASES:
        low, high = (jq.estimate(*inputs(case), Hermite(order)) for order in (10, 50))
        for found in low, high:
            np.testing.assert_allclose(
                found.error, abs(found.value - np.array(case["calls"])), atol=2e-9
            )
        assert high.error.max() < low.error.max() / 3


@pytest.mark.slow
def test_hermite_moments_match_the_generator_on_polynomials():
    model, t, order = Jacobi(0.05, 0.5, 0.04, 1.0, -0.5, 0.01, 0.09), 0.5, 8
    mean, scale = map(float, _weight(model, t))
    eye = np.eye(order + 1)
    d, times = np.diag(np.arange(1.0, order + 1), 1), np.eye(order + 1, k=-1)
    # On coefficients of v^m y^n, where y = (x - mean)/scale. The total degree never rises.
    dv, v, dx = np.kron(d, eye), np.kron(times, eye), np.kron(eye, d) / scale
    unit = np.kron(eye, eye)
    Q = (v - 0.01 * unit) @ (0.09 * unit - v) / 0.2**2
    generator = (0.02 * unit - 0.5 * v) @ dv + Q @ dv @ (dv - dx) / 2 + v @ (dx @ dx - dx) / 2
    start = np.kron(0.05 ** np.arange(order + 1), (-mean / scale) ** np.arange(order + 1))
    powers = (start @ expm(t * generator))[: order + 1]
    exact = [herme2poly(eye[n]) @ powers[: n + 1] / math.sqrt(math.factorial(n)) for n in range(9)]
    found = jax.jit(_moments, static_argnums=2)(model, t, order)
    np.testing.assert_allclose(found, exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.0, 1.0])
def test_paths_stay_within_the_bounds_and_match_the_transform(sigma):
    model = Jacobi(0.04, 0.5, 0.04, sigma, -0.5, 1e-4, 0.08)
    variance = jq.simulate(model, [0.5, 1.0], MARKET, monte_carlo(2000)).variance
    assert variance.min() >= 1e-4 and variance.max() <= 0.08
    option = jq.European([80.0, 100.0, 120.0], 1.0)
    found = jq.estimate(model, option, MARKET, monte_carlo())
    assert_within_errors(found.value, found.error, jq.price(model, option, MARKET))


@pytest.mark.slow
def test_slopes_of_the_transform_match_central_differences():
    inputs = Jacobi(0.04, 1.5, 0.05, 0.4, -0.6, 0.005, 0.2), 0.5
    slopes, _ = jax.jit(jax.jacfwd(lambda x: transform(*x)))(inputs)
    differences = central_differences(lambda x: transform(x[0], float(x[1]))[0], inputs, 1e-3)
    np.testing.assert_allclose(jax.tree.leaves(slopes), differences, rtol=1e-6, atol=1e-6)
