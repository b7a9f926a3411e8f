"""Each running payoff against the same payoff written in NumPy on whole paths."""

import numpy as np
import pytest

import jaxquant as jq

from ..helpers import MARKET, monte_carlo

MODEL, METHOD = jq.BlackScholes(0.3), monte_carlo(20_001)
DATES = np.arange(13) / 12


@pytest.fixture(scope="module")
def paths():
    return np.asarray(jq.simulate(MODEL, DATES, MARKET, METHOD).spot)


def check(cases):
    products, payoffs = zip(*cases, strict=True)
    for found, payoff in zip(jq.estimate(MODEL, products, MARKET, METHOD), payoffs, strict=True):
        value = np.exp(-0.03) * np.asarray(payoff, float)
        np.testing.assert_allclose(found.value, value.mean(-1), rtol=1e-11, atol=1e-12)
        np.testing.assert_allclose(found.error, value.std(-1) / 20_001**0.5, rtol=0.05, atol=1e-12)


def test_all_eight_barriers_and_one_touches(paths):
    vanillas = np.maximum(np.array([[1], [-1]]) * (paths[:, -1] - 98), 0)
    cases = []
    for direction, level, hit in [
        ("up", 115, paths.max(1) >= 115),
        ("down", 85, paths.min(1) <= 85),
    ]:
        cases.append((jq.OneTouch(level, 1, direction, 12), hit))
        for knock, alive in [("in", hit), ("out", ~hit)]:
            option = jq.Barrier(98, 1, level, direction, knock, 12, [True, False], rebate=1.5)
            cases.append((option, np.where(alive, vanillas, 1.5)))
    cases.append((jq.Barrier(98, 1, 100, "down", "out", 12), 0 * hit))
    cases.append((jq.Barrier(98, 1, 101, "down", "in", 12), vanillas[0]))
    check(cases)


def test_lookbacks_asians_and_cliquets_on_different_dates(paths):
    high, low, final = paths.max(1), paths.min(1), paths[:, -1]
    returns = paths[:, 3::3] / paths[:, :-1:3] - 1
    geometric = np.exp(np.log(paths[:, 2::2]).mean(1))
    check(
        [
            (jq.Lookback(1, 12, [True, False]), [final - low, high - final]),
            (jq.Lookback(1, 12, [True, False], 100), [high - 100, 100 - low]),
            (jq.Asian(95, 1, 12), np.maximum(paths[:, 1:].mean(1) - 95, 0)),
            (jq.Asian(95, 1, DATES[:7]), np.maximum(paths[:, :7].mean(1) - 95, 0)),
            (jq.Asian(105, 1, 6, False, "geometric"), np.maximum(105 - geometric, 0)),
            (jq.Cliquet(1, 4, -0.03, 0.05, 0, 0.1), returns.clip(-0.03, 0.05).sum(1).clip(0, 0.1)),
            (jq.Cliquet(1, DATES[::3], local_floor=0.01), returns.clip(0.01).sum(1)),
        ]
    )


def test_a_batch_of_maturities_shares_the_paths(paths):
    found = jq.price(MODEL, jq.Asian(100, DATES[1:], 1), MARKET, METHOD)
    truth = np.maximum(paths[:, 1:] - 100, 0).mean(0) * np.exp(-0.03 * DATES[1:])
    np.testing.assert_allclose(found, truth, rtol=1e-11)


def test_products_at_maturity_zero_pay_now():
    products = [jq.European(110, 0, False), jq.Asian(90, 0, 12), jq.Lookback(0, 4, strike=95)]
    np.testing.assert_allclose(jq.price(MODEL, products, MARKET, monte_carlo(4)), [10, 10, 5])
