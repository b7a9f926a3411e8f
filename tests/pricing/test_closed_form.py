import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxquant as jq
from jaxquant._core.parameters import parameter
from jaxquant._core.types import Real
from jaxquant._methods.closed_form.method import ClosedForm
from jaxquant._products.terms import Legs, Terms

from ..helpers import MARKET, assert_within_errors, monte_carlo, read_csv

MODEL = jq.BlackScholes(0.25)
CURVES = jq.Market(
    100.0, jq.Curve([0.3, 0.7, 2], [0.01, 0.05, 0.03]), jq.Curve([0.5, 1], [0.02, 0])
)
STRIKES = np.array([70.0, 85, 100, 120, 130])[:, None]
CALLS = np.array([True, False])
LEVELS = {"up": 120.0, "down": 85.0}
TODAY = ql.Date(1, 1, 2021)
EXPIRY = ql.EuropeanExercise(TODAY + 365)
CASES = [(0.25, 0.03, 0.01), (0.05, -0.01, 0.08), (0.05, 0.15, 0.0), (1.2, 0.04, 0.03)]
close = np.testing.assert_allclose


def quantlib(option, engine, sigma, r, q):
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, days)) for x in (q, r))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, days))
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    option.setPricingEngine(engine(ql.BlackScholesMertonProcess(spot, *curves, vol)))
    return option.NPV()


def strip(make, engine, case):
    def one(k, kind):
        return quantlib(make(ql.PlainVanillaPayoff(kind, k)), engine, *case)

    return [[one(k, kind) for kind in (ql.Option.Call, ql.Option.Put)] for k in STRIKES[:, 0]]


def priced(product, sigma, r, q):
    return jq.price(jq.BlackScholes(sigma), product, jq.Market(100.0, r, q))


@pytest.mark.parametrize(("direction", "knock"), list(itertools.product(LEVELS, ["in", "out"])))
def test_barriers_match_quantlib(direction, knock):
    H, kind = LEVELS[direction], direction.title()

    def make(knock, rebate):
        return lambda p: ql.BarrierOption(getattr(ql.Barrier, kind + knock), H, rebate, p, EXPIRY)

    for case in (CASES[0], CASES[3], (0.1, -0.01, 0.05)):
        plain, bare_in, paid_in = (
            np.array(strip(make(*terms), ql.AnalyticBarrierEngine, case))
            for terms in [(knock.title(), 0.0), ("In", 0.0), ("In", 1.0)]
        )
        # QuantLib pays only a knock-in's rebate at maturity.
        untouched = paid_in - bare_in
        touched = np.exp(-case[1]) - untouched
        option = jq.Barrier(STRIKES, 1.0, H, direction, knock, None, CALLS, rebate=3.0)
        close(
            priced(option, *case), plain + 3 * (untouched if knock == "in" else touched), 0, 1e-10
        )
        close(priced(jq.OneTouch(H, 1.0, direction, None), *case), touched[0, 0], 0, 1e-11)


@pytest.mark.parametrize("case", CASES)
def test_lookbacks_and_asians_match_quantlib(case):
    fixed = strip(
        lambda p: ql.ContinuousFixedLookbackOption(100.0, p, EXPIRY),
        ql.AnalyticContinuousFixedLookbackEngine,
        case,
    )
    close(priced(jq.Lookback(1.0, None, CALLS, STRIKES), *case), fixed, 0, 1e-9)
    floating = strip(
        lambda p: ql.ContinuousFloatingLookbackOption(
            100.0, ql.FloatingTypePayoff(p.optionType()), EXPIRY
        ),
        ql.AnalyticContinuousFloatingLookbackEngine,
        case,
    )
    close(priced(jq.Lookback(1.0, None, CALLS), *case), floating[0], 0, 1e-9)
    continuous = strip(
        lambda p: ql.ContinuousAveragingAsianOption(ql.Average.Geometric, p, EXPIRY),
        ql.AnalyticContinuousGeometricAveragePriceAsianEngine,
        case,
    )
    close(priced(jq.Asian(STRIKES, 1.0, None, CALLS, "geometric"), *case), continuous, 0, 1e-10)
    days = [0, 30, 100, 300]
    discrete = strip(
        lambda p: ql.DiscreteAveragingAsianOption(
            ql.Average.Geometric, 1.0, 0, [TODAY + d for d in days], p, EXPIRY
        ),
        ql.AnalyticDiscreteGeometricAveragePriceAsianEngine,
        case,
    )
    option = jq.Asian(STRIKES, 1.0, np.array(days) / 365, CALLS, "geometric")
    close(priced(option, *case), discrete, 0, 1e-10)


