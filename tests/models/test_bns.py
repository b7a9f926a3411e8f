"""The Ornstein-Uhlenbeck transforms, against quadrature of their Lévy measures."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.special import wofz

import jaxquant as jq
from jaxquant._models.processes.ou import GammaOU

U = np.array([x - 1j * y for x in (0.0, 0.7, 12.0, 300.0) for y in (0.0, 0.5, 1.0)])
PROCESSES = pytest.mark.parametrize("process", ["gamma", "inverse_gaussian"])
CASES = pytest.mark.parametrize(
    ("lam", "rho", "t"),
    [(1.2, -2.0, 1.0), (1.2, -2.0, 1 / 365), (8.0, 4.9, 30.0), (1e-6, -9.0, 2.0), (0.5, 0.0, 30.0)],
)
V0, A, B = 0.04, 0.3, 5.0

log_cf = jax.jit(lambda model, t: model.log_cf(U, t))
log_cf_after = jax.jit(lambda model, start, t, power: model.log_cf_after(U, start, t, power))
log_variation_mgf = jax.jit(jq.BNS.log_variation_mgf)


def integrate(f, end):
    return quad_vec(f, 0, end, epsabs=1e-12, epsrel=1e-12, points=end * 0.1 ** np.arange(1, 7))[0]


def cumulant(process, c):
    return A * c / (B - c if process == "gamma" else np.sqrt(B * B - 2 * c))


def loadings(process, lam, c, c_jump, c_end, t):
    """The two terms of log E[exp(c int v + c_jump z + c_end v_t)], the second per unit of v0."""

    def loading(s):
        return -c * np.expm1(-lam * s) / lam + c_end * np.exp(-lam * s)

    return integrate(lambda s: lam * cumulant(process, c_jump + loading(s)), t), loading(t)


@PROCESSES
@CASES
def test_transforms_match_quadrature(process, lam, rho, t):
    model = jq.BNS(V0, lam, A, B, rho, process=process)
    growth = lam * cumulant(process, rho)
    after, D = loadings(process, lam, -U * (U + 1j) / 2, 1j * U * rho, 0, t)
    after = after - 1j * U * t * growth
    np.testing.assert_allclose(log_cf(model, t), after + D * V0, rtol=1e-9, atol=1e-9)
    for power in (0.0, 1.0):
        before, loading = loadings(process, lam, 0, power * rho, D, 2.0)
        expected = after + before + loading * V0 - 2 * power * growth
        found = log_cf_after(model, 2.0, t, power)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("lam", "t"), [(1.2, 1.0), (8.0, 30.0), (1e-6, 2.0)])
def test_joint_transform_of_the_integral_and_the_end(lam, t):
    c, c_end = -U * (U + 1j) / 2, 1j * U[::-1]
    jumps, loading = loadings("gamma", lam, c, 0, c_end, t)
    found = jax.jit(GammaOU.log_joint_mgf)(GammaOU(lam, A, B), V0, c, c_end, t)
    np.testing.assert_allclose(found, jumps + loading * V0, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("lam", "rho", "t"), [(1.2, -2.0, 1.0), (8.0, -0.1, 30), (1, -9.0, 0.01)])
def test_gamma_variation_matches_the_faddeeva_function(lam, rho, t):
    c = np.array([-x * np.exp(1j * y) for x in (0.1, 30, 1e4, 1e7) for y in (0, 1, -np.pi / 2)])
    root = np.sqrt(-c * rho**2)

    def exponent(s):
        p = B + c * np.expm1(-lam * s) / lam
        return lam * A * (B * np.sqrt(np.pi) / (2 * root) * wofz(0.5j * p / root) - 1)

    expected = integrate(exponent, t) - c * V0 * np.expm1(-lam * t) / lam
    found = log_variation_mgf(jq.BNS(V0, lam, A, B, rho), c, t)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-8)


def test_inverse_gaussian_variation_matches_its_levy_density():
    lam, rho, t, c = 1.2, -2.0, 2.0, np.array([-0.1, -30, -3 + 20j, 4j])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    decayed = -np.expm1(-lam * t * (nodes[:, None] + 1) / 2) / lam

    def integrand(root):
        z = root**2
        density = A / np.sqrt(2 * np.pi) * (1 / z + B * B) * np.exp(-B * B * z / 2)
        return lam * t / 2 * density * (weights @ np.expm1(c * z * (decayed + rho**2 * z)))

    expected = integrate(integrand, 2.0) - c * V0 * np.expm1(-lam * t) / lam
    found = log_variation_mgf(jq.BNS(V0, lam, A, B, rho, process="inverse_gaussian"), c, t)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@PROCESSES
def test_slope_of_the_variation_transform_is_the_expected_variation(process):
    lam, rho, t = 1.2, -2.0, 2.0
    model = jq.BNS(V0, lam, A, B, rho, process=process)
    slope = jax.jit(jax.grad(lambda c: model.log_variation_mgf(c + 0j, t).real))(0.0)
    squares = 2 * A / B ** (2 if process == "gamma" else 3)
    integral = A / B * t - (V0 - A / B) * np.expm1(-lam * t) / lam
    np.testing.assert_allclose(slope, integral + rho**2 * lam * t * squares, rtol=1e-9)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="process must be one of"):
        jq.BNS(V0, 1.0, A, B, -1.0, process="normal")
    with pytest.raises(ValueError, match="finite forward"):
        jq.BNS(V0, 1.0, A, 1.0, 0.6, process="inverse_gaussian")
