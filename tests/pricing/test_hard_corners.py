"""The default method where an optimiser may wander."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxquant as jq
from jaxquant._core.parameters import parameters, replace

from ..helpers import flat_slopes
from ..models.test_every_model import ALL, names, value
from . import mixtures

MARKET = jq.Market(100.0, rate=-0.01, dividend=0.02)
MATURITIES = [1 / 365, 0.1, 2.0, 30.0]
MONEYNESS = np.array([0.05, 0.7, 1.002, 1.3, 20.0])


def check_puts(model, t, truth):
    forward, discount = 100 * np.exp(-0.03 * t), np.exp(0.01 * t)
    found, slopes = value(model, t, MARKET, forward * MONEYNESS, -1.0)
    miss = np.abs(found.value - discount * forward * truth)
    assert miss.max() < 1e-8 * 100, (model, t, miss)
    assert (miss <= found.error + 2e-9).all(), (model, t, miss, found.error)
    assert found.error.max() < 1e-8 * 100 and found.value.min() >= 0
    assert np.isfinite(flat_slopes(slopes, (5,))).all(), (model, t)


def heston_puts(t, v0, kappa, theta, sigma, rho):
    """The textbook form of Albrecher and others, by QUADPACK's rule for oscillating integrands."""

    def log_phi(u):
        z = u - 0.5j
        b = kappa - 1j * rho * sigma * z
        d = np.sqrt(b * b + sigma**2 * (u * u + 0.25))
        g, e = (b - d) / (b + d), np.exp(-d * t)
        A = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * e) / (1 - g)))
        return (A + v0 * (b - d) * (1 - e) / (1 - g * e)) / sigma**2

    edges = [0.0, *2.0 ** np.arange(-1, 24)]
    totals = np.zeros(len(MONEYNESS))
    for low, high in itertools.pairwise(edges):
        if log_phi(low).real < -30:
            break
        for (i, k), (weight, part) in itertools.product(
            enumerate(np.log(MONEYNESS)), [("cos", np.real), ("sin", np.imag)]
        ):
            totals[i] += integrate.quad(
                lambda u, part=part: part(np.exp(log_phi(u))) / (u * u + 0.25),
                *(low, high),
                weight=weight,
                wvar=k,
                epsabs=1e-13,
                limit=400,
            )[0]
    return MONEYNESS - np.sqrt(MONEYNESS) * totals / np.pi


@pytest.mark.parametrize("name", ["Heston"])
@pytest.mark.parametrize("t", MATURITIES)
def test_heston_sweep(name, t):
    for (v0, kappa, theta), sigma, rho in itertools.product(
        [(0.04, 0.3, 0.04), (0.002, 8.0, 0.5)], [0.05, 1.0, 3.0], [-0.99, 0.99]
    ):
        fields = v0, kappa, theta, sigma, rho
        check_puts(jq.Heston(*fields), t, heston_puts(t, *fields))


LEVY = {
    "VarianceGamma": (mixtures.variance_gamma, [(5, 18, 38), (0.5, 0.3, 1.02), (200, 90, 120)]),
    "NIG": (mixtures.nig, [(9, -3, 0.7), (2, -1.99, 0.05), (3, 1.99, 0.2), (300, -20, 10)]),
    "Merton": (mixtures.merton, [(0.01, 10, -0.2, 0.01), (0.2, 0.01, -3, 1), (0.0, 1, -0.1, 0.2)]),
}


@pytest.mark.parametrize("name", LEVY)
@pytest.mark.parametrize("t", MATURITIES)
def test_levy_sweep(name, t):
    mixture, cases = LEVY[name]
    for fields in cases:
        check_puts(type(ALL[name])(*fields), t, mixture(MONEYNESS, t, *fields)[0])


@pytest.mark.parametrize(
    ("name", "fields", "t"),
    [
        ("Heston", (0.04, 0.3, 0.04, 3.0, -0.99), 1 / 365),
        ("Heston", (0.04, 0.3, 0.04, 3.0, 0.99), 30.0),
        ("Heston", (0.09, 2.0, 0.04, 0.0, 0.5), 1.0),
        ("Bates", (0.04, 1.0, 0.04, 0.5, -0.7, 0.0, -1.5, 0.3), 0.02),
        ("VarianceGamma", (5, 18, 38), 1 / 365),
        ("NIG", (3, 1.99, 0.2), 2.0),
    ],
)
def test_gradients_in_corners(name, fields, t):
    """A parameter on the edge of its domain is compared with the slope just inside."""
    model, strikes = type(ALL[name])(*fields), 100 * MONEYNESS
    inside = type(model)(*(x or 1e-8 for x in fields))
    slopes = flat_slopes(value(model, t, MARKET, strikes)[1][0], (5,))
    for i, (field, x, _) in enumerate(parameters(inside)):
        h = 1e-5 * max(abs(float(x)), 1.0 if fields[i] == 0 else 0.1)
        at = [
            value(replace(inside, {field: x + j * h}), t, MARKET, strikes)[0].value
            for j in range(3)
        ]
        difference = (4 * at[1] - 3 * at[0] - at[2]) / (2 * h)
        np.testing.assert_allclose(slopes[i], difference, rtol=1e-4, atol=2e-5, err_msg=field)


