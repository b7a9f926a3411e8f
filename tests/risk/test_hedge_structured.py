"""Hedging contracts that pay before maturity, or have two barriers."""

import functools

import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._core.compiling import standard_promotion
from jaxquant._products.base import contract_terms
from jaxquant._products.remainder import Remainder
from jaxquant._risk.hedging.life import life_along

from ..helpers import assert_within_errors, monte_carlo
from ..products import quadrature
from .test_backtest import SPOTS, START, history
from .test_backtest import TIMES as DAYS

BS, MARKET = jq.BlackScholes(0.25), jq.Market(100, 0.05, 0.02)
TIMES = np.arange(9) / 8
NOTE = jq.Autocallable(1, 4, 1, 0.03, 0.8, 100, coupon_barrier=0.9, knock_in_observations=8)
PATHS = np.array(
    [
        # It misses a coupon, earns both, and is called.
        [100, 95, 85, 90, 92, 95, 104, 70, 70],
        # It earns a coupon, is knocked in between two dates, and ends with a loss.
        [100, 105, 95, 78, 85, 88, 86, 85, 85],
        # It is never knocked in, and earns everything at maturity.
        [100, 90, 85, 85, 85, 85, 85, 85, 95],
    ],
    float,
)
FLOWS = np.zeros_like(PATHS)
FLOWS[0, [4, 6]], FLOWS[1, [2, 8]], FLOWS[2, 8] = (0.06, 1.03), (0.03, 0.85), 1.12


def unhedged(view):
    return 0 * view.spot


def test_a_note_pays_on_its_dates_and_the_account_earns_interest_on_the_rest():
    found = jq.hedge(BS, NOTE, MARKET, TIMES, PATHS, strategy=unhedged, method=monte_carlo(256))
    growth = np.exp(0.05 * (1 - TIMES))
    np.testing.assert_allclose(found.payoff, FLOWS.sum(1), 1e-13)
    np.testing.assert_allclose(found.pnl, found.premium * growth[0] - FLOWS @ growth, 0, 1e-13)
    np.testing.assert_allclose(found.pnl, found.premium - found.payoff + found.interest, 0, 1e-13)


def test_the_terms_of_a_note_under_way():
    discounts = np.exp(-0.05 * TIMES)
    life = life_along(NOTE, TIMES, PATHS.T, discounts)
    np.testing.assert_array_equal(life.is_open.sum(0), [6, 8, 8])

    @jax.jit
    @standard_promotion()
    def left(states):
        def on(state):
            terms = contract_terms(Remainder(NOTE, state, 0.75, discounts[6], 100.0))
            note = terms.autocall
            return terms.paid, note.missed, note.is_called, note.watch.touched, note.dates

        return jax.vmap(on)(jax.tree.map(lambda x: x[6], states))

    paid, missed, is_called, touched, dates = left(life.states)
    np.testing.assert_allclose(paid, FLOWS[:, :7] @ discounts[:7] / discounts[6], 1e-13)
    assert missed.tolist() == [0, 2, 3] and is_called.tolist() == [True, False, False]
    assert touched.tolist() == [False, True, False]
    assert (np.asarray(dates)[:, :3] < 0).all() and (np.asarray(dates)[:, 3] == 0.25).all()


