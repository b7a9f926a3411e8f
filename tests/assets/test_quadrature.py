"""Payoffs of several final prices under Black-Scholes, without simulation."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxquant as jq
from jaxquant._core.compiling import standard_promotion
from jaxquant._numerics.special.multinormal import multinormal_cdf

from ..helpers import assert_within_errors, build, central_differences, monte_carlo, read_jsonl

slow = pytest.mark.slow
MARKETS = [jq.Market(100.0, 0.05, 0.02), jq.Market(96.0, 0.05, 0.01), jq.Market(80.0, 0.05)]
CORRELATION = [[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]]
THREE = jq.MultiAsset([jq.BlackScholes(x) for x in (0.2, 0.35, 0.25)], CORRELATION)
CASES = read_jsonl("contracts_several_assets.jsonl")
sigmas, correlations = st.floats(0.05, 0.8), st.floats(-0.99, 0.99)


def pair(first, second, correlation):
    return jq.MultiAsset([jq.BlackScholes(first), jq.BlackScholes(second)], correlation)


def call_of(case):
    return [build(case[x]) for x in ("model", "product", "market")]


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, id=x["id"], marks=[slow] * (len(x["market"]) > 2)) for x in CASES],
)
def test_reference_prices(case):
    value, error = jq.estimate(*call_of(case))
    assert abs(value - case["value"]) <= error + case["tolerance"] and error < 1e-6 * 100


@slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_prices_by_simulation(case):
    assert_within_errors(*jq.estimate(*call_of(case), monte_carlo(200_000)), case["value"])


@given(sigmas, sigmas, correlations, st.floats(0.002, 10))
def test_an_exchange_is_margrabes_and_so_is_the_best_of_two(first, second, rho, t):
    model, forwards = (
        pair(first, second, rho),
        np.array([100, 96]) * np.exp(-np.array([0.02, 0.01]) * t),
    )
    deviation = np.sqrt((first**2 + second**2 - 2 * rho * first * second) * t)
    d = np.log(forwards[0] / forwards[1]) / deviation + np.array([0.5, -0.5]) * deviation
    exact = forwards * [1, -1] @ stats.norm.cdf(d)
    spread = jq.estimate(model, jq.Basket(jq.European(0.0, t), [1, -1]), MARKETS[:2])
    best = jq.estimate(model, jq.BestOf(jq.European(0.0, t)), MARKETS[:2])
    assert abs(spread.value - exact) <= spread.error + 1e-9 < 1e-4
    assert abs(best.value - forwards[1] - exact) <= best.error + 1e-9 < 1e-4


@pytest.mark.parametrize("size", [2, 3, pytest.param(4, marks=slow), pytest.param(5, marks=slow)])
def test_the_multinormal_matches_an_integral_over_its_one_factor(size):
    random = np.random.default_rng(size)
    cdf = standard_promotion()(jax.jit(multinormal_cdf, static_argnums=2))
    for _ in range(10):
        loadings, bounds = random.uniform(-0.995, 0.995, size), random.normal(size=size)
        matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)

        def given_factor(z, a=loadings, b=bounds):
            return stats.norm.pdf(z) * stats.norm.cdf((b - a * z) / np.sqrt(1 - a * a)).prod()

        exact = integrate.quad(given_factor, -9, 9, epsabs=1e-12, limit=200)[0]
        assert cdf(bounds, matrix, 36) == pytest.approx(exact, abs=1e-9)


def test_like_assets_that_move_as_one_are_one_asset():
    markets, option = [MARKETS[0]] * 2, jq.European(105.0, 1.0)
    exact = jq.price(jq.BlackScholes(0.3), option, MARKETS[0])
    for product in jq.Basket(option, [0.25, 0.75]), jq.WorstOf(option), jq.BestOf(option):
        np.testing.assert_allclose(
            jq.price(pair(0.3, 0.3, 1.0), product, markets), exact, atol=2e-5
        )


def test_no_time_or_no_volatility_leaves_the_payoff():
    today, later = (jq.WorstOf(jq.European(90.0, t)) for t in (0.0, 1.0))
    assert jq.price(pair(0.2, 0.3, 0.5), today, MARKETS[:2]) == 6
    exact = 96 * np.exp(-0.01) - 90 * np.exp(-0.05)
    np.testing.assert_allclose(jq.price(pair(0.0, 0.0, 0.5), later, MARKETS[:2]), exact)
    spread = jq.Basket(jq.European(1.0, 1.0), [1, -1])
    exact = 100 * np.exp(-0.02) - 96 * np.exp(-0.01) - np.exp(-0.05)
    np.testing.assert_allclose(jq.price(pair(0.0, 0.0, 0.5), spread, MARKETS[:2]), exact)


@slow
def test_other_payoffs_and_batches_agree_with_simulation():
    book = [
        jq.Basket(jq.Digital([0.0, 20.0], 1.0), [1, 0.5, -1.5]),
        jq.Basket(jq.AssetOrNothing(90.0, [0.1, 2.0], False), [[0.3, 0.3, 0.4], [0, 1, 0]]),
        jq.WorstOf(jq.PiecewiseLinear([0.7, 0.9, 1.1], [0, 1, 0], 1.0), [100, 96, 80]),
        jq.BestOf(jq.Digital(1.1, 0.5, False), [100, 96, 80]),
    ]
    simulated = jq.estimate(THREE, book, MARKETS, monte_carlo(400_000))
    for found, exact in zip(simulated, jq.price(THREE, book, MARKETS), strict=True):
        assert_within_errors(*found, exact)


@slow
@pytest.mark.parametrize(
    "wrap", [lambda x: jq.Basket(x, [1, 0.5, -0.7]), jq.WorstOf], ids=["sum", "worst"]
)
def test_greeks_are_differences_of_the_price(wrap):
    found = jq.greeks(THREE, wrap(jq.European(85.0, 1.0, False)), MARKETS)
    pairs = np.triu_indices(3, 1)

    def value(x):
        matrix = np.zeros((3, 3))
        matrix[pairs] = x["correlation"]
        model = jq.MultiAsset(
            [jq.BlackScholes(s) for s in x["vega"]], matrix + matrix.T + np.eye(3)
        )
        markets = [
            jq.Market(s, x["rho"], q) for s, q in zip(x["delta"], x["dividend_rho"], strict=True)
        ]
        return jq.price(model, wrap(jq.European(85.0, -x["theta"], False)), markets)

    point = {
        "correlation": np.array([0.6, -0.3, 0.2]),
        "delta": np.array([100.0, 96, 80]),
        "dividend_rho": np.array([0.02, 0.01, 0]),
        "rho": 0.05,
        "theta": -1.0,
        "vega": np.array([0.2, 0.35, 0.25]),
    }
    slopes = [
        found.correlation[pairs],
        *(np.ravel(getattr(found, name)) for name in list(point)[1:]),
    ]
    np.testing.assert_allclose(
        np.concatenate(slopes), central_differences(value, point, 1e-3), 1e-6, 1e-7
    )
    move = np.array([0.1, -0.05, 0.07])
    up, here, down = (value(point | {"delta": point["delta"] + x * move}) for x in (1, 0, -1))
    np.testing.assert_allclose(move @ found.gamma @ move, up - 2 * here + down, rtol=1e-4)
    np.testing.assert_allclose([x.sigma for x in found.model.models], found.vega)


@slow
def test_a_gradient_shares_each_correlation_between_its_entries():
    product = jq.BestOf(jq.European(100.0, 1.0))
    in_model, in_markets = jax.jit(jax.grad(jq.price, (0, 2)))(THREE, product, MARKETS)
    found = jq.greeks(THREE, product, MARKETS, only=("correlation", "delta", "rho"))
    np.testing.assert_allclose(2 * in_model.correlation, found.correlation, atol=1e-10)
    np.testing.assert_allclose([x.spot for x in in_markets], found.delta)
    np.testing.assert_allclose(sum(x.rate for x in in_markets), found.rho)


@slow
def test_random_baskets_are_within_their_errors_or_refused():
    random, priced = np.random.default_rng(0), 0
    for _ in range(30):
        loadings = random.normal(size=(4, 5)) + random.uniform(0, 2) * np.eye(5)[0]
        scale = np.linalg.norm(loadings, axis=1)
        matrix = loadings @ loadings.T / np.outer(scale, scale)
        model = jq.MultiAsset([jq.BlackScholes(x) for x in random.uniform(0.1, 0.6, 4)], matrix)
        weights, markets = random.uniform(-0.3, 1, 4), [MARKETS[0]] * 4
        option = jq.Basket(
            jq.European(abs(100 * weights.sum()), random.uniform(0.1, 3), False), weights
        )
        value, error = jq.estimate(model, option, markets)
        assert_within_errors(
            *jq.estimate(model, option, markets, monte_carlo(2**18, sobol=True)), value, error
        )
        priced += error < 1e-4 * np.abs(weights).sum()
    print(f"{priced} of 30 are within the limit")
    assert priced >= 15


@slow
@pytest.mark.parametrize(
    ("rho", "weights"), [(1.0, [1, -1]), (0.999999, [1, -1]), (-1.0, [0.5, 0.5])]
)
def test_a_basket_s_greeks_are_refused_where_its_integrand_has_a_kink(rho, weights):
    option = jq.Basket(jq.European(100.0 * sum(weights), 1.0), weights)
    with pytest.raises(ValueError, match="cannot be trusted|its error"):
        jq.greeks(pair(0.2, 0.3, rho), option, [jq.Market(100.0, 0.03)] * 2)