@given(st.floats(0, 3), st.floats(-0.1, 0.3), st.floats(0, 30), st.floats(20, 500))
def test_in_and_out_make_the_vanilla(sigma, rate, maturity, level):
    vanilla = priced(jq.European(STRIKES, maturity, CALLS), sigma, rate, 0.02)
    parts = [
        priced(jq.Barrier(STRIKES, maturity, level, "up", knock, None, CALLS), sigma, rate, 0.02)
        for knock in ("in", "out")
    ]
    assert np.min(parts) >= -1e-12
    close(sum(parts), vanilla, 1e-12, 1e-12)


@pytest.mark.parametrize(("dates", "column"), [(None, "continuous"), (250, "corrected")])
def test_schoutens_and_symens_formula_columns(dates, column):
    rows = [row for row in read_csv("ss2003_exotics.csv") if row["model"] == "BS"]
    assert len(rows) == 15
    market = jq.Market(1124.47, 0.019, 0.012)
    for row in rows:
        name, option = row["product"], jq.Lookback(1.0, dates)
        if name != "LC":
            kind = {"U": "up", "D": "down"}[name[0]], {"I": "in", "O": "out"}[name[1]]
            option = jq.Barrier(
                1124.47, 1.0, 1124.47 * float(row["barrier_over_spot"]), *kind, dates
            )
        value, error = jq.estimate(
            jq.BlackScholes(float(row["sigma"])), option, market, ClosedForm()
        )
        # The table rounds the overshoot constant to 0.5826, and prices to four decimals.
        close(value, float(row[f"formula_{column}"]), 0, 1e-4)
        if dates:
            assert abs(value - float(row["recomputed"])) < error + 4 * float(row["stderr"])


@pytest.mark.parametrize("dates", [None, 250])
def test_crossed_barrier_and_tiny_volatility(dates):
    market = jq.Market(0.4, 0.03)
    out, knocked_in = (
        jq.price(MODEL, jq.Barrier(1.9, 1.0, 0.5, "down", knock, dates), market, ClosedForm())
        for knock in ("out", "in")
    )
    assert out == 0
    close(knocked_in, jq.price(MODEL, jq.European(1.9, 1.0), market), 1e-12)
    for sigma, (level, truth) in itertools.product(
        [1e-7, 1e-150, 0], [(107, 1.96043002), (100, 0)]
    ):
        option = jq.Barrier(100.0, 1.0, level, "up", "out", dates)
        close(jq.price(jq.BlackScholes(sigma), option, MARKET, ClosedForm()), truth, 0, 1e-8)


