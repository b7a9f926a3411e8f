import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ive

import jaxquant as jq
from benchmarks.four_two import grasselli
from jaxquant._models.stochastic_volatility.four_two import FourTwo, ThreeHalves
from jaxquant._numerics.special.hartman_watson import split_hartman_watson
from jaxquant._numerics.special.kummer import log_kummer

from ..helpers import (
    MARKET,
    assert_within_errors,
    build,
    central_differences,
    flat_slopes,
    monte_carlo,
    read_jsonl,
)

U = np.array([0.0, 0.3, 1.0, 2.0, 4.0, 8.0, 20.0]) - 0.5j
MATURITIES = [1 / 365, 1 / 52, 1.0, 30.0]
PARAMETERS = 0.04, 2.0, 0.05, 0.3, -0.7, 0.7, 0.012
compiled_cf = jax.jit(lambda model, u, t: model.cf(u, t))
compiled_kummer = jax.jit(log_kummer)
calls = jax.jit(lambda model, strikes, t, market: jq.price(model, jq.European(strikes, t), market))


def cf(model, t):
    u = U.real / np.sqrt(t) - 0.5j
    return u, compiled_cf(model, u, float(t))


@pytest.mark.parametrize(
    ("a", "b", "log_z"),
    [
        (0.3 + 0.1j, 1.5 - 0.2j, 0.0),
        (2 - 5j, 9 + 3j, 1 + 2.5j),
        (20 + 9j, 90 - 40j, 3.9 + 0.1j),
        (100 + 30j, 490 + 60j, 10.1 - 0.002j),
        (0.5 + 1j, 60 + 2j, -900 + 40j),
        (399.0, 400.0, 6.1),
        (3 + 1j, 12.0, 14.0),
        (30 - 20j, 1100 + 300j, 7.0 + 0.3j),
        (2 + 0.5j, 40_000 - 900j, 7.5 - 0.7j),
        (5 - 2j, 300.0, 25.0),
    ],
)
def test_kummer_function_matches_mpmath(a, b, log_z):
    found = complex(compiled_kummer(complex(a), complex(b), complex(log_z)))
    with mp.workdps(40):
        series = mp.hyp1f1(a, b, -mp.exp(log_z), maxterms=10**6)
        truth = mp.exp(mp.mpc(a) * log_z) * mp.gammaprod([mp.mpc(b) - a], [b]) * series
        assert abs(mp.exp(found) / truth - 1) < 1e-9


def test_kummer_function_is_nan_beyond_its_reach():
    assert np.isnan(compiled_kummer(1e10 + 0j, 3e10 + 0j, 25 + 0j))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    v0=st.floats(0.01, 0.3),
    kappa=st.floats(0.2, 6),
    sigma=st.floats(0.15, 1),
    rho=st.floats(-0.99, 0.9),
    a=st.floats(0, 1.5),
    b=st.floats(0.001, 0.08),
    room=st.floats(0.01, 20),
    t=st.sampled_from(MATURITIES),
)
def test_transform_matches_mpmath(v0, kappa, sigma, rho, a, b, room, t):
    theta = (sigma**2 * (1 + room) + 2 * max(-rho, 0) * sigma * b) / (2 * kappa)
    parameters = v0, kappa, theta, sigma, rho, a, b
    u, found = cf(FourTwo(*parameters), t)
    with mp.workdps(30):
        truth = [grasselli(parameters, x, t) for x in u]
    np.testing.assert_allclose(found, truth, rtol=0, atol=1e-11)


@pytest.mark.parametrize("sigma", [0.0, 0.3, 1.2])
def test_without_b_it_is_heston_with_or_without_feller(sigma):
    for t in MATURITIES:
        _, found = cf(FourTwo(0.16, 2.0, 0.2, 2 * sigma, -0.7, 0.5, 0.0), t)
        _, truth = cf(jq.Heston(0.04, 2.0, 0.05, sigma, -0.7), t)
        np.testing.assert_allclose(found, truth, rtol=0, atol=1e-12)


