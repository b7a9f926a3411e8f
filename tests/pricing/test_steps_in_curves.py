"""An American must see the moment before a step in a curve, on whatever grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxquant as jq

from ..helpers import monte_carlo

pytestmark = pytest.mark.filterwarnings("ignore:.*typed in percent")
BLACK, HESTON = jq.BlackScholes(0.3), jq.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
CASES = {
    "FixedPoint": (BLACK, None, jq.BackwardCOS(1024)),
    "BackwardCOS": (BLACK, jq.BackwardCOS(1024), jq.BackwardCOS(1024)),
    "VarianceGrid": (HESTON, *[jq.VarianceGrid(12, 256, 32)] * 2),
}


def stepped(day, size, rate=0.05):
    """The forward drops by the fraction `size` over the day after `day`."""
    times = np.array([day, day + 1, 800]) / 365
    return jq.Market(100.0, rate, jq.Curve(times, -np.log([1, 1 - size, 1 - size]) / times))


@pytest.mark.parametrize("method", [None, jq.BackwardCOS(1024)])
def test_a_call_before_a_drop_of_the_forward(method):
    value, error = jq.estimate(BLACK, jq.American(100.0, 1.0), stepped(275, 0.03), method)
    assert abs(value - 13.109792) < min(error + 1e-6, 1e-4)


@pytest.mark.parametrize("case", CASES)
@given(st.integers(20, 360), st.floats(-0.05, 0.08), st.floats(85, 115), st.booleans())
@settings(max_examples=8)
def test_an_american_is_never_below_a_bermudan_or_a_european(case, day, size, strike, is_call):
    (model, method, other), market = CASES[case], stepped(day, size)
    american = jq.estimate(model, jq.American(strike, 1.0, is_call), market, method)
    dates = np.array([day, day + 1]) / 365
    bermudan = jq.estimate(model, jq.Bermudan(strike, 1.0, dates, is_call), market, other)
    european = jq.price(model, jq.European(strike, 1.0, is_call), market)
    assert american.value + american.error + bermudan.error >= max(bermudan.value, european)


def test_simulation_exercises_before_the_drop():
    market, call = stepped(45, 0.5, 0.3), jq.American(60.0, 2.0)
    value, error = jq.estimate(jq.BlackScholes(0.01), call, market, monte_carlo(2048))
    assert abs(value - (100 - 60 * np.exp(-0.3 * 45 / 365))) < 4 * error < 0.05
