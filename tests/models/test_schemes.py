import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from jaxquant._models.processes.cir import CIR
from jaxquant._models.processes.schemes import noncentral_chi_square
from jaxquant._models.steps import Step
from jaxquant._numerics.random.draws import Draws
from jaxquant._numerics.random.sources import Source
from jaxquant._numerics.random.streams import Streams

from ..helpers import assert_within_errors
from .catalogue import MODELS, MORE_MODELS

SCHEMES = ["euler", "milstein", "exact", "reconstruction"]
PATHS = 40_000


def draws_for(index, least_mean=None):
    streams = Streams.start(jax.random.key(0), jnp.arange(PATHS))
    return Draws(Source(streams, jnp.asarray(index)), least_mean)


def assert_mean(samples, truth):
    assert_within_errors(samples.mean(-1), samples.std(-1) / np.sqrt(PATHS), truth)


@functools.partial(jax.jit, static_argnums=0)
def walk(scheme, cir, v0, rho, steps):
    """The mean and variance of a log-price after a year, given the path of its variance."""

    def advance(i, carry):
        v, mean, variance = carry
        move = cir.step(v, Step(0.0, 1 / steps, v, draws_for(i), scheme=scheme), rho)
        return move.value, mean + move.log_return.mean, variance + move.log_return.variance

    start = jnp.full(PATHS, v0), jnp.zeros(PATHS), jnp.zeros(PATHS)
    return jax.lax.fori_loop(0, steps, advance, start)


def transform_samples(scheme, cir, v0, rho, steps, u):
    _, mean, variance = map(np.asarray, walk(scheme, cir, v0, rho, steps))
    return np.exp(1j * u * mean - u * u * variance / 2)


@jax.jit
def chi_square(degrees, noncentrality):
    def sample(inputs):
        draws = draws_for(0, 1e-3)
        x = noncentral_chi_square(inputs[0], jnp.full(PATHS, inputs[1]), draws)
        return draws._weight * jnp.exp(-x / (1 + noncentrality)), x

    return jax.jacfwd(sample, has_aux=True)(jnp.array([degrees, noncentrality]))


@pytest.mark.parametrize("degrees", [0.1, 1.0, 1.25, 7.0])
@pytest.mark.parametrize("noncentrality", [0.0, 0.3, 31.0, 33.0, 20_000.0])
def test_noncentral_chi_square_has_the_right_law_and_derivatives(degrees, noncentrality):
    slopes, x = map(np.asarray, chi_square(degrees, noncentrality))
    assert stats.kstest(x, stats.ncx2(degrees, noncentrality).cdf).pvalue > 1e-4
    s = 1 / (1 + noncentrality)
    mgf = np.exp(-noncentrality * s / (1 + 2 * s)) * (1 + 2 * s) ** (-degrees / 2)
    assert_mean(slopes.T, mgf * np.array([-np.log1p(2 * s) / 2, -s / (1 + 2 * s)]))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("sigma", [0.0, 2e-3, 0.3, 0.6])
def test_scheme_matches_the_transform(scheme, sigma):
    cir, u = CIR(1.5, 0.05, sigma), np.array([[-1j], [3.0]])
    samples = transform_samples(scheme, cir, 0.05, -0.7, 96, u)
    truth = np.exp(cir.log_return_cf(0.05, -0.7, u[:, 0], 1.0))
    assert_mean(samples.real, truth.real)
    assert_mean(samples[1].imag, truth[1].imag)


@pytest.mark.parametrize("scheme", ["euler", "milstein", "reconstruction"])
def test_weak_order_is_one(scheme):
    # A variance far from its mean has a large bias, and with rho = 0 there is little noise.
    cir = CIR(2.0, 1.0, 0.3)
    truth = np.exp(cir.log_integral_mgf(0.1, -0.5, 1.0))
    bias = [
        np.exp(-np.asarray(walk(scheme, cir, 0.1, 0.0, n)[2]) / 2).mean() - truth for n in (4, 8)
    ]
    assert np.log2(bias[0] / bias[1]) == pytest.approx(1, abs=0.15)


def test_weak_order_of_exact_sampling_is_two():
    # The integral's mean is exact, so the bias is in its variance.
    cir = CIR(1.0, 1.0, 1.0)
    truth = jax.jit(jax.hessian(lambda c: cir.log_integral_mgf(1.0, c, 1.0)))(0.0)
    bias = [np.var(walk("exact", cir, 1.0, 0.0, n)[2]) - truth for n in (1, 2)]
    assert np.log2(bias[0] / bias[1]) == pytest.approx(2, abs=0.3)


def test_milstein_has_the_moments_of_its_extra_term():
    v = np.asarray(walk("milstein", CIR(1.0, 0.04, 1.0), 0.04, 0.0, 1)[0])
    assert_mean(np.stack([v, (v - 0.04) ** 2]), [0.04, 0.04 + 1 / 8])


@pytest.mark.parametrize("name", ["Jacobi", "FourTwo", "ThreeHalves", "SABR", "CEV", "BNS"])
def test_model_without_the_scheme_raises(name):
    model = (MODELS | MORE_MODELS)[name]
    with pytest.raises(ValueError, match=f"{name} cannot be simulated with scheme='milstein'"):
        model.step(model.init(), Step(0.0, 0.1, 1.0, None, scheme="milstein"))


@pytest.mark.slow
def test_exact_scheme_has_true_derivatives_far_from_the_feller_condition():
    model, call = jq.Heston(0.04, 1.0, 0.05, 0.8, -0.6), jq.European(100.0, 1.0)

    def slopes(method):
        gradient = jax.grad(lambda m: jq.price(m, call, jq.Market(100.0), method))(model)
        return np.array(jax.tree.leaves(gradient))

    options = {"scheme": "exact", "steps_per_year": 16}
    runs = np.array([slopes(jq.MonteCarlo(jax.random.key(i), 8192, **options)) for i in range(25)])
    assert_within_errors(runs.mean(0), runs.std(0, ddof=1) / 5, slopes(None))
