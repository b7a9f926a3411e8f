"""An eager call tries a rule that compiles quickly, and must give what the full rule gives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._numerics.quadrature import filon

MARKET = jq.Market(100.0, 0.03, 0.01)
OPTIONS = jq.European(np.array([70.0, 99.0, 104.0, 150.0]), 0.25)
EASY = jq.Heston(0.04, 1.5, 0.05, 0.5, -0.7)
# From transforms that die away at once to one that the trapezoid rule cannot integrate.
SIGMAS = 0.2, 1.0, 1.6, 2.2, 3.0, 8.0


def heston(sigma):
    return jq.Heston(0.01, 0.5, 0.02, sigma, -0.9)


def total(model):
    return jq.price(model, OPTIONS, MARKET).sum()


def assert_same(found, expected, **tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, **tolerance)


def test_easy_derivatives_trace_no_fallback(monkeypatch):
    monkeypatch.setattr(filon, "integrate", None)
    # No other test has this shape, so nothing comes from a cache.
    options = jq.European(np.full((1, 3), 100.0), 1.0)
    greeks = jq.greeks(EASY, options, MARKET)
    gradient = jax.grad(lambda model: jq.price(model, options, MARKET)[0, 0])(EASY)
    assert_same(gradient, jax.tree.map(lambda x: x[0, 0], greeks.model), rtol=1e-7)


def test_eager_gradients_are_those_of_the_full_rule():
    full = jax.jit(jax.grad(total))
    for model in map(heston, SIGMAS):
        assert_same(jax.grad(total)(model), full(model), rtol=1e-7, atol=1e-5)


@pytest.mark.slow
def test_eager_greeks_are_those_of_the_full_rule():
    full = jax.jit(lambda model: jq.greeks(model, OPTIONS, MARKET))
    for model in map(heston, SIGMAS):
        assert_same(jq.greeks(model, OPTIONS, MARKET), full(model), rtol=1e-6, atol=1e-5)


class Escrowed(jq.Market):
    """Its forward is not in proportion to its spot."""

    def forward(self, t):
        return (self.spot - 5.0) * jnp.exp(self.rate * t)


@pytest.mark.parametrize(
    "market",
    [MARKET, pytest.param(Escrowed(100.0, 0.03), marks=pytest.mark.slow)],
    ids=["plain", "escrowed"],
)
def test_gamma_from_the_transform_matches_the_formula(market):
    model, strikes = jq.BlackScholes(0.2), np.array([0.0, 80.0, 100.0, 130.0])
    book = [jq.European(strikes, 0.5), jq.Digital(strikes[1:], 0.5), jq.European(90.0, 0.0)]
    found = jq.greeks(model, book, market, jq.Lewis(), only="gamma")
    assert_same(found, jq.greeks(model, book, market, jq.ClosedForm(), only="gamma"), atol=1e-8)


def test_a_batch_of_models_runs_the_fallback_only_for_those_that_need_it(monkeypatch):
    calls, integrate = [], filon.integrate

    def counted(*args):
        jax.debug.callback(lambda _: calls.append(1), args[3])
        return integrate(*args)

    monkeypatch.setattr(filon, "integrate", counted)
    option = jq.European(np.full((1, 1, 2), 100.0), 0.25)
    sigmas = jnp.array([[0.2, 8.0, 0.3], [0.25, 0.2, 0.1]])

    def value(sigma):
        return jq.price(heston(sigma), option, MARKET)

    found = jax.vmap(jax.vmap(value))(sigmas)
    jax.effects_barrier()
    assert len(calls) == 1
    expected = [jq.price(heston(x), jq.European(100.0, 0.25), MARKET) for x in sigmas.ravel()]
    np.testing.assert_allclose(found[..., 0, 0, 0].ravel(), expected, rtol=0, atol=1e-6)


@pytest.mark.usefixtures("tracers_are_held")
def test_a_batch_may_reach_the_transform_through_a_closure():
    class Clocked(jq.AbstractFourierModel):
        clock: object = eqx.field(static=True)

        def log_cf(self, u, t):
            return -0.5 * self.clock(t) * u * (u + 1j)

    def value(sigma):
        return jq.price(Clocked(lambda t: sigma**2 * t), OPTIONS, MARKET)

    expected = [jq.price(jq.BlackScholes(sigma), OPTIONS, MARKET) for sigma in (0.1, 0.3)]
    np.testing.assert_allclose(jax.vmap(value)(np.array([0.1, 0.3])), expected, atol=1e-7)
