import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import jaxquant as jq
from jaxquant._methods.backward.cos.method import BackwardCOS
from jaxquant._products.early_exercise import American, Bermudan
from tests.helpers import MARKET, assert_within_errors, central_differences, monte_carlo

FIXED = BackwardCOS(terms=1024)
MODEL = jq.BlackScholes(0.2)


def quantlib_american(spot, rate, dividend, sigma, years, is_call):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (dividend, rate)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), sigma, count)),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, 100.0),
        ql.AmericanExercise(today, today + 365 * years),
    )
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(process, 3000, 1500)
        if rate < 0
        else ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    )
    return option.NPV()


def quadrature_knock_out(sign, barrier, side, dates, rebate):
    """Gauss-Legendre between the barrier and a far bound, with Black's formula for the last date."""
    dt, level = 1 / dates, np.log(barrier / 100)
    nodes, weights = np.polynomial.legendre.leggauss(500)
    x, weights = level - side * (nodes + 1), weights
    s = 0.2 * np.sqrt(dt)  # With these rates the log-price has no drift.
    alive = (level - 9, level) if side > 0 else (level, level + 9)
    paid = np.clip(alive, 0, None) if sign > 0 else np.clip(alive, None, 0)

    def mass(ends, mean):
        return norm.cdf(ends[1], mean, s) - norm.cdf(ends[0], mean, s)

    value = 100 * sign * (np.exp(x + s * s / 2) * mass(paid, x + s * s) - mass(paid, x))
    value -= rebate * mass(alive, x)
    kernel = norm.pdf(x, x[:, None], s) * weights
    for _ in range(dates - 2):
        value = kernel @ value
    return np.exp(-0.03) * (rebate + norm.pdf(x, 0, s) * weights @ value)


@pytest.mark.parametrize(
    "case",
    [
        (100.0, 0.05, 0.0, 0.2, 1, False),
        (82.0, 0.05, 0.0, 0.2, 1, False),
        (60.0, 0.05, 0.0, 0.2, 1, False),
        (110.0, 0.03, 0.07, 0.4, 3, True),
        (100.0, 0.0, 0.02, 0.2, 1, True),
        (100.0, 0.0, 0.0, 0.2, 1, False),
        (100.0, 0.05, 0.0, 0.2, 1, True),
        (90.0, -0.01, -0.04, 0.1, 2, False),
        (30.0, -0.02, -0.04, 0.2, 2, False),
        (100.0, -0.02, 0.0, 0.2, 1, True),
    ],
)
def test_americans_match_quantlib(case):
    spot, rate, dividend, sigma, years, is_call = case
    option, market = American(100.0, years, is_call), jq.Market(spot, rate, dividend)
    value, error = jq.estimate(jq.BlackScholes(sigma), option, market, FIXED)
    assert abs(value - quantlib_american(*case)) < 1e-5 * spot
    assert error < 2e-5 * spot


@pytest.mark.parametrize(("sigma", "maturity"), [(0.2, 0.0), (1e-7, 1.0), (0.0, 1.0)])
def test_an_american_with_nothing_to_wait_for_is_exercised(sigma, maturity):
    value = jq.price(jq.BlackScholes(sigma), American(110.0, maturity, False), MARKET, FIXED)
    np.testing.assert_allclose(value, 10.0, atol=1e-7)


@pytest.mark.parametrize("is_call", [True, False])
@pytest.mark.parametrize(
    ("direction", "dates"), [("up", 252), pytest.param("down", 12, marks=pytest.mark.slow)]
)
def test_knock_outs_match_quadrature(direction, dates, is_call):
    barrier, side = (120.0, 1) if direction == "up" else (85.0, -1)
    option = jq.Barrier(100.0, 1.0, barrier, direction, "out", dates, is_call, 3.0)
    truth = quadrature_knock_out(1 if is_call else -1, barrier, side, dates, 3.0)
    np.testing.assert_allclose(jq.price(MODEL, option, MARKET, FIXED), truth, atol=1e-7)


def test_a_barrier_has_the_right_limits():
    option = jq.Barrier(100.0, 1.0, 107.0, "up", "out", 252)
    value = jq.price(jq.BlackScholes(1e-7), option, MARKET, FIXED)
    np.testing.assert_allclose(value, 1.96043002, atol=1e-7)
    assert jq.price(MODEL, option, jq.Market(107.0, 0.03, 0.01), FIXED) == 0