@pytest.mark.slow
def test_a_note_under_way_is_marked_as_a_seasoned_one():
    method, end = monte_carlo(400_000), 6
    found = jq.hedge(BS, NOTE, MARKET, TIMES[:end], PATHS[:, :end], method=method)
    whole = jq.hedge(BS, NOTE, MARKET, TIMES, PATHS, method=method)
    assert not whole.shares[0, 6:].any()
    for i, (missed, is_in) in enumerate([(0, False), (1, True), (2, False)]):
        terms = 0.375, [0.125, 0.375], 100, 0.03, 80
        more = {"barrier": 90, "looks": [0.125, 0.25], "missed": missed, "is_in": is_in}
        exact = quadrature.greeks(functools.partial(quadrature.note, *terms, **more), PATHS[i, 5])
        seasoned = jq.Autocallable(
            *(0.375, [0.125, 0.375], 1, 0.03, 0.8, 100),
            coupon_barrier=0.9,
            knock_in_observations=3,
            missed_coupons=missed,
            knocked_in=is_in,
        )
        error = jq.greeks(
            BS, seasoned, jq.Market(PATHS[i, 5], 0.05, 0.02), method, only="delta"
        ).error
        assert_within_errors(found.payoff[i] - FLOWS[i, :end].sum(), error.price, exact["price"])
        assert_within_errors(whole.shares[i, 5], error.delta, exact["delta"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "paid"),
    [
        (lambda t: jq.Barrier(100, t, 80, "down", "out", None, rebate=5, rebate_at="hit"), 5.0),
        (lambda t: jq.DoubleNoTouch(80, 120, t, None), 0.0),
    ],
    ids=["hit", "double"],
)
def test_a_touch_closes_the_hedge(make, paid):
    found = jq.hedge(BS, make(1), MARKET, TIMES, PATHS[1])
    deltas = jq.greeks(BS, make(1 - TIMES[:3]), jq.Market(PATHS[1, :3], 0.05, 0.02), only="delta")
    np.testing.assert_allclose(found.shares, [*deltas.delta, *[0] * 6], 1e-10)
    # Stopped after the touch, the contract's value is what it has paid, with interest.
    for method in (None, monte_carlo(256)):
        cut = jq.hedge(
            BS, make(1), MARKET, TIMES[:6], PATHS[1, :6], strategy=unhedged, method=method
        )
        expected = float(cut.premium) * np.exp(0.05 * 5 / 8) - paid * np.exp(0.05 * 2 / 8)
        np.testing.assert_allclose([cut.payoff, cut.pnl], [paid, expected], 0, 1e-12)


@pytest.mark.slow
def test_simulated_marks_of_continuous_contracts_are_the_exact_ones():
    method, path = monte_carlo(20_000), (TIMES[:3], [100, 90, 81])
    for product in (
        jq.OneTouch(80, 0.5, "down", None, paid_at="hit"),
        jq.DoubleBarrier(100, 0.5, 80, 120, "in", None),
    ):
        exact, found = (jq.hedge(BS, product, MARKET, *path, method=x) for x in (None, method))
        error = jq.greeks(BS, product, jq.Market(path[1], 0.05, 0.02), method, only="delta").error
        assert_within_errors(found.shares, error.delta, exact.shares)
        assert_within_errors(found.payoff, error.price[2], exact.payoff)


@pytest.mark.slow
def test_a_contract_touched_today_pays_now_and_a_volatility_swap_at_the_end():
    touch = jq.hedge(BS, jq.OneTouch(100, 1, "up", None, paid_at="hit"), MARKET, TIMES, PATHS)
    np.testing.assert_allclose([touch.premium - 1, touch.payoff - 1, touch.pnl], 0, atol=1e-14)
    swap = jq.hedge(BS, jq.VolatilitySwap(0.2, 1), MARKET, TIMES[:5], PATHS[:, :5])
    variance = (np.diff(np.log(PATHS[:, :5])) ** 2).sum(1) + 0.25**2 / 2
    np.testing.assert_allclose(swap.payoff, np.exp(-0.025) * (np.sqrt(variance) - 0.2), 1e-12)


@pytest.mark.slow
def test_a_note_that_starts_later_and_is_always_watched():
    note = jq.Autocallable(1, 4, 1, 0.03, 0.9, 1, coupon_barrier=0.95, knock_in_observations=None)
    product, method = jq.ForwardStart(note, 0.25), monte_carlo(20_000)
    whole = jq.hedge(BS, product, MARKET, TIMES, PATHS, method=monte_carlo(256))
    np.testing.assert_allclose(whole.payoff, [1.03, 85 / 95, 1.03], 1e-13)
    assert not whole.shares[[0, 2], 4:].any() and whole.shares[1, 2:8].all()
    found = jq.hedge(BS, product, MARKET, TIMES[:6], PATHS[1, :6], strategy=unhedged, method=method)
    more = {"barrier": 95, "missed": 1, "is_in": True, "spot": 8800 / 95}
    exact = quadrature.note(0.375, [0.125, 0.375], 100, 0.03, 90, **more)
    # The payoff scatters by less than the price does, which is 15%.
    assert_within_errors(found.payoff, 0.15 / 20_000**0.5, exact)


