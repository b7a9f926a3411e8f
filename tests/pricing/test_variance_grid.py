import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxquant as jq
from jaxquant._methods.backward.variance_grid.method import VarianceGrid
from jaxquant._products.early_exercise import American, Bermudan

from ..helpers import MARKET, assert_within_errors, central_differences, flat_slopes, monte_carlo

GRID = VarianceGrid(states=20, terms=512)
HESTON = jq.Heston(0.04, 1.5, 0.04, 0.4, -0.7)
BATES = jq.Bates(0.04, 1.5, 0.04, 0.4, -0.7, 0.3, -0.1, 0.15)
slow = pytest.mark.slow


def quantlib(model, sign, days, grid):
    """Finite differences at a strike of 100, for exercise on `days`, or for a year if None."""
    today = ql.Settings.instance().evaluationDate
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, float(rate), ql.Actual365Fixed()))
        for rate in (MARKET.rate, MARKET.dividend)
    ]
    fields = *curves, ql.QuoteHandle(ql.SimpleQuote(100.0)), *map(float, jax.tree.leaves(model))
    if isinstance(model, jq.Bates):
        engine = ql.FdBatesVanillaEngine(ql.BatesModel(ql.BatesProcess(*fields)), *grid)
    else:
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(ql.HestonProcess(*fields)), *grid)
    exercise = (
        ql.AmericanExercise(today, today + 365)
        if days is None
        else ql.BermudanExercise([today + day for day in days])
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(sign, 100.0), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


@pytest.mark.parametrize(
    ("spot", "published"), [(8, 2.0), (9, 1.107621), (10, 0.520030), (11, 0.213677), (12, 0.082044)]
)
def test_the_puts_of_ikonen_and_toivanen(spot, published):
    model, put = jq.Heston(0.0625, 5, 0.16, 0.9, 0.1), American(10, 0.25, False)
    assert jq.price(model, put, jq.Market(spot, 0.1), GRID) == pytest.approx(published, abs=2e-5)


@settings(max_examples=4, phases=[Phase.generate], derandomize=True, deadline=None)
@given(st.floats(0, 0.8), st.floats(-0.9, 0.5), st.floats(0.05, 3), st.booleans())
def test_an_american_that_is_never_exercised_is_european(sigma, rho, maturity, is_call):
    model, market = jq.Heston(0.05, 2, 0.04, sigma, rho), jq.Market(100, 0.04 if is_call else -0.01)
    found = jq.price(model, American(105, maturity, is_call), market, GRID)
    european = jq.price(model, jq.European(105, maturity, is_call), market)
    assert found == pytest.approx(float(european), abs=1e-3)


def test_limits_of_an_american():
    assert jq.price(HESTON, American(110, 0, False), MARKET, GRID) == 10
    assert jq.price(HESTON, American(300, 1, False), MARKET, GRID) == 200
    assert jq.price(HESTON, American(0, 1, True), MARKET, GRID) == 100
    still = jq.Heston(0, 1, 0, 0, 0)
    assert jq.price(still, American(90, 1), MARKET, GRID) == pytest.approx(
        100 * np.exp(-0.01) - 90 * np.exp(-0.03), abs=1e-5
    )


def test_european_is_below_bermudan_is_below_american():
    products = jq.European(100, 1, False), Bermudan(100, 1, 5, False), American(100, 1, False)
    prices = [
        jq.price(HESTON, p, MARKET, m) for p, m in zip(products, (None, GRID, GRID), strict=True)
    ]
    assert (np.diff(prices) > 0.01).all()


def test_refusals():
    with pytest.raises(ValueError, match="needs Heston or Bates"):
        jq.price(jq.BlackScholes(0.2), American(100, 1), MARKET, GRID)
    with pytest.raises(ValueError, match="watched continuously"):
        jq.price(HESTON, jq.OneTouch(120, 1, "up", None), MARKET, GRID)
    with pytest.raises(ValueError, match="multiple of 4"):
        VarianceGrid(dates=30)
    with pytest.raises(ValueError, match="more states"):
        jq.price(jq.Heston(0.04, 2, 0.04, 2, 1), American(100, 1, False), MARKET, GRID)


@slow
@pytest.mark.parametrize("model", [HESTON, BATES])
def test_against_finite_differences(model):
    # QuantLib's American is of first order in time and of second in space.
    grids = (50, 200, 40), (100, 200, 40), (50, 400, 80)
    coarse, in_time, in_space = (quantlib(model, -1, None, grid) for grid in grids)
    limit = coarse + 2 * (in_time - coarse) + 4 / 3 * (in_space - coarse)
    found = jq.price(model, American(100, 1, False), MARKET, GRID)
    assert found == pytest.approx(limit, abs=3e-3)
    days = [30, 100, 290, 365]
    found = jq.price(model, Bermudan(100, 1, np.array(days[:-1]) / 365, False), MARKET, GRID)
    assert found == pytest.approx(quantlib(model, -1, days, (50, 400, 80)), abs=3e-3)


@slow
def test_exercise_today_and_at_maturity_only():
    strikes = np.array([100.0, 200.0])
    found = jq.price(BATES, Bermudan(strikes, 1, [0.0, 1.0], False), MARKET, GRID)
    european = jq.price(BATES, jq.European(100, 1, False), MARKET)
    np.testing.assert_allclose(found, [european, 100], atol=1e-4)


@slow
def test_barriers_against_simulation():
    products = [
        jq.Barrier(100, 1, 120, "up", "out", 12, rebate=2.0),
        jq.Barrier(100, 1, 85, "down", "in", [0.0, 0.3, 0.7], is_call=False, rebate=1.0),
        jq.OneTouch(90, 1, "down", 50),
    ]
    simulated = jq.estimate(BATES, products, MARKET, monte_carlo(400_000))
    for found, each in zip(jq.price(BATES, products, MARKET, GRID), simulated, strict=True):
        assert_within_errors(each.value, each.error, found)


@slow
def test_in_plus_out_is_the_vanilla_on_either_side_of_the_barrier():
    market = jq.Market(np.array([100.0, 125.0]), 0.03)
    pair = [jq.Barrier(100, 1, 120, "up", knock, 12) for knock in ("in", "out")]
    knocked_in, knocked_out = jq.price(HESTON, pair, market, GRID)
    assert knocked_out[1] == 0
    vanilla = jq.price(HESTON, jq.European(100, 1), market)
    np.testing.assert_allclose(knocked_in + knocked_out, vanilla, atol=1e-5)


@slow
@pytest.mark.parametrize(
    "product", [American(100, 1), Bermudan(100, 1, 4), jq.Barrier(100, 1, 10, "down", "out", 2)]
)
def test_greeks_without_exercise_or_touch_are_european(product):
    market = jq.Market(100, jq.Curve([0.4, 2.0], [0.02, 0.04]))
    found = jq.greeks(HESTON, product, market, VarianceGrid(16, 256, 16))
    exact = jq.greeks(HESTON, jq.European(100, 1), market)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=2e-3)