def test_other_pairs_are_refused():
    with pytest.raises(ValueError, match="not independent"):
        jq.price(jq.Heston(0.04, 1.0, 0.04, 0.5, -0.7), American(100.0, 1.0), MARKET, FIXED)
    with pytest.raises(ValueError, match="continuously"):
        jq.price(MODEL, jq.OneTouch(120.0, 1.0, "up", None), MARKET, FIXED)
    with pytest.raises(ValueError, match="terms"):
        BackwardCOS(terms=0)


@pytest.mark.slow
def test_a_bermudan_matches_fang_and_oosterlee():
    option, market = Bermudan(110.0, 1.0, 10, False), jq.Market(100.0, 0.1)
    np.testing.assert_allclose(jq.price(MODEL, option, market, FIXED), 10.479520123, atol=1e-7)


@pytest.mark.slow
def test_bermudan_derivatives_match_differences():
    def value(x):
        option = Bermudan(x[1], 1.0, 12, True)
        return jq.price(jq.BlackScholes(x[2]), option, jq.Market(x[0], 0.02, x[3]), FIXED)

    x = np.array([100.0, 95.0, 0.25, 0.07])
    slopes = jax.jit(jax.grad(value))
    np.testing.assert_allclose(slopes(x), central_differences(value, x, 1e-3), rtol=1e-5)
    curvature = central_differences(slopes, x, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(x), curvature, rtol=1e-3)


@pytest.mark.slow
def test_touches_under_jumps_match_simulation():
    model, dates = jq.Kou(0.15, 1.0, 0.3, 20.0, 10.0), [0.0, 0.1, 0.5, 0.8]
    products = [
        jq.Barrier([90.0, 105.0], 1.0, 92.0, "down", "in", dates, [True, False], 2.0),
        jq.OneTouch(110.0, 1.0, "up", dates),
    ]
    simulated = jq.estimate(model, products, MARKET, monte_carlo())
    for value, (mean, error) in zip(
        jq.price(model, products, MARKET, FIXED), simulated, strict=True
    ):
        assert_within_errors(mean, error, value)


@pytest.mark.slow
def test_the_boundary_is_where_waiting_is_worth_the_payoff():
    times, spots, _ = jax.jit(FIXED._boundary)(MODEL, Bermudan(100.0, 1.0, 4, False), MARKET)
    rest = Bermudan(100.0, times[-1] - times[0], 3, False)
    value = jq.price(MODEL, rest, jq.Market(spots[0], 0.03, 0.01), FIXED)
    np.testing.assert_allclose(value, 100 - spots[0], atol=1e-5)


@pytest.mark.slow
def test_exercise_rights_add_value_under_jumps():
    model, strikes = jq.CGMY(1.0, 5.0, 5.0, 1.5), np.array([80.0, 100.0, 120.0])
    european = jq.price(model, jq.European(strikes, 1.0, False), MARKET)
    switched_off = jq.price(model, Bermudan(strikes, 1.0, [1.0], False), MARKET, FIXED)
    np.testing.assert_allclose(switched_off, european, atol=1e-6)
    bermudan = jq.price(model, Bermudan(strikes, 1.0, 12, False), MARKET, FIXED)
    american, error = jq.estimate(model, American(strikes, 1.0, False), MARKET, FIXED)
    assert (european < bermudan).all()
    assert (bermudan < american).all()
    assert (error < 2e-3).all()


@pytest.mark.slow
def test_a_cgmy_american_matches_fang_and_oosterlee():
    model, market = jq.CGMY(1.0, 5.0, 5.0, 0.5), jq.Market(1.0, 0.1)
    value, _ = jq.estimate(model, American(1.0, 1.0, False), market, FIXED)
    np.testing.assert_allclose(value, 0.112152, atol=2e-6)


@pytest.mark.slow
def test_heavy_tails_price_a_call_and_refuse_a_put():
    model, market, method = jq.FMLS(0.12, 1.7), jq.Market(100.0, 0.05), BackwardCOS(4096)
    european = jq.price(model, jq.European(100.0, 1.0), market)
    value = jq.price(model, Bermudan(100.0, 1.0, 12), market, method)
    np.testing.assert_allclose(value, european, atol=1e-6)
    with pytest.raises(ValueError, match="its error"):
        jq.price(model, Bermudan(100.0, 1.0, 12, False), market, method)