@pytest.mark.slow
def test_a_backtest_pays_a_called_note_on_the_day():
    def sold(spot):
        return jq.Autocallable(28 / 365, 4, 0.995, 0.01, 0.9, spot)

    table = jq.backtest(
        START, sold, history(), start_every=5, strategy=unhedged, method=monte_carlo(256)
    )
    assert table["ended_early"].any()
    for first, row in zip(range(0, 50, 5), table.itertuples(), strict=False):
        calls = np.flatnonzero(SPOTS[first + 5 : first + 21 : 5] >= 0.995 * SPOTS[first])
        date, paid = (calls[0] + 1, 1.01 + 0.01 * calls[0]) if calls.size else (4, 1.0)
        growth = np.exp(0.03 * (DAYS[first + 20] - DAYS[[first, first + 5 * date]]))
        assert row.payoff == pytest.approx(paid) and row.ended_early == (date < 4)
        assert row.pnl == pytest.approx(growth @ [row.premium, -paid], abs=1e-12)


SKEW = jq.LocalVolatility(lambda spot, time: 0.22 - 0.1 * jax.numpy.tanh(spot / 50 - 2))
HESTON = jq.Heston(0.04, 1.5, 0.05, 0.4, -0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "looks"),
    [(BS, 8), (SKEW, None), (HESTON, 8), (HESTON, None)],
    ids=["bs", "local", "heston", "heston always watched"],
)
def test_the_grid_marks_a_note_as_a_seasoned_one(model, looks):
    def note(maturity, dates, looks, **past):
        terms = maturity, dates, 1, 0.03, 0.8, 100
        return jq.Autocallable(*terms, coupon_barrier=0.9, knock_in_observations=looks, **past)

    found = jq.hedge(model, note(1, 4, looks), MARKET, TIMES[:7], PATHS[:, :7])
    assert found.payoff[0] == pytest.approx(FLOWS[0].sum(), abs=1e-12)
    for i, missed, is_in in [(1, 1, True), (2, 2, False)]:
        # Between two dates, and just after one.
        between = note(0.375, [0.125, 0.375], looks and 3, missed_coupons=missed, knocked_in=is_in)
        after = note(0.25, 1, looks and 2, missed_coupons=missed + 1, knocked_in=is_in)
        exact = jq.greeks(model, between, jq.Market(PATHS[i, 5], 0.05, 0.02), only="delta")
        assert found.shares[i, 5] == pytest.approx(float(exact.delta), abs=2e-6)
        left = jq.price(model, after, jq.Market(PATHS[i, 6], 0.05, 0.02))
        assert found.payoff[i] == pytest.approx(float(left) + FLOWS[i, :7].sum(), abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", [SKEW, HESTON], ids=["local", "heston"])
@pytest.mark.parametrize(
    ("make", "paid"),
    [
        (lambda t: jq.Barrier(100, t, 80, "down", "out", None, rebate=5, rebate_at="hit"), 5.0),
        (lambda t: jq.DoubleNoTouch(80, 120, t, None), 0.0),
    ],
    ids=["hit", "double"],
)
def test_the_grid_marks_a_barrier_until_it_is_touched(model, make, paid):
    found = jq.hedge(model, make(1), MARKET, TIMES[:6], PATHS[1, :6])
    now = jq.greeks(model, make(1 - TIMES[:3]), jq.Market(PATHS[1, :3], 0.05, 0.02), only="delta")
    np.testing.assert_allclose(found.shares, [*now.delta, 0, 0, 0], 1e-3, 1e-5)
    assert found.payoff == pytest.approx(paid, abs=1e-12)


@pytest.mark.slow
def test_a_backtest_marks_a_note_on_the_grid():
    def sold(spot):
        return jq.Autocallable(28 / 365, 4, 0.995, 0.01, 0.9, spot, knock_in_observations=None)

    table = jq.backtest(START, sold, history(), start_every=10)
    simulated = jq.backtest(START, sold, history(), start_every=10, method=monte_carlo(20_000))
    np.testing.assert_allclose(table["payoff"], simulated["payoff"], 0, 1e-12)
    # The payoff scatters by less than the price does in a month, which is 7%.
    assert_within_errors(table["premium"], 0.07 / 20_000**0.5, simulated["premium"])
    assert np.isfinite(table["pnl"]).all()
