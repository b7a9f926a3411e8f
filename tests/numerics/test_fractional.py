import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import wofz

from jaxquant._numerics.random.fractional_brownian import fractional_brownian_motion
from jaxquant._numerics.special.mittag_leffler import log_mittag_leffler

from ..helpers import assert_within_errors

KEY = jax.random.key(0)
TURNS = np.exp(1j * np.pi * np.array([0, 0.2, -0.5, 0.7, -0.9, 1]))


@jax.jit
def with_slope(z, a, b):
    return jax.jvp(lambda a: jnp.exp(log_mittag_leffler(z, a, b)), (a,), (1.0,))


def series(z, a, b):
    terms = [mpmath.gamma(b) * mpmath.rgamma(a * n + b) for n in range(int(130 / a))]
    return [np.polynomial.polynomial.polyval(mpmath.mpc(x), terms) for x in z]


@pytest.mark.parametrize(("a", "b"), [(0.4, 1), (0.8, 0.8), (1, 1), (1.3, 1), (1.9, 1.9)])
def test_mittag_leffler_and_its_slope_match_mpmath(a, b):
    z = np.outer([0.09, 0.11, 3**a, 20**a], TURNS).ravel()
    with mpmath.workdps(50):
        h = mpmath.mpf(10) ** -18
        pairs = zip(series(z, a + h, b), series(z, mpmath.mpf(a), b), strict=True)
        exact = np.array([(complex(f), complex((up - f) / h)) for up, f in pairs]).T
    value, slope = with_slope(z, float(a), float(b))
    np.testing.assert_allclose(value, exact[0], rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(slope, exact[1], rtol=1e-10, atol=1e-11)


def test_mittag_leffler_of_order_one_half_far_from_the_origin():
    z = np.outer([1e2, 1e4, 1e8, 1e12, 1e16, 1e20], TURNS[2:]).ravel()
    value, slope = with_slope(z, 0.5, 1.0)
    np.testing.assert_allclose(value, wofz(-1j * z), rtol=1e-12)
    assert np.isfinite(slope).all()


@pytest.mark.parametrize("times", [np.array([0, 0.01, 0.4, 0.5, 3]), np.linspace(0, 2, 257)])
@pytest.mark.parametrize("hurst", [0.1, 0.8])
def test_paths_have_the_covariance_and_its_derivative_in_hurst(times, hurst):
    paths, slopes = jax.jvp(
        lambda h: fractional_brownian_motion(KEY, h, times, 5000), (hurst,), (1.0,)
    )
    paths, slopes = np.asarray(paths), np.asarray(slopes)
    assert (paths[:, 0] == 0).all()
    for i, j in (1, 1), (1, 2), (2, -1), (-1, -1):
        s, t = times[i], times[j]
        terms = [(s, 0.5), (t, 0.5)] + [(t - s, -0.5)] * (i != j)
        value = sum(w * x ** (2 * hurst) for x, w in terms)
        slope = sum(2 * w * np.log(x) * x ** (2 * hurst) for x, w in terms)
        product = paths[:, i] * paths[:, j]
        change = paths[:, i] * slopes[:, j] + slopes[:, i] * paths[:, j]
        for sample, exact in (product, value), (change, slope):
            assert_within_errors(sample.mean(), sample.std() / np.sqrt(5000), exact)


def test_bad_paths_are_refused_or_nan():
    with pytest.raises(ValueError, match="hurst"):
        fractional_brownian_motion(KEY, 1.0, [1.0], 2)
    with pytest.raises(ValueError, match="times must increase"):
        fractional_brownian_motion(KEY, 0.5, [1.0, 0.5], 2)
    traced = jax.jit(lambda times: fractional_brownian_motion(KEY, 0.5, times, 2))
    assert np.isnan(traced(np.array([1.0, 0.5]))).all()
