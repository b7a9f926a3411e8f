"""Antithetics, and Sobol points with a Brownian bridge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from scipy import stats

import jaxquant as jq
from jaxquant._numerics.random import sobol

from ..helpers import MARKET, assert_within_errors, monte_carlo

BLACK = jq.BlackScholes(0.2)
HESTON = jq.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
CALLS = jq.European(np.array([90.0, 100.0, 120.0]), 1.0)
KINDS = {
    "antithetic": {"antithetic": True},
    "sobol": {"sobol": True},
    "both": {"antithetic": True, "sobol": True},
}
SLOW_BOTH = ["antithetic", "sobol", pytest.param("both", marks=pytest.mark.slow)]


def test_points_are_scipys():
    ours = jax.jit(jax.vmap(sobol.unscrambled, (None, 0), 1))(jnp.arange(256), jnp.arange(128))
    gray = np.arange(256) ^ (np.arange(256) >> 1)
    theirs = stats.qmc.Sobol(128, scramble=False).random(256)
    np.testing.assert_array_equal(np.asarray(ours)[gray] / 2**32, theirs)


@jax.jit
def _scrambled(shift, factor):
    return sobol.scramble(sobol.unscrambled(jnp.arange(256), jnp.asarray(5)), shift, factor)


@given(st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_a_scramble_leaves_one_point_in_each_interval(shift, factor):
    cells = np.asarray(_scrambled(np.uint32(shift), np.uint32(factor))) >> 24
    np.testing.assert_array_equal(np.sort(cells), np.arange(256))


@jax.jit
def _bridged(steps):
    size = 2**14
    points = sobol.SobolPoints.start(jax.random.key(0), jnp.arange(size), 32)
    bridge = sobol.Bridge.build(points, steps, 2, False)

    def step(position, i):
        normals = jax.random.normal(jax.random.key(i + 1), (2, size))
        scores = bridge.step(jnp.minimum(i, steps - 1), position, normals)
        return position + scores, scores

    return lax.scan(step, bridge.values[0], jnp.arange(75))[1]


@pytest.mark.parametrize("steps", [1, 2, 3, 5, 31, 32, 33, 75])
def test_bridged_steps_are_independent_standard_normals(steps):
    z = np.asarray(_bridged(steps))[:steps].reshape(2 * steps, -1)
    identity = np.eye(2 * steps)
    errors = np.sqrt((1 + identity) / z.shape[1])
    assert_within_errors(z @ z.T / z.shape[1], errors, identity, errors=5.0)


def test_mirror_images_are_neighbours():
    paths = jq.simulate(BLACK, [0.5, 1.0], MARKET, monte_carlo(10, antithetic=True))
    x = np.log(np.asarray(paths.spot) / 100)  # The drift, 0.03 - 0.01 - 0.2^2/2, is zero.
    np.testing.assert_allclose(x[::2], -x[1::2], atol=1e-12)
    assert np.abs(x).min() > 0


@pytest.mark.parametrize("kind", SLOW_BOTH)
def test_intervals_cover_and_are_narrower(kind):
    option = jq.Asian(100.0, 1.0, 6, average="geometric")
    t = np.arange(1, 7) / 6
    deviation = 0.2 * np.sqrt(np.minimum.outer(t, t).mean())
    law = stats.lognorm(deviation, scale=100.0)
    truth = np.exp(-0.03) * law.expect(lambda s: s - 100, lb=100)
    plain = np.sqrt(np.exp(-0.06) * law.expect(lambda s: (s - 100) ** 2, lb=100) - truth**2)

    def run(key):
        return jq.estimate(BLACK, option, MARKET, jq.MonteCarlo(key, 2001, **KINDS[kind]))

    value, error = map(np.asarray, lax.map(run, jax.random.split(jax.random.key(0), 1000)))
    assert 0.92 < np.mean(np.abs(value - truth) < 1.96 * error) < 0.975
    assert_within_errors(value.mean(), value.std() / np.sqrt(1000), truth)
    assert value.std() < (0.8 if kind == "antithetic" else 0.4) * plain / np.sqrt(2001)


@pytest.mark.parametrize("kind", ["antithetic", "sobol"])
def test_too_few_paths_for_an_error_are_refused(kind):
    with pytest.raises(ValueError, match="paths must be at least"):
        jq.price(BLACK, CALLS, MARKET, monte_carlo(3, **KINDS[kind]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "model", [HESTON, jq.Kou(0.15, 2.0, 0.3, 12.0, 8.0)], ids=["heston", "kou"]
)
def test_simulation_matches_the_transform(model, kind):
    result = jq.estimate(model, CALLS, MARKET, monte_carlo(2**16, **KINDS[kind]))
    assert_within_errors(*result, jq.price(model, CALLS, MARKET))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["antithetic", "sobol"])
def test_greeks_match_the_transform(kind):
    model, option = jq.Merton(0.2, 0.8, -0.1, 0.15), jq.Digital(105.0, 1.0)
    found = jq.greeks(model, option, MARKET, monte_carlo(2**15, **KINDS[kind]))
    truth = jq.greeks(model, option, MARKET)

    def listed(g):
        return np.array([g.delta, g.gamma, g.vega, g.theta, g.rho, *jax.tree.leaves(g.model)])

    assert_within_errors(listed(found), listed(found.error), listed(truth))
