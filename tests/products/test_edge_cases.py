"""Simulated prices at inputs that are easy to get wrong."""

import numpy as np
import pytest

import jaxquant as jq
from jaxquant._products.cliquet import ResetStrip

from ..helpers import MARKET, monte_carlo


def test_a_barrier_already_crossed():
    products = [jq.Barrier(1.9, 1, 0.5, "down", knock, 12) for knock in ("out", "in")]
    market, method = jq.Market(0.4, 0.03), monte_carlo(10_000)
    out, knocked_in, vanilla = jq.price(
        jq.BlackScholes(1.0), [*products, jq.European(1.9, 1)], market, method
    )
    assert out == 0 and vanilla > 0
    np.testing.assert_allclose(knocked_in, vanilla, rtol=1e-12)


def test_a_barrier_at_tiny_volatility():
    products = [jq.Barrier(100, 1, 107, "up", "out", dates) for dates in (12, None)]
    found = jq.price(jq.BlackScholes(1e-7), products, MARKET, monte_carlo(10_000))
    # Four standard errors are 4e-7.
    np.testing.assert_allclose(found, 1.96043002, rtol=0, atol=4e-7)


@pytest.mark.slow
def test_a_hundred_spots_give_a_hundred_prices():
    products = [
        jq.European(100, 1),
        jq.Digital(100, 1),
        jq.AssetOrNothing(100, 1),
        jq.PiecewiseLinear.butterfly(80, 120, 1),
        jq.Barrier(100, 1, 130, "up", "out", 4),
        jq.OneTouch(130, 1, "up", 4),
        jq.Lookback(1, 4, past_extreme=95),
        jq.Asian(100, 1, 4),
        jq.Cliquet(1, 4, -0.03, 0.05),
        ResetStrip(1, 4),
        jq.VarianceSwap(0.04, 1, 4),
        jq.VarianceOption(0.04, 1, 4),
        jq.ForwardStart(jq.European(1, 1), 0.5),
    ]
    model, method, spots = jq.BlackScholes(0.3), monte_carlo(500), np.linspace(80, 120, 100)
    found = np.array(jq.price(model, products, jq.Market(spots, 0.03), method))
    assert found.shape == (len(products), 100)
    for i in (0, 37, 99):
        alone = jq.price(model, products, jq.Market(spots[i], 0.03), method)
        np.testing.assert_allclose(found[:, i], alone, rtol=1e-10)
