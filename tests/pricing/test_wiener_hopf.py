import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxquant as jq
from jaxquant._methods.backward.wiener_hopf.method import WienerHopf
from tests.helpers import (
    MARKET,
    assert_within_errors,
    central_differences,
    flat_slopes,
    monte_carlo,
)

METHOD = WienerHopf()
STRIKES = np.array([0.0, 80.0, 100.0, 120.0, 130.0])[:, None, None]
LEVELS = {"up": [90, 100, 100.01, 101, 120, 300], "down": [110, 100, 99.99, 99, 80, 30]}
KOU = jq.Kou(0.15, 3.0, 0.3, 20.0, 10.0)
VG = jq.VarianceGamma.from_sigma_nu_theta(0.12, 0.2, -0.14)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def barriers(maturity, direction="up", knock="out"):
    levels = np.array(LEVELS[direction])[:, None]
    return jq.Barrier(STRIKES, maturity, levels, direction, knock, None, [True, False], 1.5)


def assert_matches_formula(sigma, product, market):
    model = jq.BlackScholes(sigma)
    value, error = jq.estimate(model, product, market, METHOD)
    miss = np.abs(value - jq.price(model, product, market, jq.ClosedForm()))
    assert miss.max() < 1e-6 * 100
    assert (miss <= error).all()


@pytest.mark.parametrize(
    ("direction", "knock"),
    [("up", "out"), slow("down", "in"), slow("up", "in"), slow("down", "out")],
)
@pytest.mark.parametrize(
    ("sigma", "maturity", "rate"),
    [(0.2, 1.0, 0.03), (0.2, 0.003, 0.0), (0.6, 20.0, -0.02), (0.02, 3.0, 0.07), (0.2, 0.0, 0.03)],
)
def test_black_scholes_matches_the_formula(direction, knock, sigma, maturity, rate):
    product = barriers(maturity, direction, knock)
    assert_matches_formula(sigma, product, jq.Market(100.0, rate, 0.01))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.05, 1.0), st.floats(0.01, 10.0), st.floats(-0.03, 0.1))
def test_the_error_covers_the_miss(sigma, maturity, rate):
    assert_matches_formula(sigma, barriers(maturity), jq.Market(100.0, rate, 0.01))


@pytest.mark.parametrize("sigma", [1e-2, 1e-3, 1e-6])
@pytest.mark.parametrize("drift", [0.0, 0.05, 0.18, 0.1823, 0.19, 0.5])
def test_tiny_volatility_is_right_or_refused(sigma, drift):
    arguments = jq.BlackScholes(sigma), barriers(1.0), jq.Market(100.0, drift / 2, -drift / 2)
    value, error = jq.estimate(*arguments, METHOD)
    miss = np.abs(value - jq.price(*arguments, jq.ClosedForm()))
    accepted = np.asarray(error) <= 100 * METHOD._error_limit
    assert accepted.any()
    assert (miss[accepted] <= 100 * METHOD._error_limit).all()


def kou_passage(level, t):
    """The chance of reaching a log-level by `t`, from Theorem 3.1 of Kou and Wang (2003)."""
    sigma, lam, p, up, down = (mp.mpf(x) for x in ("0.15", "3", "0.3", "20", "10"))
    drift = mp.mpf("0.02") - sigma**2 / 2 - lam * (p / (up - 1) - (1 - p) / (down + 1))

    def transform(q):
        quartic = np.convolve([sigma**2 / 2, drift, -lam - q], [-1, up - down, up * down])
        quartic[3:] += [lam * (p * up - (1 - p) * down), lam * up * down]
        roots = mp.polyroots(list(quartic[::-1]), maxsteps=200, extraprec=200, asc=True)
        a, b = sorted(x.real for x in roots)[2:]
        terms = (up - a) * b * mp.exp(-level * a) + (b - up) * a * mp.exp(-level * b)
        return terms / (up * (b - a) * q)

    return float(mp.invertlaplace(transform, t, method="stehfest", degree=48))


