"""Short rates, and Heston's model with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import hyp1f1, poch

import jaxquant as jq
from jaxquant._methods.fourier import inversion
from jaxquant._models.processes.cir import CIR
from jaxquant._models.rates.heston_cir import HestonCIR
from jaxquant._models.rates.heston_hull_white import HestonHullWhite
from jaxquant._models.rates.root_process import root_moments
from jaxquant._models.rates.short_rates import CIRRate, HullWhite, Vasicek

from ..helpers import MARKET, assert_within_errors, build, monte_carlo, read_jsonl
from .hybrid_reference import drift_and_volatility, h2_cir

CASES = {c["id"]: c for c in read_jsonl("european_thesis.jsonl") if "rho_sr" in c["model"]}
THESIS = (0.1, 1.0, 0.04, 0.35, -0.8, 0.02, 0.03, 0.02, 0.05, 0.6)
U = np.linspace(0.0, 15.0, 16) - 0.5j
QUOTES = jq.datasets.eurostoxx50()
slow = pytest.mark.slow
log_cf = jax.jit(lambda model, u, t: model.log_cf(u, t))
moments = jax.jit(root_moments)


def contract(case):
    strikes = np.resize(case["strikes"], 7)
    return build(case["model"]), jq.European(strikes, case["maturity"]), jq.Market(**case["market"])


@pytest.mark.parametrize("kappa", [0.01, 0.8])
def test_bonds_match_quantlib(kappa):
    curve = ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed())
    hull_white = ql.HullWhite(ql.YieldTermStructureHandle(curve), kappa, 0.02)
    pairs = [
        (HullWhite(kappa, 0.02).bond(7.0, MARKET, 2.0, 0.01), hull_white.discountBond(2, 7, 0.04)),
        *(
            (ours(0.02, kappa, 0.04, 0.02).bond(7.0), theirs.discountBond(0, 7, 0.02))
            for ours, theirs in [
                (Vasicek, ql.Vasicek(0.02, kappa, 0.04, 0.02)),
                (CIRRate, ql.CoxIngersollRoss(0.02, 0.04, kappa, 0.02)),
            ]
        ),
    ]
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=1e-10)


def test_curve_of_zero_shift_is_the_references():
    case = CASES["cir-e13-h1-T5"]
    found = build(case["model"]).curve([5.0]).zero_rates
    np.testing.assert_allclose(found, case["market"]["rate"], rtol=1e-11)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: HestonCIR(*THESIS[:-1], 0.7), r"rho\^2 \+ rho_sr\^2"),
        (lambda: HestonCIR(0.0, *THESIS[1:]), "v0 > 0"),
        (lambda: HestonCIR(*THESIS, "H3"), "approximation"),
        (lambda: HestonCIR(*THESIS).curve([0.0, 1.0]), "times"),
        (lambda: jq.MarketModel().curve([0.0, 1.0]), "^times"),
        (lambda: HullWhite(0.1, 0.01).bond(1.0, MARKET, 2.0), "maturity - time"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@given(*(st.floats(*x) for x in [(0.005, 0.2), (0.1, 4), (0.01, 0.1), (0.2, 1.2), (0.05, 15)]))
def test_moments_of_the_root_match_kummers_function(x0, kappa, theta, sigma, t):
    found = moments(CIR(kappa, theta, sigma), x0, t)
    e, shape = np.exp(-kappa * t), 2 * kappa * theta / sigma**2
    c = sigma**2 * (1 - e) / (2 * kappa)
    m = np.sqrt(c) * poch(shape, 0.5) * hyp1f1(-0.5, shape, -x0 * e / c)
    mu, psi = drift_and_volatility(x0, kappa, theta, sigma, t)
    square = max(sigma**2 * e * float(found.spreading), 0.0)
    np.testing.assert_allclose([found.m, found.mu, square], [m, mu, psi**2], atol=2e-8, rtol=0)


@pytest.mark.parametrize(
    ("parameters", "t"),
    [
        (THESIS, 1.0),
        (THESIS, 10.0),
        ((0.1, 1.0, 0.04, 0.35, -0.5, 0.06, 0.5, 0.02, 0.15, -0.4), 6.0),  # Both variances peak.
    ],
)
def test_h2_cir_matches_scipy(parameters, t):
    found = np.exp(log_cf(HestonCIR(*parameters), U, t))
    np.testing.assert_allclose(found, h2_cir(parameters, U, t), atol=2e-9, rtol=0)


def test_h2_cir_has_unit_mass_and_reprices_the_forward():
    found = log_cf(HestonCIR(*THESIS), np.resize([0, -1j], U.size), 5.0)
    np.testing.assert_allclose(found, 0, atol=1e-13)


def test_h2_cir_is_heston_when_the_rate_is_certain():
    found = log_cf(HestonCIR(*THESIS[:8], 0.0, 0.6), U, 5.0)
    np.testing.assert_allclose(found, log_cf(jq.Heston(*THESIS[:5]), U, 5.0), atol=1e-11)


@pytest.mark.parametrize("name", ["cir-go-h1-T10", "hw-go3-h1-T10", "hw-go3-h2-T10"])
def test_transform_gives_the_reference_price_by_a_plain_sum(name):
    case, u = CASES[name], np.arange(0.05, 60.0, 0.1)
    phi = np.exp(log_cf(build(case["model"]), u - 0.5j, 10.0))
    k = np.log(np.array(case["strikes"]) / 100) - 10 * case["market"]["rate"]
    integral = 0.1 / np.pi * (np.exp(-1j * np.outer(k, u)) * phi).real @ (1 / (u * u + 0.25))
    np.testing.assert_allclose(100 * (1 - np.exp(k / 2) * integral), case["calls"], atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "cir-e13-h2-T1" else slow)
        for name in CASES
        if "mc_calls" in CASES[name] and "h2" in name
    ],
)
def test_simulation_matches_the_true_model(name):
    case = CASES[name]
    model, option, market = contract(case)
    found = jq.estimate(
        model, jq.European([0.0, *option.strike], option.maturity), market, monte_carlo()
    )
    truth, error = (np.resize(case[key], 7) for key in ("mc_calls", "mc_stderr"))
    assert_within_errors(found.value, found.error, [market.spot, *truth], np.append(0, error))


@slow
@pytest.mark.parametrize("name", CASES)
def test_reference_prices(name):
    case = CASES[name]
    found = jq.estimate(*contract(case))
    miss = np.abs(found.value - np.resize(case["calls"], 7))
    assert miss.max() < 1e-8 * case["market"]["spot"]
    assert (miss <= found.error + case["tolerance"]).all()


@slow
def test_growing_transform_is_priced_with_its_error_or_refused():
    option = jq.European(np.resize([80.0, 100.0, 120.0], 7), 10.0)
    wild = HestonHullWhite(0.05, 0.3, 0.05, 0.6, -0.3, 0.01, 0.01, -0.6, "H1")
    with pytest.raises(ValueError, match="cannot price"):
        jq.price(wild, option, MARKET)
    found = jq.estimate(
        HestonCIR(*THESIS),
        jq.European(np.full(7, 1000.0), 10.0),
        jq.Market(1000.0, 0.019358136228771),
    )
    assert 1e-5 < found.error[0] < 1e-2
    assert abs(found.value[0] - 346.71) < 0.005 + found.error[0]


@slow
def test_two_derivatives_are_right_where_both_variances_peak():
    start = np.array([0.1, 1.0, 0.04, 0.35, -0.5, 0.06, 0.5, 0.02, 0.15, -0.4, 6.0])

    def cf(x):
        return jnp.exp(HestonCIR(*x[:-1]).log_cf(U, x[-1]))

    slopes = jax.jit(lambda x: jax.jacfwd(lambda x: (cf(x),) * 2, has_aux=True)(x))
    first, second = slopes(start)[0], jax.jit(jax.jacfwd(jax.jacfwd(cf)))(start)
    for direction in np.diag(start):
        at = [slopes(start + h * direction) for h in 2e-3 * np.array([-2, -1, 1, 2])]
        at = [np.stack([value, slope @ direction]) for slope, value in at]
        differences = (8 * (at[2] - at[1]) - at[3] + at[0]) / 24e-3
        found = first @ direction, second @ direction @ direction
        np.testing.assert_allclose(found, differences, atol=1e-6)


@slow
def test_h2_cir_converges_from_the_class_without_the_full_rule(monkeypatch):
    quotes = jq.datasets.eurostoxx50()
    with monkeypatch.context() as patch:
        patch.setattr(inversion, "find_turn", None)
        fit = jq.calibrate(HestonCIR, quotes, objective="price")
    assert fit.converged and fit.rmse < 1.9202
    full = jax.jit(jq.price)(fit.model, quotes.options, quotes.market)
    np.testing.assert_allclose(quotes.price + fit.price_errors, full, rtol=0, atol=1e-8 * 2461)


@slow
def test_an_interpolated_transform_gives_the_gradient_of_the_full_rule():
    options = jq.European(np.array([[70.0], [100.0], [140.0]]), np.array([0.02, 1.0, 5.0]))
    slopes = jax.value_and_grad(lambda model: jq.price(model, options, MARKET).sum())
    full = jax.jit(slopes)
    for rho_sr in -0.55, 0.0, 0.55:
        model = HestonCIR(*THESIS[:-1], rho_sr)
        found, expected = (np.array(jax.tree.leaves(f(model))) for f in (slopes, full))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5)


@given(
    y=st.lists(st.floats(-30, 30), min_size=9, max_size=9),
    fixed=st.sampled_from(["rho", "rho_sr", "v0"]),
)
def test_a_fit_can_only_choose_correlations_that_go_together(y, fixed):
    loss = jq.CalibrationLoss(HestonCIR(*THESIS), QUOTES, fixed=fixed, feller=True)
    model = loss.decode(np.array(y))
    assert all(model.constraints().values()) and max(model.r0, model.rate_theta) <= 0.5
    middling = np.array(y) / 10
    np.testing.assert_allclose(loss.encode(loss.decode(middling)), middling, atol=1e-8)


def test_a_subclass_with_a_table_of_its_own_has_derivatives():
    class Tilted(HestonHullWhite):
        tilts: jax.Array = jq.parameter(vector=True, default=(0.0, 0.0, 0.0))

    model = Tilted(*THESIS[:5], 0.1, 0.01, 0.3)
    slopes = jax.eval_shape(jax.jacfwd(lambda x: x.log_cf(U, 1.0).real), model)
    assert slopes.tilts.shape == (U.size, 3)


def test_bounds_replace_the_usual_ceiling_on_a_rate():
    loss = jq.CalibrationLoss(HestonCIR(*THESIS), QUOTES, bounds={"r0": (None, None)})
    assert loss.decode(np.ones(10)).r0 > 0.5


@pytest.mark.parametrize(
    "make",
    [
        lambda sigma: HullWhite(0.1, sigma),
        lambda sigma: Vasicek(0.02, 0.1, 0.03, sigma),
        lambda sigma: jq.HestonHullWhite(0.04, 1.5, 0.04, 0.5, -0.7, 0.1, sigma, 0.3),
        lambda sigma: jq.SABRHullWhite(0.2, 1.0, 0.4, -0.4, 0.1, sigma, 0.3),
        lambda sigma: jq.MarketModel(rate_sigma_2=sigma),
    ],
)
def test_a_normal_rate_volatility_in_percent_is_warned_of(make):
    with pytest.warns(UserWarning, match="typed in percent"):
        make(1.0)
