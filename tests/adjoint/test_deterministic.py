"""The adjoints of the transforms and the backward methods, against forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq

from ..helpers import MARKET, assert_modes_agree, curved_market
from .functions import term_structure

slow = pytest.mark.slow
OPTIONS = jq.European(np.array([[80.0], [100.0], [125.0]]), np.array([1 / 52, 0.4, 0.95]))
WEIGHTS = np.random.default_rng(0).normal(size=48)


class Network(jq.AbstractFourierModel):
    """Variance gamma, with a Brownian motion whose variance is a small network in the time."""

    weights: jax.Array = jq.parameter(vector=True)
    scale: float = jq.parameter(default=0.04)

    def log_cf(self, u, t):
        a, b, c = self.weights.reshape(3, -1)
        variance = self.scale * t * jnp.exp(jnp.tanh(a * t + b) @ c / c.size)
        jumps = jq.VarianceGamma(1.3 + c.mean() ** 2, 6.0, 14.0).log_cf(u, t)
        return jumps - variance / 2 * (u * u + 1j * u)


def loss(model, options=OPTIONS, method=None):
    return (jq.price(model, options, MARKET, method) ** 2).sum()


@slow
@pytest.mark.parametrize(
    "method",
    [jq.Lewis(), jq.COS(2048), jq.CarrMadan(), jq.Attari(), jq.GilPelaez()],
    ids=lambda method: type(method).__name__,
)
def test_a_network_inside_the_transform(method):
    assert_modes_agree(lambda w: loss(Network(w), method=method), WEIGHTS)


@slow
def test_a_transform_that_decays_slowly_and_digitals():
    digitals = jq.Digital(OPTIONS.strike, np.array([0.4, 0.95]))
    assert_modes_agree(lambda w: loss(Network(w, 0.0), digitals), WEIGHTS, 1e-7)


@slow
def test_a_gradient_whose_integral_does_not_converge_is_nan():
    class Jagged(Network):
        def log_cf(self, u, t):
            # At these weights it is Black-Scholes, and its derivative is a square wave.
            extra = (self.weights - WEIGHTS).sum() * jnp.sign(jnp.sin(1e3 * u.real))
            return (extra - 0.02 * t) * (u * u + 1j * u)

    option = jq.European(100.0, 1.0)
    value, gradient = jax.value_and_grad(lambda w: jq.price(Jagged(w), option, MARKET))(WEIGHTS)
    assert abs(value - jq.price(jq.BlackScholes(0.2), option, MARKET)) < 1e-7
    assert np.isnan(gradient).all()


@slow
def test_a_gradient_whose_series_does_not_converge_is_nan():
    class Spiked(Network):
        def log_cf(self, u, t):
            # At these weights it is Black-Scholes, and its derivative adds a point mass.
            normal = -0.02 * t * (u * u + 1j * u)
            return normal + (self.weights - WEIGHTS).sum() * jnp.expm1(-normal)

    option, method = jq.European(MARKET.forward(1.0), 1.0), jq.COS(64)
    both = jax.value_and_grad(lambda w: jq.price(Spiked(w), option, MARKET, method))
    value, gradient = both(WEIGHTS)
    assert abs(value - jq.price(jq.BlackScholes(0.2), option, MARKET)) < 1e-7
    assert np.isnan(gradient).all()


SECOND_DERIVATIVES = {
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.grad(lambda x, spot: jax.grad(f)(x, spot) @ x),
    "forward in the spot": lambda f: jax.jacfwd(jax.grad(f), 1),
    "reverse over the spot": lambda f: jax.grad(jax.grad(f, 1)),
}


@slow
@pytest.mark.parametrize("kind", SECOND_DERIVATIVES)
def test_second_derivatives_of_a_transform_match_the_formula(kind):
    model = term_structure()

    def by_transform(vols, spot):
        moved = jq.TermBlackScholes(model.times, vols)
        return (jq.price(moved, OPTIONS, jq.Market(spot), jq.Lewis()) ** 2).sum()

    def by_formula(vols, spot):
        def expiry(t):
            sigma = jnp.sqrt(jq.TermBlackScholes(model.times, vols).total_variance(t) / t)
            return jq.price(jq.BlackScholes(sigma), jq.European(OPTIONS.strike, t), jq.Market(spot))

        return (jax.vmap(expiry)(OPTIONS.maturity) ** 2).sum()

    found, exact = (
        jax.jit(SECOND_DERIVATIVES[kind](f))(jnp.asarray(model.sigmas), 100.0)
        for f in (by_transform, by_formula)
    )
    np.testing.assert_allclose(found, exact, atol=1e-6 * abs(exact).max())


HESTON, MERTON = jq.Heston(0.05, 1.2, 0.06, 0.4, -0.6), jq.Merton(0.2, 0.5, -0.1, 0.15)
PUT = jq.Bermudan(np.array([95.0, 104.0]), 0.8, 4, is_call=False)
AMERICAN = jq.American(104.0, 0.8, is_call=False)
BARRIER = jq.Barrier(95.0, 0.8, 130.0, "up", "in", [0.1, 0.5, 0.8], rebate=1.0)


@pytest.mark.parametrize(
    ("model", "product", "method"),
    [
        (HESTON, PUT, jq.VarianceGrid(12, 256)),
        pytest.param(HESTON, AMERICAN, jq.VarianceGrid(12, 256, 16), marks=slow),
        pytest.param(HESTON, BARRIER, jq.VarianceGrid(12, 256), marks=slow),
        pytest.param(MERTON, PUT, jq.BackwardCOS(), marks=slow),
        pytest.param(MERTON, AMERICAN, jq.BackwardCOS(512), marks=slow),
        pytest.param(term_structure(), BARRIER, jq.BackwardCOS(512), marks=slow),
    ],
)
def test_backward_methods_on_a_long_curve(model, product, method):
    def total(inputs):
        return (jq.estimate(inputs[0], product, inputs[1], method).value ** 2).sum()

    assert_modes_agree(total, (model, curved_market()), 1e-8)
