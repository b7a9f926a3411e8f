"""Meixner and CGMY against high-precision formulas, and their simulators against the transform."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxquant as jq
from jaxquant._models.levy.cgmy import CGMY
from jaxquant._models.levy.cgmy_jumps import mixture
from jaxquant._models.levy.meixner import Meixner

from ..helpers import MARKET, assert_within_errors, flat_slopes, monte_carlo

U = np.array([1e-3, 0.7 - 1j, -3 - 0.5j, 40 - 0.2j, -1e4, 1e10 - 0.5j])
MEIXNERS = [Meixner(0.3977, -1.494, 0.3462), Meixner(0.1231, -0.5875, 3.3588)]
exponent = jax.jit(lambda model: model.exponent(U))
log_cf = jax.jit(lambda model: model.log_cf(U, 1.0))


def side(C, rate, Y, w):
    Y = mp.mpf(Y) + mp.mpf(10) ** -30
    return C * mp.gamma(-Y) * ((rate + mp.mpc(w)) ** Y - mp.mpf(rate) ** Y)


def cgmy(u, Y):
    return side(0.5, 12, Y, -1j * u) + side(0.5, 5, Y, 1j * u)


def with_power(Y):
    """CGMY with a volatility of about 20%."""
    return CGMY(0.04 / float(mp.gamma(2 - Y)) / (5.0 ** (Y - 2) + 12.0 ** (Y - 2)), 5.0, 12.0, Y)


@pytest.mark.parametrize("Y", [-3, -1, -1e-9, 0, 0.5, 0.75, 0.76, 1 - 1e-9, 1, 1.001, 1.25, 1.99])
def test_cgmy_exponent_and_two_derivatives_in_the_power_match_mpmath(Y):
    with mp.workdps(120):
        h = mp.mpf(10) ** -12
        down, mid, up = (np.array([cgmy(u, Y + n * h) for u in U]) for n in (-1, 0, 1))
        truths = mid, (up - down) / (2 * h), (up - 2 * mid + down) / h**2
    found = in_the_power(float(Y))
    for value, truth, rtol in zip(found, truths, (1e-11, 1e-9, 1e-6), strict=True):
        np.testing.assert_allclose(value, truth.astype(complex), rtol=rtol)


@jax.jit
def in_the_power(Y):
    def f(Y):
        return CGMY(0.5, 5.0, 12.0, Y).exponent(U)

    return f(Y), jax.jacfwd(f)(Y), jax.jacfwd(jax.jacfwd(f))(Y)


@pytest.mark.parametrize("Y", [0.0, 0.9, 1 - 1e-5, 1 - 1e-9, 1.0, 1.6])
def test_two_sided_cgmy_matches_mpmath_and_its_prices_have_no_pole(Y):
    def psi(u):
        return side(0.5, 12, Y, -1j * u) + side(0.2, 5, 1.1, 1j * u) - 0.005 * mp.mpc(u) ** 2

    model = CGMY(0.5, 5.0, 12.0, Y, sigma=0.1, C_down=0.2, Y_down=1.1)
    with mp.workdps(80):
        driftless = [complex(psi(u)) for u in U]
        corrected = [complex(psi(u) - 1j * mp.mpc(u) * psi(-1j)) for u in U]
    np.testing.assert_allclose(log_cf(model), corrected, rtol=1e-10)
    if abs(Y - 1) > 1e-6:
        np.testing.assert_allclose(exponent(model), driftless, rtol=1e-10)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-4, 0.4), st.floats(0.01, 0.99))
def test_meixner_exponent_matches_mpmath(log_alpha, position):
    alpha = 10**log_alpha
    beta = -np.pi + position * (2 * np.pi - alpha)
    with mp.workdps(50):
        ratios = [mp.cos(beta / 2) / mp.cosh((alpha * mp.mpc(u) - 1j * beta) / 2) for u in U]
        truth = [complex(3 * mp.log(ratio)) for ratio in ratios]
    np.testing.assert_allclose(exponent(Meixner(alpha, beta, 1.5)), truth, rtol=1e-10)


@pytest.mark.parametrize("model", [MEIXNERS[0], CGMY(0.5, 5.0, 12.0, 0.7, C_down=0.2, Y_down=-2.0)])
def test_levy_density_integrates_to_the_volatility(model):
    density = jax.jit(lambda x: model.levy_density(x))

    def integrand(x):
        return 4 * np.expm1(x / 2) ** 2 * float(density(x))

    total = quad(integrand, -20, 0)[0] + quad(integrand, 0, 20)[0]
    np.testing.assert_allclose(total, jax.jit(type(model).volatility)(model) ** 2, rtol=1e-7)


def test_cgmy_envelope_bounds_an_oscillating_transform_and_never_rises():
    model, u = CGMY(1e3, 20.0, 30.0, -12.0), np.linspace(0, 100, 200) - 0.5j
    real, bound = jax.jit(lambda m: (m.exponent(u).real, m.exponent_envelope(u)))(model)
    assert np.diff(real).max() > 0
    assert (real <= bound + 1e-12 * abs(bound)).all() and (np.diff(bound) <= 0).all()


@pytest.mark.parametrize("model", [MEIXNERS[0], CGMY(0.5, 5.0, 12.0, 0.7, sigma=0.1, C_down=0.2)])
def test_vega_shift_raises_the_volatility(model):
    rise = jax.jit(lambda m: m.shift_volatility(0.01).volatility() - m.volatility())(model)
    np.testing.assert_allclose(rise, 0.01, rtol=1e-10)


def test_infinite_forward_is_refused():
    with pytest.raises(ValueError, match="finite forward"):
        Meixner(2.0, 1.5, 1.0)


@jax.jit
def simulation_bias(model):
    """The worst error of the simulated law in a call, by Lewis's formula, at a day, a week and a
    year. The unit, 0.6 vol sqrt(t)/1000, is about the at-the-money error of a million paths."""
    if isinstance(model, Meixner):
        parts = [model._mixture()]
    else:
        groups = [model._sides] if model._equal_sides else [[s] for s in model._sides]
        parts = [mixture(group) for group in groups]
    u = np.geomspace(1e-3, 4e5, 6000)
    c, t = 0.5 + 1j * u, np.array([[1 / 252], [1 / 52], [1.0]])
    simulated = sum(jax.vmap(p.cumulant)(c) - c * p.cumulant(1.0) for p in parts)
    gap = jnp.exp(t * simulated) - jnp.exp(model.log_cf(u - 0.5j, t))
    gap *= u * np.log(u[1] / u[0]) / (np.pi * (u**2 + 0.25))
    scale = model.volatility() * np.sqrt(t)
    k = scale * np.linspace(-2, 2, 41)
    miss = (jnp.exp(k[..., None] * (0.5 - 1j * u)) * gap[:, None]).sum(-1).real
    return (abs(miss) / (0.6e-3 * scale)).max(-1)


@pytest.mark.parametrize("model", MEIXNERS + [with_power(Y) for Y in (0.05, 0.7, 1.0, 1.5, 1.99)])
def test_simulated_law_is_within_a_fraction_of_the_error_of_a_million_paths(model):
    np.testing.assert_array_less(simulation_bias(model), [0.25, 0.1, 0.05])


OPTIONS = jq.European([0.0, 85.0, 100.0, 115.0], 0.5)
CORNERS = [with_power(Y) for Y in (-2.0, -0.3, -0.01, 0.0, 1.0, 1.99)] + [
    CGMY(0.002, 5.0, 12.0, Y, sigma=0.1, C_down=0.5, Y_down=down)
    for Y, down in ((1.0, -0.5), (1.9, 0.4))
]


@pytest.mark.slow
@pytest.mark.parametrize("model", CORNERS)
def test_cgmy_simulation_matches_the_transform_for_every_power(model):
    found = jq.estimate(model, OPTIONS, MARKET, monte_carlo(1_000_000))
    assert_within_errors(found.value, found.error, jq.price(model, OPTIONS, MARKET))


@jax.jit
def simulated_slopes(model, key):
    return jax.jacfwd(jq.price)(model, OPTIONS, MARKET, jq.MonteCarlo(key, 20_000))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MEIXNERS[0],
        with_power(-0.5),
        with_power(-0.001),
        with_power(0.0),
        with_power(1.0),
        jq.TimeChanged(MEIXNERS[0], jq.CIRClock(1.2, 0.55, 1.0)),
    ],
)
def test_simulated_derivatives_match_the_transform(model):
    runs = [flat_slopes(simulated_slopes(model, jax.random.key(i)), (4,)) for i in range(24)]
    truth = flat_slopes(jax.jacfwd(jq.price)(model, OPTIONS, MARKET), (4,))
    assert_within_errors(np.mean(runs, 0), np.std(runs, 0, ddof=1) / np.sqrt(24), truth)


@pytest.mark.slow
def test_continuous_monitoring_of_cgmy_tends_to_that_of_variance_gamma():
    option, method = jq.Lookback(0.5, None, is_call=False), monte_carlo(4000, steps_per_year=200)
    found = jq.estimate(CGMY(5.0, 12.0, 20.0, 1e-3), option, MARKET, method)
    limit = jq.estimate(jq.VarianceGamma(5.0, 12.0, 20.0), option, MARKET, method)
    assert_within_errors(found.value, found.error, limit.value, limit.error)
