import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from jaxquant._numerics.grouping import map_groups
from jaxquant._numerics.linear import solve_positive
from jaxquant._numerics.quadrature import filon
from jaxquant._numerics.special import pairs
from jaxquant._numerics.special.elementary import expm1_ratio, fast_log, log1p_ratio
from jaxquant._numerics.special.split_complex import in_real_arithmetic

RNG = np.random.default_rng(0)


def points(low, high):
    return 10 ** RNG.uniform(low, high, 2000) * np.exp(1j * RNG.uniform(-np.pi, np.pi, 2000))


@pytest.mark.parametrize(
    ("ours", "truth", "z"),
    [
        (jnp.sqrt, np.sqrt, points(-290, 290)),
        (jnp.log, np.log, points(-290, 290)),
        (lambda z: (2 + 1j) / z, lambda z: (2 + 1j) / z, points(-290, 290)),
        (jnp.exp, np.exp, points(-10, 2.5)),
        (jnp.expm1, special.expm1, points(-20, 2.5)),
        (jnp.log1p, special.log1p, points(-20, 20)),
        (
            lambda z: z**-3 + jnp.cosh(z) * abs(z),
            lambda z: z**-3 + np.cosh(z) * abs(z),
            points(-2, 1),
        ),
    ],
)
def test_real_arithmetic_matches_complex(ours, truth, z):
    real, imag = jax.jit(lambda z: in_real_arithmetic(ours, z))(z)
    np.testing.assert_allclose(np.asarray(real) + 1j * np.asarray(imag), truth(z), rtol=1e-14)


def test_fast_log():
    x = 10 ** RNG.uniform(-300, 300, 5000)
    np.testing.assert_allclose(fast_log(x), np.log(x), rtol=5e-16)
    assert np.isnan(fast_log(np.array([0.0, -1.0, np.nan]))).all()


def test_legendre_moments_are_spherical_bessel_functions():
    x = np.concatenate([np.linspace(-60, 60, 241), [1e-9, 1e3, -1e6]])
    n = np.arange(20)[:, None]
    # SciPy 1.14 gives NaN for a negative argument.
    truth = 2 * np.where(x < 0, (-1.0) ** n, 1.0) * special.spherical_jn(n, np.abs(x))
    np.testing.assert_allclose(jax.jit(filon.legendre_fourier)(x), truth, atol=2e-14)


@pytest.mark.parametrize(("size", "distinct"), [(7, 7), (144, 3), (144, 100), (3000, 5)])
def test_each_element_meets_its_own_key(size, distinct):
    keys, x = RNG.integers(distinct, size=(2, size)) * 1.0, RNG.normal(size=size)
    found = jax.jit(map_groups, static_argnums=0)(
        lambda keys, xs: (xs + (keys[0] * 1000 + keys[1])[:, None])[:, None], tuple(keys), x
    )
    np.testing.assert_allclose(found[0], x + keys[0] * 1000 + keys[1])


def test_panels_step_over_rounding_noise_and_report_it():
    def f(u):
        values = jnp.exp(-u * u / 50) * (1 + 1e-7 * jnp.sin(1e9 * u))
        return pairs.Pair(values[None], 0 * values[None]), 0 * u

    found = jax.jit(lambda: filon.integrate(f, 1, jnp.zeros(1), 40.0, jnp.asarray(True)))()
    truth = math.exp(1 / 200) * math.erfc(math.sqrt(1 / 200))
    assert abs(found.value[0, 0] - truth) < 10 * found.error[0] < 1e-5


@given(st.integers(1, 30), st.integers(0, 2**31))
@settings(max_examples=6)
def test_elimination_agrees_with_lapack(size, seed):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.uniform(-4, 4, size)
    jacobian, vector = random.normal(size=(2 * size, size)) * scales, random.normal(size=size)
    matrix = jacobian.T @ jacobian
    found = jax.jit(solve_positive)(matrix, vector) * scales
    truth = np.linalg.solve(matrix / np.outer(scales, scales), vector / scales)
    np.testing.assert_allclose(found, truth, 0, 1e-9 * np.abs(truth).max())


@pytest.mark.parametrize("ratio, function", [(expm1_ratio, "expm1"), (log1p_ratio, "log1p")])
def test_a_ratio_has_true_derivatives_on_both_sides_of_its_series(ratio, function):
    sizes = np.array([1e-7, 4e-4, 6e-4, 9e-4, 1.1e-3, 0.3, 0.9])
    points = np.concatenate([sizes, -sizes, sizes * (0.6 - 0.8j), [-0.5 + 30j]])

    def slope(f):
        return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

    found = jax.jit(lambda x: (slope(ratio)(x), slope(slope(ratio))(x)))(points)
    with mpmath.workdps(50):
        for order, tolerance in (1, 1e-11), (2, 1e-8):
            exact = [
                complex(mpmath.diff(lambda x: getattr(mpmath, function)(x) / x, complex(x), order))
                for x in points
            ]
            np.testing.assert_allclose(found[order - 1], exact, rtol=tolerance)
