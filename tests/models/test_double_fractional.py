import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._models.levy.double_fractional import DoubleFractional
from jaxquant._models.levy.fmls import FMLS

from ..helpers import MARKET

U = np.array([0, -1j, 0.3, 1 - 0.5j, 8 - 0.5j, 40 - 0.5j, 1e4 - 0.5j, 1e10 - 0.5j])
cf = jax.jit(lambda model, t: model.cf(U, t))


@pytest.mark.parametrize("derivative", ["caputo", "riesz-feller"])
def test_first_order_in_time_is_fmls_and_any_order_keeps_the_forward(derivative):
    for alpha in 1.2, 2.0:
        found = cf(DoubleFractional(0.2, alpha, 1.0, derivative), 2.0)
        np.testing.assert_allclose(found, cf(FMLS(0.2, alpha), 2.0), atol=1e-12)
    for gamma in 0.3, 1.4:
        found = cf(DoubleFractional(0.2, 1.7, gamma, derivative), 5.0)
        np.testing.assert_allclose(found[:2], 1.0, atol=1e-12)
        assert (np.abs(found[2:]) < 1).all()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="gamma < alpha"):
        DoubleFractional(0.2, 1.3, 1.5)
    with pytest.raises(ValueError, match="riesz-feller"):
        DoubleFractional(0.2, 1.7, 0.9, "riemann")


@pytest.mark.slow
def test_half_order_is_black_scholes_on_a_half_normal_clock():
    # E_(1/2)(z) is the mean of exp(z T), where T is the size of a normal of variance 2.
    x, w = np.polynomial.legendre.leggauss(400)
    clock = (2 * (x + 1)) ** 2
    weight = w * 8 * (x + 1) * np.exp(-(clock**2) / 4) / np.sqrt(np.pi)
    growth = np.exp(0.04 * clock) / (weight @ np.exp(0.04 * clock))
    strikes = np.array([70.0, 100.0, 130.0])
    market = jq.Market(100 * growth[:, None])
    calls = jq.price(jq.BlackScholes(0.08**0.5), jq.European(strikes, clock[:, None]), market)
    option = jq.European(strikes * np.exp(0.02), 1.0)
    found = jq.price(DoubleFractional(0.2, 2.0, 0.5), option, MARKET) * np.exp(0.01)
    np.testing.assert_allclose(found, weight @ calls, rtol=0, atol=1e-6)
