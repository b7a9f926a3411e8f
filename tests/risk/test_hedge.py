"""Hedging along paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxquant as jq

from ..helpers import MARKET, assert_within_errors, monte_carlo

slow = pytest.mark.slow
BLACK, CALL = jq.BlackScholes(0.2), jq.European(100, 1.0)
HESTON = jq.Heston(0.04, 1.5, 0.04, 0.4, -0.7)
TIMES = np.linspace(0, 1, 13)


def lognormal(times, paths=2000, sigma=0.2, drift=0.02):
    dt = np.diff(times)
    noise = np.random.default_rng(0).standard_normal((paths, dt.size))
    logs = np.cumsum((drift - sigma**2 / 2) * dt + sigma * dt**0.5 * noise, 1)
    return 100 * np.exp(np.pad(logs, ((0, 0), (1, 0))))


SPOTS = lognormal(TIMES)


def black_call(spot, strike, t):
    d = (np.log(spot / strike) + 0.04 * t) / (0.2 * t**0.5)
    delta = np.exp(-0.01 * t) * norm.cdf(d)
    return spot * delta - strike * np.exp(-0.03 * t) * norm.cdf(d - 0.2 * t**0.5), delta


def assert_fair(pnl, error=0.0):
    assert_within_errors(pnl.mean(), pnl.std() / len(pnl) ** 0.5, 0.0, error)


def marks(*arguments, read="price", **options):
    """Any entry of the view, got by holding that many shares."""
    return jq.hedge(*arguments, strategy=lambda view: getattr(view, read), **options).shares


def test_the_error_has_mean_zero_and_the_size_of_derman_and_kamal():
    times = np.linspace(0, 1, 257)
    spots, vega = lognormal(times, 8000, drift=0.0), 100 * norm.pdf(0.1)
    for stride in (1, 4, 16):
        pnl = jq.hedge(BLACK, CALL, jq.Market(100), times, spots, rebalance=stride).pnl
        assert_fair(pnl)
        assert pnl.std() == pytest.approx((np.pi / 4 * stride / 256) ** 0.5 * 0.2 * vega, rel=0.06)


@given(st.floats(0, 0.02), st.integers(1, 13))
def test_the_accounts_match_a_plain_loop(cost, stride):
    found = jq.hedge(BLACK, CALL, MARKET, TIMES, SPOTS, cost=cost, rebalance=stride)
    cash, held = black_call(100.0, 100, 1.0)[0], 0.0
    for i, t in enumerate(TIMES[:-1]):
        new = held if i % stride else black_call(SPOTS[:, i], 100, 1 - t)[1]
        cash = (cash - (new - held + cost * abs(new - held)) * SPOTS[:, i]) * np.exp(0.03 / 12)
        cash, held = cash + new * SPOTS[:, i + 1] * np.expm1(0.01 / 12), new
    pnl = cash + held * SPOTS[:, -1] * (1 - cost) - np.maximum(SPOTS[:, -1] - 100, 0)
    np.testing.assert_allclose(found.pnl, pnl, atol=1e-9)
    gains = found.stock + found.dividends + found.option + found.interest - found.costs
    np.testing.assert_allclose(found.premium - found.payoff + gains, pnl, atol=1e-9)


def test_times_may_start_after_today_and_end_before_maturity():
    found = jq.hedge(BLACK, CALL, MARKET, TIMES[1:7], SPOTS[0, 1:7], rebalance=[0.25])
    assert found.pnl.shape == () and found.shares.shape == (6,)
    assert found.payoff == pytest.approx(black_call(SPOTS[0, 6], 100, 0.5)[0])
    first, second = black_call(100.0, 100, 1.0)[1], black_call(SPOTS[0, 3], 100, 0.75)[1]
    np.testing.assert_allclose(found.shares, [first, first, second, second, second, 0])


def test_a_forward_is_hedged_exactly_on_curves():
    market = jq.Market(100, jq.Curve([0.2, 0.5], [0.01, 0.05]), jq.Curve([0.3, 2], [0.04, 0.01]))
    found = jq.hedge(BLACK, jq.European(1e-3, 0.75), market, TIMES, SPOTS)
    np.testing.assert_allclose(found.pnl, 0, atol=1e-9)


def test_a_call_hedged_with_itself_is_riskless_and_the_world_sets_its_price():
    options = {"strategy": "delta_vega", "option": jq.European(100, 1.5)}
    found = jq.hedge(BLACK, options["option"], MARKET, TIMES[:7], SPOTS[:, :7], **options)
    np.testing.assert_allclose(found.pnl, 0, atol=1e-9)
    by_model, by_array = (
        jq.hedge(jq.BlackScholes(0.3), CALL, MARKET, TIMES[:7], SPOTS[:, :7], **options, **prices)
        for prices in (
            {"option_prices": BLACK},
            {"option_prices": black_call(SPOTS[:, :7], 100, 1.5 - TIMES[:7])[0]},
        )
    )
    np.testing.assert_allclose(by_model.pnl, by_array.pnl, atol=1e-9)


def test_a_barrier_is_valued_as_what_is_left_of_it_and_closed_when_knocked_out():
    option = jq.Barrier(100, 1, 120, "up", "out", [0.25, 0.5, 0.75, 1], rebate=2)
    found = jq.hedge(BLACK, option, MARKET, TIMES, SPOTS)
    out = SPOTS[:, 3::3] >= 120
    payoff = np.where(out.any(1), 2, np.maximum(SPOTS[:, -1] - 100, 0))
    np.testing.assert_allclose(found.payoff, payoff, atol=1e-12)
    assert not found.shares[out[:, 0], 3:].any() and found.shares[~out[:, 0], 3:6].all()
    assert_fair(found.pnl)
    # With one date left it is a call spread less a digital, even from beyond the barrier.
    spots = SPOTS[alive := ~out[:, :3].any(1), 10]

    def value(s):
        (low, _), (high, delta) = (black_call(s, strike, 1 / 6) for strike in (100, 120))
        return low - high - 18 * (s * delta - high) / 120

    assert (spots > 120).any()
    delta = (value(spots + 1e-3) - value(spots - 1e-3)) / 2e-3
    np.testing.assert_allclose(found.shares[alive, 10], delta, atol=1e-4)


def test_simulation_resumes_a_contract_from_its_state():
    """Each forward-start call in the strip is worth a call on a spot of 1."""
    strip, spots = jq.ResetStrip(1.0, 2), SPOTS[:4]
    found = marks(BLACK, strip, MARKET, TIMES, spots, method=monte_carlo(40_000, antithetic=True))
    later = spots[:, 3] * np.exp(-0.01 / 4) * black_call(1.0, 1.0, 0.5)[0]
    np.testing.assert_allclose(found[:, 3], black_call(spots[:, 3], 100, 0.25)[0] + later, atol=0.2)
    paid = np.maximum(spots[:, 6] - 100, 0) * np.exp(0.03 / 4)
    truth = paid + black_call(spots[:, 9], spots[:, 6], 0.25)[0]
    np.testing.assert_allclose(found[:, 9], truth, atol=0.1)


def test_a_strategy_is_read_afresh_on_each_call():
    def strategy(view):
        return held

    for held in (1.0, 2.0):
        assert jq.hedge(BLACK, CALL, MARKET, TIMES, SPOTS, strategy=strategy).shares[0, 0] == held


@slow
def test_a_traced_maturity_between_the_times_gives_nan():
    def pnl(maturity):
        return jq.hedge(BLACK, jq.European(100, maturity), MARKET, TIMES, SPOTS[0]).pnl

    assert list(np.isnan(jax.vmap(pnl)(np.array([0.5, 0.6])))) == [False, True]


@slow
def test_a_lookback_keeps_its_gamma_at_each_new_extreme():
    rising = 100 * np.exp(np.outer(np.linspace(0.1, 1, 40), TIMES))
    gamma = marks(BLACK, jq.Lookback(1, None, False), MARKET, TIMES, rising, read="gamma")
    np.testing.assert_allclose(gamma * rising, np.tile(gamma[0] * rising[0], (40, 1)))
    assert (gamma[:, :-1] > 0.01).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spots": SPOTS.T}, r"shape \(paths, 13\)"),
        ({"spots": SPOTS / 100}, "Market.spot is 100"),
        ({"spots": SPOTS * np.nan}, "spots"),
        ({"times": TIMES[::-1]}, "increasing"),
        ({"product": jq.European([90, 100], 1)}, "one contract"),
        ({"product": jq.American(100, 1)}, "early exercise"),
        ({"product": jq.European(100, 0.9)}, "spot at 0.9"),
        ({"product": jq.OneTouch(120, 1, "up", 50)}, "spot at 0.02"),
        ({"product": jq.Asian(100, 1, 12)}, "MonteCarlo"),
        ({"product": jq.Asian(100, 1, 12, average="geometric")}, "under way"),
        ({"strategy": "gamma"}, "'delta_vega'"),
        ({"strategy": lambda view: jnp.ones(3)}, "shares to hold"),
        ({"strategy": "delta_vega", "option": jq.European(100, 0.5)}, "expires at 0.5"),
        ({"strategy": "minimum_variance", "model": jq.BNS(0.04, 1, 0.5, 10, -2)}, "spot_response"),
        ({"strategy": lambda view: np.sign(view.delta)}, "jax.numpy"),
        ({"state": {"sigma": SPOTS}}, "state has 'sigma'"),
        ({"rebalance": 0}, "at least 1"),
        ({"rebalance": [0.3]}, "lists 0.3"),
        ({"cost": -0.01}, "cost"),
    ],
)
def test_bad_input_is_named(changes, message):
    given = {"model": BLACK, "product": CALL, "market": MARKET, "times": TIMES, "spots": SPOTS}
    with pytest.raises((TypeError, ValueError), match=message):
        jq.hedge(**given | changes)


@slow
def test_under_heston_minimum_variance_beats_delta_and_vega_beats_both():
    times = np.linspace(0, 1, 51)
    paths = jq.simulate(HESTON, times, MARKET, monte_carlo(1000))
    names = "delta", "minimum_variance", "delta_vega"
    pnls = [jq.hedge(HESTON, CALL, MARKET, times, paths, strategy=name).pnl for name in names]
    for pnl in pnls:
        assert_fair(pnl)
    assert 0.9 * pnls[0].std() > pnls[1].std() > pnls[2].std() / 0.6


BARRIERS = [
    jq.Barrier(105, 1, 85, "down", "in", 6, is_call=False, rebate=1),
    jq.ForwardStart(jq.Barrier(0.9, 1, 1.15, "up", "out", 6, rebate=3), 0.5),
    jq.ForwardStart(jq.OneTouch(0.9, 1, "down", 6), 0.25),
]


@slow
@pytest.mark.parametrize(
    ("model", "product"),
    [(HESTON, BARRIERS[0]), (HESTON, BARRIERS[1]), (jq.Merton(0.15, 0.5, -0.1, 0.1), BARRIERS[2])],
)
def test_the_grid_and_nested_simulation_agree_on_barriers(model, product):
    paths = jq.simulate(model, TIMES, MARKET, monte_carlo(4))

    def strategy(view):
        return view.price / product._scale(100) + view.minimum_variance_delta + view.vega / 100

    grid, *simulated = (
        jq.hedge(model, product, MARKET, TIMES, paths, strategy=strategy, method=method).shares
        for method in [None, *(jq.MonteCarlo(jax.random.key(i), 4096) for i in range(20))]
    )
    error = np.std(simulated, 0, ddof=1) / 20**0.5
    assert_within_errors(np.mean(simulated, 0), error, grid, 3e-4, errors=4.5)


@slow
@pytest.mark.parametrize(
    ("model", "product"),
    [
        (BLACK, jq.Lookback(1, None)),
        (BLACK, jq.Barrier(100, 1, 110, "up", "in", None)),
        (BLACK, jq.VarianceSwap(0.03, 1)),
        (jq.TermBlackScholes([0.3, 0.8], [0.3, 0.2]), jq.ForwardStart(jq.European(1.05, 1), 0.5)),
    ],
)
def test_formulas_and_nested_simulation_agree_on_contracts_under_way(model, product):
    def strategy(view):
        return view.price / product._scale(10) + view.delta

    exact, *simulated = (
        jq.hedge(model, product, MARKET, TIMES, SPOTS[:4], strategy=strategy, method=method).shares
        for method in [None, *(jq.MonteCarlo(jax.random.key(i), 1024) for i in range(20))]
    )
    error = np.std(simulated, 0, ddof=1) / 20**0.5
    assert_within_errors(np.mean(simulated, 0), error, exact, 1e-5, errors=4.5)


@slow
def test_a_model_that_depends_on_time_ages():
    model = jq.TermBlackScholes([0.5, 1.0], [0.3, 0.065**0.5])
    local = jq.LocalVolatility(lambda s, t: jnp.where(t < 0.5, 0.3, 0.2))
    truth = black_call(SPOTS[:4, 9], 100, 0.25)[0]
    found = marks(model, CALL, MARKET, TIMES, SPOTS[:4])
    np.testing.assert_allclose(found[:, 9], truth, atol=1e-6)
    method = monte_carlo(100_000, steps_per_year=12, antithetic=True)
    found = marks(local, CALL, MARKET, TIMES, SPOTS[:4], method=method)
    np.testing.assert_allclose(found[:, 9], truth, atol=0.1)


@slow
@pytest.mark.parametrize(
    "model",
    [
        jq.DoubleHeston(0.02, 0.5, 0.03, 0.3, -0.7, 0.03, 4.0, 0.02, 0.6, -0.3),
        jq.FourTwo(0.04, 2.0, 0.05, 0.3, -0.7, 0.7, 0.012),
        jq.ThreeHalves(0.06, 22.84, 0.218, 8.56, -0.9),
        jq.Jacobi(0.04, 1.5, 0.05, 0.4, -0.6, 0.005, 0.2),
        jq.SchobelZhu(0.2, 2.0, 0.18, 0.25, -0.6),
        jq.SABR(0.8, 0.7, 0.3, -0.4),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_spot_response_is_the_regression_on_a_short_step(model):
    paths = jq.simulate(model, [1e-3], jq.Market(100), monte_carlo())
    returns = np.log(paths.spot[:, 0] / 100)
    for key, response in zip(
        model.init(), model.spot_response(paths.spot.mean()).values(), strict=True
    ):
        assert np.polyfit(returns, paths.state[key][:, 0], 1)[0] == pytest.approx(
            float(response), rel=0.06
        )


@slow
def test_a_strategy_can_be_trained_under_jit():
    def risk(share):
        found = jq.hedge(
            BLACK, CALL, MARKET, TIMES, SPOTS, strategy=lambda view: share * view.delta
        )
        return found.pnl.var()

    slope = jax.jit(jax.grad(risk))
    assert slope(0.9) < 0 < slope(1.1)
