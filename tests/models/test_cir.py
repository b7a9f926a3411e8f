import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import jaxquant as jq
from jaxquant._models.processes.cir import CIR
from jaxquant._models.processes.quadratic_exponential import _sample, quadratic_exponential

from ..helpers import assert_within_errors, monte_carlo


@pytest.mark.parametrize("sigma", [0.0, 1e-7, 1.0, 3.0])
@pytest.mark.parametrize("rho", [-0.9, 0.95])
def test_loadings_solve_the_riccati_equation_across_branch_cuts(sigma, rho):
    u = np.array([0.3, 5.0, 40.0]) - 0.5j
    c, b = -0.5 * u * (u + 1j), 0.5 - 1j * rho * sigma * u

    def slope(_, y):
        return np.concatenate([0.5 * 0.04 * y[3:], c - b * y[3:] + sigma**2 * y[3:] ** 2 / 2])

    truth = solve_ivp(slope, (0, 10), np.zeros(6, complex), rtol=1e-11, atol=1e-12).y[:, -1]
    found = jax.jit(CIR.loadings)(CIR(0.5, 0.04, sigma), c, b, 10.0)
    np.testing.assert_allclose(np.concatenate(found), truth, rtol=1e-8)


def test_simulated_variance_keeps_its_mean_when_feller_fails():
    model = jq.Heston(0.04, 0.5, 0.04, 1.0, 0.1)
    paths = jq.simulate(model, [0.0, 0.01, 0.5, 3.0], jq.Market(100), monte_carlo())
    assert paths.spot.shape == (100_000, 4) and (paths.spot > 0).all()
    np.testing.assert_array_equal(paths.spot[:, 0], 100)
    variance = np.asarray(paths.variance)[:, 1:]
    assert_within_errors(variance.mean(0), variance.std(0) / 100_000**0.5, 0.04)


def test_martingale_correction_holds_over_one_long_step():
    model, method = jq.Heston(0.09, 1.0, 0.09, 1.0, -0.9), monte_carlo(steps_per_year=0.5)
    assert_within_errors(*jq.estimate(model, jq.European(0, 2.0), jq.Market(100), method), 100)


@pytest.mark.parametrize(("sigma", "form"), [(0.0, 2), (0.3, 2), (2.0, 2), (2.0, 1), (0.03, 0)])
def test_each_form_of_qe_has_the_values_and_automatic_derivatives_of_the_general_one(sigma, form):
    rng = np.random.default_rng(0)
    m, z = 10 ** rng.uniform(-5, 0, 2000), rng.normal(size=2000)
    inputs = m, 0.01 * m, sigma, -0.7
    tangents = m * rng.normal(size=2000), 0.01 * m * rng.normal(size=2000), 0.8, 1.3

    def slopes(f):
        return jax.jit(lambda: jax.jvp(lambda *x: f(*x, z, ndtr(z)), inputs, tangents))()

    automatic = slopes(lambda *x: _sample(2, *x)[0])
    found = slopes(lambda *x: quadratic_exponential(form, *x))
    np.testing.assert_allclose(found, automatic, rtol=1e-8, atol=1e-13)