def test_gamma_is_smooth_for_variance_gamma_at_one_day():
    strikes, t = np.linspace(0.9, 1.1, 40), 1 / 365

    def put(spot):
        return jq.price(jq.VarianceGamma(5, 18, 38), jq.European(strikes, t), jq.Market(spot))

    truth = strikes * mixtures.variance_gamma(strikes, t, 5, 18, 38)[1]
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(put))(1.0), truth, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "fields", "rate", "t", "strike", "truth"),
    [
        ("Heston", (0.007, 0.8, 0.007, 0.1, -0.2), 0, 1 / 365, 200, 0),
        ("Heston", (0.007, 0.8, 0.007, 0.1, -0.2), 0, 1 / 365, 50, 50),
        ("Heston", (0.04, 1.5, 0.04, 0.3, -0.7), 0.05, 0.02, 100, 1.1775156238),
        ("Heston", (0.04, 1.5, 0.04, 0.5, -0.7), 0.05, 0.1, 150, 0),
        ("Heston", (0.09, 2, 0.04, 0, -0.4), 0, 1, 100, 9.8774570225),
        ("Heston", (0.04, 0.5, 0.04, 1, 0.5), 0, 10, 100, 19.0020899931),
        ("Heston", (0.04, 0.5, 0.04, 1, 0.5), 0, 0, 90, 10),
        ("Heston", (0.04, 0.5, 0.04, 1, 0.5), 0.05, 1, 0, 100),
        ("VarianceGamma", (0.12, 0.2, -0.14), 0.05, 9 / 360, 98, 2.359842),
    ],
)
def test_cases_that_other_libraries_get_wrong(name, fields, rate, t, strike, truth):
    model = (jq.Heston if name == "Heston" else jq.VarianceGamma.from_sigma_nu_theta)(*fields)
    found, slopes = value(model, t, jq.Market(100, rate), [strike] * 5)
    assert found.value[0] >= 0 and found.value[0] == pytest.approx(truth, abs=1e-6)
    assert np.isfinite(flat_slopes(slopes, (5,))).all()


def test_an_infinite_forward_is_an_error():
    model = jq.TimeChanged(jq.VarianceGamma(5, 20, 3), jq.CIRClock(0.5, 1, 2))
    with pytest.raises(ValueError, match="at index .1.*maturity 5.*infinite"):
        jq.price(model, jq.European(100, [0.1, 5]), MARKET)


@names(lambda model: isinstance(model, jq.AbstractLevyModel | jq.Heston | jq.Bates | jq.BNS))
@given(data=st.data(), t=st.floats(1 / 365, 30))
def test_prices_are_free_of_arbitrage_across_the_domain(name, data, t):
    """Each parameter moves up to a factor of ten towards or away from its bound."""
    moved = {}
    for field, x, domain in parameters(ALL[name]):
        factor = 10 ** data.draw(st.floats(-1, 1))
        if np.isfinite(domain.lower) and np.isfinite(domain.upper):
            moved[field] = domain.lower + (domain.upper - domain.lower) * factor / (1 + factor)
        else:
            edge = next((b for b in (domain.lower, domain.upper) if np.isfinite(b)), 0.0)
            moved[field] = edge + (float(x) - edge) * factor**0.5
    model = replace(ALL[name], moved)
    if not all(model.constraints().values()):
        return
    strikes = np.array([20.0, 90, 100, 110, 400])
    calls = np.asarray(value(model, t, jq.Market(100), strikes)[0].value)
    slopes = np.diff(calls, prepend=100) / np.diff(strikes, prepend=0)
    assert (calls >= np.maximum(100 - strikes, 0) - 1e-12).all()
    assert (slopes <= 1e-7).all() and (np.diff(slopes, prepend=-1) >= -1e-7).all()
