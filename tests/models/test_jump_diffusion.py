"""Merton, Kou, FMLS and TermBlackScholes against independent formulas."""

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxquant as jq
from jaxquant._models.levy.fmls import FMLS
from jaxquant._models.levy.jump_diffusion import Kou, Merton
from jaxquant._models.levy.term_black_scholes import TermBlackScholes

from ..helpers import MARKET, assert_within_errors, build, flat_slopes, monte_carlo, read_jsonl
from .catalogue.jump_diffusion import KOU, MERTON, STABLE, TERM
from .test_every_model import STRIKES, value

U = np.array([0.3, 4 - 0.5j, -25 - 1j, -0.4j])
log_cf = jax.jit(lambda model, u, t: model.log_cf(u, t))
simulated = jax.jit(
    lambda model: jq.estimate(model, jq.European(STRIKES, 1.5), MARKET, monte_carlo())
)


def black(forward, variance, t):
    d = (np.log(forward / STRIKES) + variance / 2) / np.sqrt(variance)
    calls = forward * stats.norm.cdf(d) - STRIKES * stats.norm.cdf(d - np.sqrt(variance))
    return np.exp(-0.03 * t) * calls


@pytest.mark.parametrize(
    ("sigma", "lam", "mean", "std", "t"),
    [(0.15, 0.6, -0.12, 0.15, 1.0), (0.01, 20.0, -0.2, 0.001, 2.0), (0.2, 0.0, 0.1, 0.1, 0.01)],
)
def test_merton_matches_its_series(sigma, lam, mean, std, t):
    n = np.arange(200)[:, None]
    jump = mean + std**2 / 2
    forwards = 100 * np.exp(0.02 * t + n * jump - lam * t * np.expm1(jump))
    series = (stats.poisson.pmf(n, lam * t) * black(forwards, sigma**2 * t + n * std**2, t)).sum(0)
    found = value(Merton(sigma, lam, mean, std), t)[0].value
    np.testing.assert_allclose(found, series, rtol=0, atol=1e-6)


def test_merton_variation_matches_quadrature():
    c = -3 + 20j
    jumps = mp.quad(lambda x: mp.expm1(c * x * x) * mp.npdf(x, -0.12, 0.15), np.linspace(-2, 2, 9))
    found = jax.jit(Merton.variation_exponent)(MERTON, c)
    np.testing.assert_allclose(found, c * 0.15**2 + 0.6 * complex(jumps), rtol=1e-12)


def test_kou_exponent_is_the_integral_of_its_levy_density():
    def integrand(x):
        up = 0.3 * 18 * np.exp(-18 * x) * np.expm1(1j * U * x)
        return 1.5 * (up + 0.7 * 8 * np.exp(-8 * x) * np.expm1(-1j * U * x))

    expected = integrate.quad_vec(integrand, 0, 6, epsrel=1e-12)[0] - (0.15 * U) ** 2 / 2
    np.testing.assert_allclose(jax.jit(Kou.exponent)(KOU, U), expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [Merton(0.1, 900.0, -0.001, 0.005), Kou(0.1, 1500.0, 0.4, 300.0, 250.0)]
)
def test_frequent_jumps_are_simulated_in_several_steps(model):
    found = jq.estimate(model, jq.European(STRIKES, 1.5), MARKET, monte_carlo(20_000))
    assert_within_errors(found.value, found.error, value(model, 1.5)[0].value)


@pytest.mark.parametrize("case", read_jsonl("european_fmls.jsonl"), ids=lambda case: case["id"])
def test_fmls_reference_prices(case):
    market = jq.Market(**case["market"])
    found = value(build(case["model"]), case["maturity"], market, case["strikes"])[0]
    np.testing.assert_allclose(found.value, case["calls"], rtol=0, atol=1e-8 * market.spot)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0.01, 2), st.floats(-12, 0))
