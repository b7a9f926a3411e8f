"""Simulated derivatives in a correlation that leaves the price no normal of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._methods.montecarlo.edges import off_edges

from ..helpers import assert_within_errors, curved_market, monte_carlo

slow = pytest.mark.slow
MARKET, CALL = jq.Market(100.0, 0.03), jq.European(100.0, 1.0)


class Split(jq.AbstractPathModel):
    """Black-Scholes whatever `link` is, so every derivative in it is zero."""

    link: jax.Array = jq.parameter(at_least=-1, at_most=1)

    def step(self, state, step):
        variance = 0.04 * step.dt
        drawn = self.link * jnp.sqrt(variance) * step.draws.normal()
        return state, jq.Increment(drawn - variance / 2, (1 - self.link**2) * variance)

    def steps_per_year(self):
        return 0.0


class Leveraged(jq.AbstractDiffusionModel):
    leverage: jax.Array = jq.parameter(at_least=0, at_most=1)
    beta: jax.Array = jq.parameter(at_least=0, at_most=1)

    def init(self):
        return {"volatility": 0.2}

    def spot_volatility(self, spot, factor, time):
        return factor * spot ** (self.beta - 1)

    def factor_volatility(self, factor, time):
        return factor

    def factor_correlation(self):
        return -self.leverage


def differentiated(model):
    return jax.jvp(off_edges, (model,), (model,))[0]


def test_only_a_correlation_that_is_differentiated_on_its_edge_is_moved():
    assert off_edges(Split(1.0)).link == 1
    assert differentiated(Split(0.9995)).link == 0.9995
    moved = differentiated(Leveraged(1.0, 1.0))
    assert moved.leverage == 0.999 and moved.beta == 1


def test_correlations_whose_squares_add_up_to_one_are_moved_together():
    moved = differentiated(jq.HestonHullWhite(0.04, 1.0, 0.04, 0.3, -0.6, 0.1, 0.01, 0.8))
    np.testing.assert_allclose([moved.rho, moved.rho_sr], [-0.6 * 0.999, 0.8 * 0.999])


@slow
def test_every_simulated_derivative_in_a_correlation_of_minus_one_is_true():
    # Paths from the edge itself would give -10.
    model, method = Split(-1.0), monte_carlo(2_000_000)
    found = jq.greeks(model, CALL, MARKET, method, only="model")
    multilevel = jq.MultilevelMonteCarlo(jax.random.key(0), 0.01)
    adjoint, _ = jax.grad(jq.price, (0, 2))(model, CALL, curved_market(), method)
    slopes = [found.model, adjoint, jax.grad(jq.price)(model, CALL, MARKET, multilevel)]
    assert found.error.model.link < 0.3
    assert_within_errors([x.link for x in slopes], found.error.model.link, 0.0)


@slow
def test_paths_have_a_true_derivative_in_a_correlation_of_one():
    def squares(link):
        return jnp.log(jq.simulate(Split(link), [1.0], MARKET, monte_carlo()).spot / 100) ** 2

    slopes = jax.jacfwd(squares)(1.0)
    assert_within_errors(slopes.mean(), slopes.std() / np.sqrt(slopes.size), 0.0)