@slow
@pytest.mark.parametrize(
    "product",
    [American(100, 1, False), Bermudan(100, 1, 6, False), jq.Barrier(100, 1, 120, "up", "out", 6)],
)
def test_the_gradient_matches_differences(product):
    def value(inputs):
        return jq.estimate(*inputs, VarianceGrid(16, 256, 32)).value

    def of_continuous(x):
        model, strike, market = x
        return value((model, eqx.tree_at(lambda p: p.strike, product, strike), market))

    inputs = HESTON, product.strike, MARKET
    np.testing.assert_allclose(
        flat_slopes(jax.grad(of_continuous)(inputs)),
        central_differences(of_continuous, inputs, 1e-3),
        rtol=5e-3,
    )


@slow
def test_the_boundary_parts_exercise_from_holding():
    put = American(100, 1, False)
    times, spots, variances = GRID._boundary(HESTON, put, MARKET)
    assert spots.shape == (times.size, variances.size)
    assert (np.diff(spots[0]) < 0).all()
    assert (spots[-1] == 100).all()
    critical = np.interp(0.04, variances, spots[0])
    below, above = (jq.Market(critical * x, 0.03, 0.01) for x in (0.98, 1.03))
    assert jq.price(HESTON, put, below, GRID) == 100 - below.spot
    assert jq.price(HESTON, put, above, GRID) > 100 - above.spot + 1e-3
    assert (GRID._boundary(HESTON, put, jq.Market(100)).spot[:-1] == 0).all()
