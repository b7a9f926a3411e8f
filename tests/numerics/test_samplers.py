import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxquant._numerics.random import samplers, streams


def test_splitmix_matches_its_published_outputs():
    words = streams.splitmix(jnp.uint64(1234567), jnp.arange(3))
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_streams_are_uniform_and_uncorrelated():
    source = streams.Streams.start(jax.random.key(0), jnp.arange(200_000))
    u = np.array([streams.to_uniform(source.words(jnp.asarray(i))) for i in (0, 1, 1021)])
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef([*u, np.roll(u[0], 1)])[np.triu_indices(4, 1)]
    assert np.abs(correlations).max() < 4 / 200_000**0.5


@pytest.mark.parametrize(("full_precision", "tolerance"), [(False, 5e-5), (True, 1e-12)])
def test_normals_are_quantiles(full_precision, tolerance):
    top = np.concatenate([np.arange(100), np.arange(0, 2**24, 997), 2**24 - 1 - np.arange(100)])
    words = jnp.asarray((top.astype(np.uint64) << np.uint64(40)) + np.uint64(2**39))
    truth = special.ndtri(np.asarray(streams.to_uniform(words)))
    np.testing.assert_allclose(streams.to_normal(words, full_precision), truth, atol=tolerance)


@pytest.mark.parametrize("shape", [1.0, 1.02, 1.7, 6.0, 300.0])
def test_gamma_quantile_has_the_right_moments(shape):
    z = np.linspace(-8, 8, 4001)
    weight = stats.norm.pdf(z) * (z[1] - z[0])
    x = np.asarray(samplers.gamma_quantile(jnp.asarray(shape), z))
    assert weight @ x == pytest.approx(shape, rel=2e-6)
    assert weight @ (x - shape) ** 2 == pytest.approx(shape, rel=2e-5)


@pytest.mark.parametrize("mean", [0.0, 0.003, 2.5, 200.0])
def test_poisson_quantile(mean):
    u = np.random.default_rng(0).uniform(size=5000)
    np.testing.assert_array_equal(
        samplers.poisson_quantile(jnp.asarray(mean), u), stats.poisson.ppf(u, mean).clip(0)
    )


@pytest.mark.parametrize(("a", "b"), [(0.003, 8.0), (1.5, 2.0)])
def test_inverse_gaussian_and_its_derivative_follow_the_quantiles(a, b):
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=20_000), rng.uniform(size=20_000)

    def law(a, b):
        return stats.invgauss(1 / (a * b), scale=a * a)

    x, slope = jax.jvp(lambda *p: samplers.inverse_gaussian(*p, z, u), (a, b), (a, 2 * b))
    assert stats.kstest(x, law(a, b).cdf).pvalue > 1e-3
    up, down = (law(a * (1 + h), b * (1 + 2 * h)).cdf(x[:200]) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slope[:200], (down - up) / 2e-5 / law(a, b).pdf(x[:200]), rtol=1e-4)
