import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxquant as jq

from ..helpers import MARKET, central_differences


def exact_black(k, s):
    """The out-of-the-money option on a unit forward, and the conditioning of its inverse."""
    with mpmath.workdps(60):
        strike, side = mpmath.mpf(float(np.exp(k))), 1 if k >= 0 else -1
        d = -mpmath.log(strike) / s + mpmath.mpf(s) / 2
        value = side * (mpmath.ncdf(side * d) - strike * mpmath.ncdf(side * (d - s)))
        return float(value), float(value / (s * mpmath.npdf(d)))


def test_implied_vol_is_good_to_near_machine_precision():
    grid = [
        (side * z * s, s)
        for s in np.geomspace(1e-3, 8, 25)
        for z in (0, 1e-3, 0.1, 0.5, 1, 2, 4, 8, 20)
        for side in (1, -1)
        if z * s < 30
    ]
    k, s = np.array(grid).T
    price, conditioning = np.array([exact_black(*each) for each in grid]).T
    found = jq.implied_vol(price, jq.European(np.exp(k), 1.0, k >= 0), jq.Market(1.0))
    # Rounding the strike's logarithm moves the volatility by about 1e-16/s.
    assert (np.abs(found / s - 1) < 2e-14 * np.maximum(conditioning, 1) + 4e-16 / s).all()


@given(st.floats(-2.5, 2.5), st.floats(0.01, 2), st.floats(0.003, 10), st.booleans())
def test_implied_vol_inverts_the_price(z, vol, maturity, is_call):
    option = jq.European(100 * np.exp(0.02 * maturity + z * vol * maturity**0.5), maturity, is_call)
    price = jq.price(jq.BlackScholes(vol), option, MARKET)
    assert jq.implied_vol(price, option, MARKET) == pytest.approx(vol, rel=1e-7)


@pytest.mark.parametrize(("strike", "price"), [(100.0, 8.0), (80.0, 23.0), (130.0, 2.0)])
def test_implied_vol_derivatives(strike, price):
    def vol(x):
        return jq.implied_vol(x[0], jq.European(x[1], x[2]), jq.Market(x[3], x[4], 0.01))

    x = np.array([price, strike, 1.3, 100.0, 0.01])
    slope = jax.jit(jax.grad(vol))
    np.testing.assert_allclose(slope(x), central_differences(vol, x), rtol=1e-6)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(vol))(x), central_differences(slope, x), rtol=1e-5, atol=1e-9
    )


def test_no_time_value_is_zero_volatility():
    assert jq.implied_vol(1576.65, jq.European(500, 93 / 360), jq.Market(2076.65)) == 0


def test_only_elements_outside_the_bounds_are_nan():
    vols = jq.implied_vol([11.73, 14.0, 86.0], jq.European(75, 0.6767), jq.Market(85.37, 0.043))
    assert np.isnan(vols).tolist() == [True, False, True]


def test_curve_has_flat_forwards_between_its_knots():
    curve = jq.Curve([1, 3], [0.02, 0.04])
    np.testing.assert_allclose(
        -np.log(curve.discount([0, 0.5, 1, 2, 3, 5])), [0, 0.01, 0.02, 0.07, 0.12, 0.2], atol=1e-15
    )
    assert jq.Market(100, curve, 0.01).forward(3) == pytest.approx(100 * np.exp(0.09))
