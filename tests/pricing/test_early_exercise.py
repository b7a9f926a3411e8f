"""Early exercise through the public functions, with no method named."""

import jax
import numpy as np
import pytest

import jaxquant as jq

from ..helpers import MARKET

BLACK = jq.BlackScholes(0.25)


@pytest.mark.slow
def test_implied_vol_inverts_an_american_price():
    option = jq.American([90, 110, 100, 200, 200], 1.0, [False, False, True, False, False])
    prices = np.array(jq.price(BLACK, option, MARKET))
    prices[3:] = 100, 99
    vols = jq.implied_vol(prices, option, MARKET)
    np.testing.assert_allclose(vols, [0.25, 0.25, 0.25, 0, np.nan], atol=1e-7)


@pytest.mark.slow
def test_the_slope_of_an_american_vol_is_one_over_vega():
    option = jq.American(110, 1.0, False)
    price, vega = jax.value_and_grad(jq.price)(BLACK, option, MARKET)
    assert jax.grad(jq.implied_vol)(price, option, MARKET) * vega.sigma == pytest.approx(
        1, rel=1e-5
    )


def test_a_bermudan_is_worth_its_exercise_value_on_the_boundary():
    boundary = jq.exercise_boundary(BLACK, jq.Bermudan(100, 1.0, 4, False), MARKET)
    np.testing.assert_allclose(boundary.times, [0.25, 0.5, 0.75, 1])
    held = jq.price(BLACK, jq.European(100, 0.25, False), jq.Market(boundary.spot[2], 0.03, 0.01))
    assert held == pytest.approx(100 - float(boundary.spot[2]), abs=1e-5)


def test_a_boundary_needs_one_contract():
    with pytest.raises(ValueError, match="one contract"):
        jq.exercise_boundary(BLACK, jq.American([90, 100], 1.0), MARKET)
