"""Rough Heston and rough Bergomi."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxquant as jq
from jaxquant._models.rough.kernel import Kernel
from jaxquant._models.rough.passage import passage

from ..helpers import MARKET, assert_within_errors, build, monte_carlo, read_jsonl
from .catalogue import MORE_MODELS

slow = pytest.mark.slow
HESTON, BERGOMI = MORE_MODELS["RoughHeston"], MORE_MODELS["RoughBergomi"]
CURVED = MORE_MODELS["RoughBergomi-Curve"]
BOTH = pytest.mark.parametrize("model", [HESTON, BERGOMI], ids=["Heston", "Bergomi"])
kernel_integral = jax.jit(lambda hurst, t: (k := Kernel.of(hurst)).total(k.lifetimes(t)))


def cases(kind):
    found = [case for case in read_jsonl("contracts_rough.jsonl") if case["kind"] == kind]
    assert len(found) >= 8
    return [(case, *(build(case[x]) for x in ("model", "product", "market"))) for case in found]


@given(st.floats(0.01, 0.5), st.floats(np.log(2e-5), np.log(10)))
def test_the_sum_of_exponentials_has_the_integral_of_the_kernel(hurst, log_t):
    exact = np.exp((hurst + 0.5) * log_t) / special.gamma(hurst + 1.5)
    assert kernel_integral(hurst, np.exp(log_t)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("nu", [0.005, 0.4, 5.0])
def test_a_passage_is_inverse_gaussian_and_moves_at_a_fixed_quantile(nu):
    random = np.random.default_rng(0)
    draws = random.normal(size=20_000), random.uniform(size=20_000)
    x, slope = jax.jit(lambda nu: jax.jvp(lambda nu: passage(nu, *draws)[1] ** 2, (nu,), (1.0,)))(
        nu
    )

    def law(nu):
        return stats.invgauss(nu**2, scale=nu**-2)

    assert stats.kstest(x, law(nu).cdf).pvalue > 1e-3
    x, h = np.asarray(x[:50]), 1e-4 * nu
    exact = (law(nu - h).cdf(x) - law(nu + h).cdf(x)) / (2 * h * law(nu).pdf(x))
    np.testing.assert_allclose(slope[:50], exact, rtol=1e-4, atol=1e-6)


def test_rough_heston_reference_prices_are_within_their_reported_errors():
    for case, *call in cases("rough-heston"):
        value, error = jq.estimate(*call)
        assert abs(value - case["value"]) <= error + case["tolerance"] < 1e-7 * 100, case["id"]


@given(
    st.floats(0.02, 0.2),
    st.floats(0.1, 8),
    st.floats(0, 1.5),
    st.floats(-0.95, 0.5),
    st.floats(0.003, 10),
)
def test_at_a_half_it_is_heston_within_its_reported_error(v0, kappa, sigma, rho, maturity):
    fields, option = (v0, kappa, 0.05, sigma, rho), jq.European(95.0, maturity)
    value, error = jq.estimate(jq.RoughHeston(*fields, 0.5), option, MARKET)
    exact = jq.estimate(jq.Heston(*fields), option, MARKET)
    assert abs(value - exact.value) <= error + exact.error < 1e-6 * 100


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match=r"hurst = 0.7 is outside its domain \(0, 0.5\]"):
        jq.RoughHeston(0.04, 1, 0.04, 0.3, -0.7, 0.7)
    with pytest.raises(ValueError, match=r"rho = 0.3"):
        jq.RoughBergomi(0.04, 1, 0.3, 0.1)
    with pytest.raises(ValueError, match="never falls"):
        jq.RoughBergomi(jq.Curve([1, 2], [0.09, 0.01]), 1, -0.5, 0.1)
    with pytest.raises(TypeError, match="a number or a Curve"):
        jq.RoughBergomi(jq.BlackScholes(0.2), 1, -0.5, 0.1)


def test_a_bergomi_variance_swap_reads_the_curve():
    found = jq.price(CURVED, jq.VarianceSwap(0.0, np.array([0.1, 0.65, 3.0])), jq.Market(100.0))
    np.testing.assert_allclose(found, [0.03, (0.009 + 0.041 / 2) / 0.65, 0.05])


@BOTH
def test_hedging_will_not_restart_from_the_variance_alone(model):
    spots, state = np.full((1, 2), 100.0), {"variance": np.full((1, 2), 0.04)}
    with pytest.raises(ValueError, match="remembers their whole past"):
        jq.hedge(
            model, jq.European(100, 1), MARKET, [0, 1], spots, state=state, method=monte_carlo(8)
        )


@slow
def test_the_heston_variance_swap_sums_its_series():
    def series(t):
        z = -0.5 * t**0.62
        return 0.05 - 0.01 * float(
            mpmath.nsum(lambda n: z**n / mpmath.gamma(0.62 * n + 2), [0, 200])
        )

    times = [0.01, 1.0, 10.0]
    found = jq.price(HESTON, jq.VarianceSwap(0.0, times), jq.Market(100.0))
    np.testing.assert_allclose(found, [series(t) for t in times], rtol=1e-10)


@slow
def test_heston_variance_contracts_agree_with_paths():
    book = [jq.VarianceSwap(0.04, 1.0), jq.VarianceOption(0.04, 1.0), jq.VolatilitySwap(0.2, 1.0)]
    simulated = jq.estimate(HESTON, book, MARKET, monte_carlo())
    for found, exact in zip(simulated, jq.price(HESTON, book, MARKET), strict=True):
        assert_within_errors(*found, exact)


@slow
@pytest.mark.parametrize("hurst", [0.05, 0.25, 0.5])
@pytest.mark.parametrize("maturity", [7 / 365, 1.0])
def test_heston_paths_agree_with_the_transform(hurst, maturity):
    model, scores = jq.RoughHeston(0.02, 1.5, 0.06, 0.6, -0.7, hurst), np.array([-2.0, -1, 0, 1])
    option = jq.European(100 * np.exp(0.17 * scores * maturity**0.5), maturity, scores > 0)
    found = jq.estimate(model, option, MARKET, monte_carlo(400_000))
    assert_within_errors(*found, jq.price(model, option, MARKET))


@slow
def test_another_transform_method_counts_the_error_of_the_solver():
    case, model, option, market = cases("rough-heston")[-1]
    value, error = jq.estimate(model, option, market, jq.COS())
    assert abs(value - case["value"]) <= error < 1e-4


@slow
def test_bergomi_reference_prices():
    for case, *call in cases("rough-bergomi"):
        value, error = jq.estimate(*call, monte_carlo(400_000))
        assert abs(value - case["value"]) < case["tolerance"] + 4 * error, case["id"]


@slow
def test_bergomi_variance_has_its_exact_law_on_uneven_dates():
    times = np.array([0.001, 0.2, 0.200001, 0.9])
    paths = jq.simulate(CURVED, times, MARKET, monte_carlo())
    assert list(paths.state) == ["variance"]
    log, deviation = np.log(paths.variance / np.array([0.03] * 3 + [0.041 / 0.7])), 1.2 * times**0.3
    assert_within_errors(log.mean(0), deviation / 100_000**0.5, -(deviation**2) / 2)
    assert_within_errors(log.std(0), deviation / 200_000**0.5, deviation)


@slow
def test_conditional_payoffs_are_those_of_black_scholes_without_volatility_of_variance():
    book = [
        jq.European([0.0, 90, 120], 0.7, [True, False, True]),
        jq.Digital(100.0, [0.0, 0.7]),
        jq.AssetOrNothing(105.0, 0.3, False),
        jq.PiecewiseLinear([90, 100, 110], [0, 10, 0], 0.7),
    ]
    found = jq.price(jq.RoughBergomi(0.04, 0, 0, 0.1), book, MARKET, monte_carlo(64))
    for each, exact in zip(found, jq.price(jq.BlackScholes(0.2), book, MARKET), strict=True):
        np.testing.assert_allclose(each, exact, atol=1e-9)


@slow
@BOTH
def test_early_exercise_is_bracketed_and_worth_more_than_a_european(model):
    market, method = jq.Market(100.0, 0.08), monte_carlo(20_000)
    lower, upper = jq.price_bounds(model, jq.Bermudan(105.0, 0.5, 6, False), market, method)
    european = jq.price(model, jq.European(105.0, 0.5, False), market, method)
    assert european + 0.2 < lower.value < upper.value + 4 * np.hypot(lower.error, upper.error)
    assert upper.value < 1.05 * lower.value


@slow
@BOTH
def test_the_greeks_of_a_barrier_agree_with_differences(model):
    option, method = jq.Barrier(100.0, 0.5, 85.0, "down", "out", None), monte_carlo(100_000)
    found = jq.greeks(model, option, MARKET, method, only=("delta", "vega"))
    spots = jq.price(model, option, jq.Market([98.0, 102.0], 0.03, 0.01), method)
    assert_within_errors(found.delta, found.error.delta, np.diff(spots) / 4, 2 * found.error.delta)
    low, high = (
        jq.estimate(model.shift_volatility(x), option, MARKET, method) for x in (-0.02, 0.02)
    )
    assert_within_errors(
        found.vega, found.error.vega, (high.value - low.value) / 0.04, high.error / 0.04
    )


@slow
def test_rough_heston_fits_the_euro_stoxx_better_than_heston():
    quotes = jq.datasets.eurostoxx50()
    fit = jq.calibrate(jq.RoughHeston, quotes)
    assert fit.converged and fit.vol_rmse < jq.calibrate(jq.Heston, quotes).vol_rmse


@slow
def test_bergomi_is_recovered_by_simulation_on_other_paths():
    strikes, maturities = np.tile([90.0, 95, 100, 105], 3), np.repeat([0.1, 0.3, 1.0], 4)
    options = jq.European(strikes, maturities, strikes > 100)
    prices = jq.price(CURVED, options, MARKET, monte_carlo(2**17, sobol=True))
    quotes = jq.Quotes.from_vols(
        strikes, maturities, jq.implied_vol(prices, options, MARKET), MARKET
    )
    method = jq.MonteCarlo(jax.random.key(1), 2**14, sobol=True)
    fit = jq.calibrate(
        jq.RoughBergomi(CURVED.xi, 2.0, -0.4, 0.1), quotes, fixed="xi", method=method
    )
    assert fit.converged and fit.vol_rmse < 1e-3
    found = fit.model.eta, fit.model.rho, fit.model.hurst
    np.testing.assert_allclose(found, (1.2, -0.7, 0.3), rtol=0.15)


@slow
@pytest.mark.parametrize("method", ["spline", "essvi"])
def test_a_surface_gives_the_forward_variance_of_the_model_behind_it(method):
    heston, times = jq.Heston(0.02, 2.0, 0.06, 0.3, -0.5), np.array([0.05, 0.5, 2.0])
    strikes = (100 * np.exp(0.2 * np.sqrt(times)[:, None] * np.linspace(-4, 2.5, 27))).ravel()
    options = jq.European(strikes, np.repeat(times, 27), strikes > 100)
    vols = jq.implied_vol(jq.price(heston, options, MARKET), options, MARKET)
    surface = jq.smooth(jq.Quotes.from_vols(strikes, options.maturity, vols, MARKET), method=method)
    curve = surface.forward_variance(times)
    assert set(times) <= set(surface.forward_variance().times.tolist())
    np.testing.assert_allclose(
        curve.zero_rates, 0.06 + 0.04 * np.expm1(-2 * times) / (2 * times), rtol=0.01
    )


@slow
def test_theta_on_a_knot_of_the_forward_variance_is_that_on_its_left():
    for t in (0.1, 0.3, 1.0):
        model = jq.RoughBergomi(jq.Curve([t, 2], [0.04, 0.1]), 0.0, 0.0, 0.1)
        found = jq.greeks(model, jq.European(100.0, t), MARKET, monte_carlo(64), only="theta")
        exact = jq.greeks(jq.BlackScholes(0.2), jq.European(100.0, t), MARKET, only="theta")
        np.testing.assert_allclose(found.theta, exact.theta, rtol=1e-8)


@slow
def test_a_subclass_whose_step_reads_the_spot_is_not_priced_conditionally():
    class Leveraged(jq.RoughBergomi):
        depends_on_spot = True

        def step(self, state, step):
            state, move = super().step(state, step)
            scale = jax.numpy.clip(100 / step.spot, 0.5, 2.0)
            whole = scale**2 * move.diffusion
            mean = scale * (move.mean + move.diffusion / 2) - whole / 2
            return state, jq.Increment(mean, scale**2 * move.variance, whole)

    model, method = Leveraged(0.04, 1.0, -0.5, 0.1), monte_carlo(8192)
    paid = np.maximum(jq.simulate(model, [1.0], MARKET, method).spot - 130, 0).mean()
    found = jq.price(model, jq.European(130.0, 1.0), MARKET, method)
    np.testing.assert_allclose(found, paid * np.exp(-0.03))


@slow
def test_the_simulated_derivative_in_a_correlation_of_minus_one_is_within_its_error():
    option = jq.European(100.0, 0.25)
    found = jq.greeks(
        jq.Heston(0.04, 1, 0.04, 0.3, -1), option, MARKET, monte_carlo(), only="model"
    )
    exact = jax.grad(jq.price)(jq.Heston(0.04, 1, 0.04, 0.3, -0.999), option, MARKET)
    assert found.error.model.rho < 0.6
    assert_within_errors(found.model.rho, found.error.model.rho, exact.rho)


@slow
def test_compare_fits_bergomi_by_the_simulation_that_it_is_given():
    quotes = jq.datasets.eurostoxx50()
    short, models = quotes[np.asarray(quotes.maturity) < 0.3], [jq.RoughBergomi, jq.BlackScholes]
    fits = jq.compare(models, jq.Digital(2400.0, 0.1), short, monte_carlo(2048), greeks=()).fits
    assert fits["RoughBergomi"].vol_rmse < fits["BlackScholes"].vol_rmse / 5


class WithNoise(jq.RoughHeston):
    """It adds an independent Brownian motion of variance 0.05 a year."""

    def log_cf(self, u, t):
        return super().log_cf(u, t) - 0.05 * t * u * (u + 1j) / 2

    def log_variation_mgf(self, c, t):
        return super().log_variation_mgf(c, t) + 0.05 * t * c


@slow
def test_a_subclass_prices_variance_by_its_own_transform():
    model, market = WithNoise(0.04, 1.0, 0.04, 0.0, -0.7, 0.1), jq.Market(100.0)
    swaps = [jq.VarianceSwap(0.0, 1.0), jq.VolatilitySwap(0.0, 1.0)]
    np.testing.assert_allclose(jq.price(model, swaps, market), [0.09, 0.3], atol=1e-6)