def test_one_touch_matches_kou_and_wang():
    levels, times = np.array([101.0, 115.0, 150.0]), np.array([0.25, 1.0, 3.0])
    value, error = jq.estimate(KOU, jq.OneTouch(levels, times, "up", None), MARKET, METHOD)
    chances = [kou_passage(np.log(b / 100), t) for b, t in zip(levels, times, strict=True)]
    assert (np.abs(value - np.exp(-0.03 * times) * chances) <= error).all()
    assert error.max() < 1e-7


@pytest.mark.slow
def test_in_plus_out_is_the_vanilla():
    model = jq.NIG(15.0, -5.0, 0.5)
    pair = jq.price(model, [barriers(1.0, "down", k) for k in ("in", "out")], MARKET, METHOD)
    vanilla = jq.price(model, jq.European(STRIKES, 1.0, [True, False]), MARKET)
    assert np.abs(sum(pair) - vanilla - 1.5 * np.exp(-0.03)).max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dates", "direction", "level"),
    [(VG, 1000, "down", 90.0), (jq.Merton(0.15, 1.0, -0.1, 0.1), None, "up", 115.0)],
)
def test_jump_models_match_simulation(model, dates, direction, level):
    def option(observations):
        strikes = np.array([85.0, 100.0, 110.0])[:, None]
        return jq.Barrier(strikes, 0.5, level, direction, "out", observations, [True, False], 1.0)

    simulated = jq.estimate(model, option(dates), MARKET, monte_carlo(50_000))
    assert_within_errors(*simulated, jq.price(model, option(None), MARKET, METHOD))


@pytest.mark.slow
def test_greeks_match_the_formula():
    model, market = jq.BlackScholes(0.2), jq.Market(np.array([80.1, 90, 100, 75]), 0.03, 0.01)
    option = jq.Barrier(np.array([[70.0], [80], [100]]), 1.0, 80.0, "down", "out", None, True, 1.0)
    ours, exact = (jq.greeks(model, option, market, m) for m in (METHOD, jq.ClosedForm()))
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("strike", [100.0, 90.0])
def test_reverse_mode_matches_differences(strike):
    def value(arguments):
        model, (strike, maturity, level), market = arguments
        option = jq.Barrier(strike, maturity, level, "down", "out", None, True, 1.0)
        return jq.price(model, option, market, METHOD)

    arguments = KOU, np.array([strike, 1.0, 90.0]), MARKET
    differences = central_differences(value, arguments)
    slopes = flat_slopes(jax.grad(value)(arguments))
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-4)


def test_unsupported_input_is_refused():
    touch = jq.OneTouch(120.0, 1.0, "up", None)
    with pytest.raises(ValueError, match="flat rate"):
        jq.price(KOU, touch, jq.Market(100.0, jq.Curve([1.0, 2.0], [0.01, 0.02])), METHOD)
    with pytest.raises(ValueError, match="continuous monitoring"):
        jq.price(KOU, jq.OneTouch(120.0, 1.0, "up", 12), MARKET, METHOD)
    with pytest.raises(ValueError, match="not a Lévy model"):
        jq.price(jq.Heston(0.04, 1.0, 0.04, 0.5, -0.5), touch, MARKET, METHOD)
    with pytest.raises(ValueError, match="only Barrier and OneTouch"):
        jq.price(KOU, jq.European(100.0, 1.0), MARKET, METHOD)


def test_the_centre_of_a_sharp_front_is_refused():
    # The price is nearly right there by symmetry, but its delta is not.
    market = jq.Market(100.0, np.log(1.2) - 1e-5 + 0.01, 0.01)
    _, error = jq.estimate(jq.BlackScholes(1e-3), barriers(1.0), market, METHOD)
    assert (error[:, LEVELS["up"].index(120)] > 100 * METHOD._error_limit).all()
