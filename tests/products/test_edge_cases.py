"""Simulated prices at inputs that are easy to get wrong."""

import jax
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


def test_a_rebate_stays_cash_inside_two_forward_starts():
    touched = jq.Barrier(1, 1, 0.5, "up", "out", 4, rebate=3)
    option = jq.ForwardStart(jq.ForwardStart(touched, 0.5), 0.25)
    found = jq.price(jq.BlackScholes(0.2), option, MARKET, monte_carlo(100))
    np.testing.assert_allclose(found, 3 * MARKET.discount(1), rtol=1e-12)


def test_a_forward_start_keeps_the_fine_steps_of_a_variance_option():
    # The variation is certain, so all the value is bias, which falls with the step.
    option = jq.ForwardStart(jq.VarianceOption(0.04, 1), 0.5)
    assert jq.price(jq.BlackScholes(0.2), option, MARKET, monte_carlo(1000)) < 7e-4


def test_an_american_implied_vol_names_a_rate_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"Market\.rate has shape"):
        jq.implied_vol(10.0, jq.American(100, 1), jq.Market(100, [0.01, 0.02]))


def test_a_subclass_with_its_own_payoff_is_not_priced_as_its_parent():
    class Squared(jq.European):
        def payoff(self, state, final):
            return super().payoff(state, final) ** 2

    for product in Squared(100, 1), jq.ForwardStart(Squared(1, 1), 0.5):
        with pytest.raises(ValueError, match="Only simulation"):
            jq.price(jq.BlackScholes(0.2), product, jq.Market(100))


def test_a_flag_must_be_true_or_false():
    with pytest.raises(ValueError, match="antithetic must be"):
        jq.MonteCarlo(jax.random.key(0), 100, antithetic="no")