@pytest.mark.parametrize("t", MATURITIES)
def test_three_halves_matches_carr_and_sun_and_four_two_without_a(t):
    v0, kappa, theta, sigma, rho = 0.06, 22.84, 0.218, 8.56, -0.9

    def carr_sun(u):
        p = 0.5 + (kappa - 1j * u * rho * sigma) / sigma**2
        alpha = mp.sqrt(p**2 + u * (u + 1j) / sigma**2) - p
        gamma = 1 + 2 * (alpha + p)
        z = 2 * kappa * theta / (sigma**2 * v0 * mp.expm1(kappa * theta * t))
        ratio = mp.gammaprod([gamma - alpha], [gamma])
        return complex(ratio * z**alpha * mp.hyp1f1(alpha, gamma, -z))

    speed = kappa * theta
    four_two = FourTwo(1 / v0, speed, (kappa + sigma**2) / speed, sigma, -rho, 0.0, 1.0)
    for model in (ThreeHalves(v0, kappa, theta, sigma, rho), four_two):
        u, found = cf(model, t)
        np.testing.assert_allclose(found, [carr_sun(complex(x)) for x in u], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FourTwo(0.04, 1.0, 0.04, 0.5, 0.5, 1.0, 0.3), "Feller"),
        (lambda: FourTwo(0.04, 2.0, 0.04, 0.3, -0.9, 1.0, 0.2), "martingale"),
        (lambda: FourTwo(0.0, 2.0, 0.04, 0.3, -0.5, 1.0, 0.01), "v0 > 0"),
        (lambda: ThreeHalves(0.04, 0.1, 0.04, 1.0, 0.9), "martingale"),
    ],
)
def test_parameters_that_lose_the_forward_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_reference_prices():
    cases = [c for c in read_jsonl("european_thesis.jsonl") if c["model"]["type"] == "FourTwo"]
    assert cases
    for case in cases:
        strikes, market = np.resize(case["strikes"], 7), jq.Market(**case["market"])
        found = calls(build(case["model"]), strikes, case["maturity"], market)
        np.testing.assert_allclose(found, np.resize(case["calls"], 7), rtol=0, atol=1e-8 * 1000)


@pytest.mark.slow
def test_second_derivatives_of_the_transform_match_differences():
    def f(b, sigma):
        return FourTwo(*PARAMETERS[:3], sigma, *PARAMETERS[4:6], b).cf(9 - 0.5j, 0.1).real

    slope = jax.jit(lambda x: jax.jacfwd(lambda x: f(*x))(x))
    x = np.array([0.012, 0.3])
    found = flat_slopes(jax.jit(jax.jacfwd(slope))(x), (2,))
    np.testing.assert_allclose(found, central_differences(slope, x), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters",
    [
        (0.04, 1.8, 0.3, 0.4, -0.9, 0.1, 0.05),
        (0.04, 2.0, 0.04, 0.37, -0.7, 0.6, 0.02),
        (0.04, 2.0, 0.04, 0.4, 0.5, 0.7, 0.012),
        (0.16, 2.0, 0.2, 1.4, -0.7, 0.5, 0.0),
    ],
    ids=[
        "far-from-the-mean",
        "near-the-martingale-bound",
        "on-the-feller-bound",
        "heston-without-feller",
    ],
)
def test_simulation_matches_the_transform(parameters):
    model, strikes = FourTwo(*parameters), np.array([1e-2, 70, 85, 100, 110, 120, 140])
    found = jq.estimate(model, jq.European(strikes, 0.5), MARKET, monte_carlo(400_000))
    assert_within_errors(found.value, found.error, calls(model, strikes, 0.5, MARKET))


@pytest.mark.slow
def test_fits_as_well_as_heston_under_feller():
    fit = jq.calibrate(FourTwo, jq.datasets.eurostoxx50(), objective="price")
    assert fit.rmse < 1.01 * 2.8365


@pytest.mark.slow
def test_simulated_derivatives_match_the_transform():
    model, h = FourTwo(*PARAMETERS), 1e-4
    leaves, structure = jax.tree.flatten(model)

    def moved(shift):
        """Every parameter changes, each at its own rate."""
        rates = 1.0, -0.5, 0.8, 2.0, 0.7, -0.3, 1.5
        return structure.unflatten(
            [x * (1 + r * shift) for x, r in zip(leaves, rates, strict=True)]
        )

    strikes = np.linspace(80, 122, 7)

    @jax.jit
    def slope(key):
        method = jq.MonteCarlo(key, 10_000, steps_per_year=64)
        option = jq.European(strikes, 0.5)
        return jax.jacfwd(lambda shift: jq.price(moved(shift), option, MARKET, method))(0.0)

    slopes = np.array([slope(jax.random.key(i)) for i in range(25)])
    up, down = (calls(moved(shift), strikes, 0.5, MARKET) for shift in (h, -h))
    assert_within_errors(slopes.mean(0), slopes.std(0, ddof=1) / 5, (up - down) / (2 * h))


def test_integral_of_the_reciprocal_has_the_mean_that_bessel_functions_give():
    nu, w = np.meshgrid(np.geomspace(0.01, 50, 25), np.geomspace(0.01, 1000, 40))
    level, delay = jax.jit(split_hartman_watson)(nu, w)
    truth = np.log(ive(nu - 1e-4, w) / ive(nu + 1e-4, w)) / 2e-4
    np.testing.assert_allclose(level + delay * nu, truth, rtol=0.03)