def walk_knock_out(payoff, h, drift, sigma, n):
    """E[payoff(Y); every step below h] for a Gaussian walk over a year, by Gauss-Legendre."""
    step, low = sigma / np.sqrt(n), min(drift, 0) - sigma * (8 + sigma)
    edges = np.linspace(low, h, int((h - low) / step / 2) + 2)
    edges = np.unique(np.append(edges, np.clip(payoff.kink, low, h)))
    x, w = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    y, w = (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()
    mass = norm.pdf(y, drift / n, step)
    kernel = np.exp(-0.5 * ((y[:, None] - y - drift / n) / step) ** 2) * w * norm.pdf(0, 0, step)
    for _ in range(n - 1):
        mass = kernel @ mass
    return (mass * w) @ payoff(y)


@pytest.mark.parametrize("n", [12, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3, 100))])
@pytest.mark.parametrize("side", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_the_error_of_a_corrected_barrier_covers_quadrature(side, n):
    grid = np.array(list(itertools.product([0.01, 0.2, 0.6, 1.5, 3], [-1, 0, 0.5], [1, -1])))
    for sigma, r, q in CASES:
        h, k, sign = sigma * grid[:, 0], sigma * grid[:, 1], grid[:, 2]
        K, H = 100 * np.exp(side * k), 100 * np.exp(side * h)
        option = jq.Barrier(K, 1.0, H, "up" if side > 0 else "down", "out", n, sign)
        model, market = jq.BlackScholes(sigma), jq.Market(100.0, r, q)
        value, error = jq.estimate(model, option, market, ClosedForm())
        truth = []
        for i in range(len(grid)):

            def payoff(y, strike=K[i], sign=sign[i]):
                return np.maximum(sign * (100 * np.exp(side * y) - strike), 0)

            payoff.kink = k[i]
            truth.append(walk_knock_out(payoff, h[i], side * (r - q - sigma**2 / 2), sigma, n))
        ratio = np.abs(value - np.exp(-r) * np.array(truth)) / (error + 1e-8)
        assert ratio.max() < 1, (sigma, grid[ratio.argmax()])


@pytest.mark.parametrize("n", [1, 12, 250])
def test_the_error_of_a_corrected_lookback_covers_spitzers_identity(n):
    for sigma, r, q in CASES:
        option, t = jq.Lookback(1.0, n, CALLS), np.arange(1, n + 1) / n
        found = jq.estimate(jq.BlackScholes(sigma), option, jq.Market(100.0, r, q), ClosedForm())
        d = (r - q - sigma**2 / 2) * np.sqrt(t) / sigma
        for side, value, error in zip([-1, 1], *found, strict=True):
            a = norm.cdf(-side * d) + np.exp((r - q) * t) * norm.cdf(side * (d + sigma * t**0.5))
            extreme = [1.0]
            for j in range(1, n + 1):
                extreme.append(a[:j] @ extreme[::-1] / j)
            assert abs(value - side * 100 * (extreme[-1] * np.exp(-r) - np.exp(-q))) < error


@pytest.mark.slow
def test_formulas_agree_with_simulation():
    asian = jq.Asian(100.0, 1.0, [0.0, 0.2, 0.5, 0.9], CALLS, "geometric")
    simulated = jq.estimate(MODEL, asian, CURVES, monte_carlo(50_000))
    assert_within_errors(*simulated, jq.price(MODEL, asian, CURVES))
    products = [jq.Lookback(1.0, 50, CALLS, STRIKES), jq.OneTouch(120.0, 1.0, "up", 50)]
    formulas = jq.estimate(MODEL, products, MARKET, ClosedForm())
    paths = jq.estimate(MODEL, products, MARKET, monte_carlo(50_000))
    for formula, path in zip(formulas, paths, strict=True):
        assert (np.abs(formula.value - path.value) < formula.error + 4 * path.error).all()


def value_at(make, x):
    sigma, spot, rate, strike, maturity, elapsed = x
    terms = jq.BlackScholes(sigma), make(strike, maturity), jq.Market(spot, rate, 0.02)
    return ClosedForm()._shaped(*terms, elapsed).value


@pytest.mark.parametrize(
    "make",
    [
        lambda K, T: jq.Barrier(K, T, 120.0, "up", "out", None, CALLS, 2.0),
        lambda K, T: jq.Lookback(T, None, CALLS, K),
        lambda K, T: jq.Asian(K, T, None, CALLS, "geometric"),
        pytest.param(
            lambda K, T: jq.Barrier(K, T, 85.0, "down", "in", 50, CALLS), marks=pytest.mark.slow
        ),
        pytest.param(lambda K, T: jq.Lookback(T, 50, CALLS), marks=pytest.mark.slow),
    ],
)
def test_gradients_in_the_corners_match_differences(make):
    value = jax.jit(lambda x: value_at(make, x) @ jnp.array([1.0, 0.7]))
    gradient = jax.jit(jax.grad(value))
    usual = np.array([0.25, 100, 0.05, 95, 1, 0])
    corners = [
        (0, 0.25),
        (0, 1e-7),
        (0, 0),
        (1, 130),
        (1, 80),
        (2, 0.02),
        (3, 0),
        (3, 120),
        (3, 85),
    ]
    for index, setting in [*corners, (4, 0)]:
        x = usual.copy()
        x[index] = setting
        found = gradient(x)
        assert np.isfinite(found).all(), x
        # At maturity 0 a lookback grows as the root of time.
        for i in range(6 if x[4] else 4):
            h = 1e-6 * np.eye(6)[i]
            slope = (4 * value(x + h) - value(x + 2 * h) - 3 * value(x)) / 2e-6
            close(found[i], slope, 1e-5, 1e-5, err_msg=f"entry {i} at {x}")


def test_lookback_at_equal_rates_is_the_limit_of_its_neighbours():
    option, h = jq.Lookback(1.0, None, CALLS, STRIKES), 1e-7
    below, at, above = (priced(option, 0.25, 0.03 + shift, 0.03) for shift in (-h, 0, h))
    close(at, (below + above) / 2, 0, 1e-10)
    s = 0.25
    limit = 2 * norm.cdf(s / 2) - 1 + s * (norm.pdf(s / 2) + s / 2 * norm.cdf(s / 2))
    close(at[2, 0], 100 * np.exp(-0.03) * limit, 1e-13)


@pytest.mark.slow
def test_continuous_asian_and_its_theta_are_the_limit_of_many_dates():
    many, limit = (
        jq.greeks(MODEL, jq.Asian(100.0, 1.0, n, CALLS, "geometric"), CURVES)
        for n in (20_000, None)
    )
    close([many.price, many.theta, many.gamma], [limit.price, limit.theta, limit.gamma], 2e-4)


class Gap(jq.AbstractPathProduct):
    """Pays S - 90 above the strike."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)

    def _terms(self):
        strike = self.strike[..., None]
        return Terms(self.maturity, Legs(0.0, 1.0, strike, -1.0, strike - 90))

    def payoff(self, state, final):
        return jnp.where(final.spot > self.strike, final.spot - 90, 0.0)


def test_any_terminal_payoff():
    forward, strikes = 100 * np.exp(0.02), STRIKES[:, 0]
    d = np.log(forward / strikes) / 0.25 + 0.125
    truth = np.exp(-0.03) * (forward * norm.cdf(d) - 90 * norm.cdf(d - 0.25))
    close(jq.price(MODEL, Gap(strikes, 1.0), MARKET, ClosedForm()), truth, 0, 1e-12)
    close(jq.price(MODEL, Gap(strikes, 0.0), MARKET, ClosedForm()), [10, 10, 0, 0, 0], 0, 1e-12)


def test_refusals_name_the_cause():
    with pytest.raises(ValueError, match=r"MonteCarlo.*ClosedForm\(\)"):
        jq.price(MODEL, jq.Lookback(1.0, 50), MARKET)
    with pytest.raises(ValueError, match="flat rates"):
        jq.price(MODEL, jq.Lookback(1.0, None), CURVES)
    with pytest.raises(ValueError, match="not a list of dates"):
        jq.price(MODEL, jq.Lookback(1.0, [0.5, 1.0]), MARKET, ClosedForm())
    with pytest.raises(ValueError, match="geometric"):
        jq.price(MODEL, jq.Asian(100.0, 1.0, 12), MARKET, ClosedForm())