def test_fmls_transform_matches_high_precision(sigma, digits):
    alpha = 1 + 10**digits
    with mp.workdps(50):
        mu = mp.mpf(sigma) ** alpha * mp.sec(mp.pi * alpha / 2)
        expected = [complex(2 * mu * (z - z**alpha)) for z in map(mp.mpc, 1j * U)]
    np.testing.assert_allclose(log_cf(FMLS(sigma, alpha), U, 2.0), expected, rtol=1e-12)


def test_fmls_at_two_is_black_scholes():
    expected = black(100 * np.exp(0.03), 2 * 0.13**2 * 1.5, 1.5)
    np.testing.assert_allclose(value(FMLS(0.13, 2.0), 1.5)[0].value, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("alpha", [1.001, 1.6, 2.0])
def test_fmls_has_no_slope_at_its_branch_point(alpha):
    np.testing.assert_allclose(jax.tree.leaves(mass_slopes(FMLS(0.2, alpha))), 0, atol=1e-14)


mass_slopes = jax.jit(jax.jacrev(lambda model: model.cf(np.array([0, -1j]), 2.0).real))


@pytest.mark.parametrize("alpha", [1 + 1e-14, 1.05, 1.95, 2.0])
def test_fmls_sampler_holds_at_both_ends(alpha):
    model = FMLS(0.13, alpha)
    found = simulated(model)
    assert_within_errors(found.value, found.error, value(model, 1.5)[0].value)


def test_term_variance_is_linear_between_times_and_flat_in_volatility_outside():
    expected = [0, 0.1 * 0.09, (0.25 * 0.09 + 0.22**2) / 2, 3 * 0.25**2, 10 * 0.25**2]
    found = jax.jit(TermBlackScholes.total_variance)(TERM, np.array([0, 0.1, 0.625, 3, 10]))
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_term_transforms_are_those_of_a_normal():
    @jax.jit
    def transforms(m):
        return m.log_cf(U, 3.0), m.log_cf_after(U, 1.0, 2.0, 1), m.log_variation_mgf(U, 3.0)

    total, forward = 3 * 0.25**2, 3 * 0.25**2 - 0.22**2
    unit = -0.5j * U - U**2 / 2
    np.testing.assert_allclose(transforms(TERM), [unit * total, unit * forward, U * total])


@pytest.mark.slow
def test_term_paths_have_the_total_variance_at_each_date():
    spot = jq.simulate(TERM, [0.1, 1.0, 2.0], MARKET, monte_carlo()).spot
    expected = np.array([0.1 * 0.09, 0.22**2, (0.22**2 + 3 * 0.25**2) / 2])
    assert_within_errors(np.log(spot).var(0), expected * np.sqrt(2 / len(spot)), expected)


@pytest.mark.parametrize(
    ("cls", "arguments", "message"),
    [
        (TermBlackScholes, ([1, 2], [0.3, 0.2]), "never falls"),
        (TermBlackScholes, ([2, 1], [0.2, 0.3]), "increasing times"),
        (TermBlackScholes, ([1, 2, 3], [0.2, 0.3]), "one volatility for each time"),
        (FMLS, (0.2, 1.0), "alpha"),
        (Kou, (0.2, 1.0, 0.3, 1.0, 5.0), "eta_up"),
    ],
)
def test_bad_parameters_are_named(cls, arguments, message):
    with pytest.raises(ValueError, match=message):
        cls(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MERTON, KOU, STABLE, TERM], ids=lambda m: type(m).__name__)
def test_simulated_gradient_matches_the_transform(model):
    @jax.jit
    def slopes(key):
        option, method = jq.European(STRIKES, 1.5), jq.MonteCarlo(key, 20_000)
        return jax.jacfwd(jq.price)(model, option, MARKET, method)

    keys = jax.random.split(jax.random.key(0), 40)
    runs = np.array([flat_slopes(slopes(key), STRIKES.shape) for key in keys])
    truth = flat_slopes(value(model, 1.5)[1][0], STRIKES.shape)
    assert_within_errors(runs.mean(0), runs.std(0, ddof=1) / np.sqrt(len(keys)), truth, 1e-6)
