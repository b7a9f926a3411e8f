"""The distance to a barrier between two dates, in units of the noise."""

import jax
import numpy as np
import pytest

from jaxquant._products.noise import _smaller_root

gradient = jax.jit(jax.grad(lambda x: _smaller_root(*x)))


def test_the_root_and_its_slopes_match_numpys():
    def root(a, b, u, v, bridge):
        return np.roots([u * v, -(a * v + b * u), a * b - bridge]).min()

    for x in np.random.default_rng(0).uniform([-1, -1, 0.1, 0.1, 0.01], 1, (20, 5)):
        slopes = [(root(*x + h) - root(*x - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
        assert _smaller_root(*x) == pytest.approx(root(*x))
        np.testing.assert_allclose(gradient(x), slopes, rtol=1e-5, atol=1e-7)


def test_a_double_root_has_the_mean_of_its_two_slopes():
    a, b, u, v = 0.5, 1.0, 0.25, 0.5
    slopes = gradient(np.array([a, b, u, v, 0.0]))[:4]
    np.testing.assert_allclose(slopes, np.array([1 / u, 1 / v, -a / u**2, -b / v**2]) / 2)
