"""A simulated derivative that would miss a jump in a user's coefficient is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._methods.montecarlo.discontinuities import discontinuities

from ..helpers import assert_within_errors, monte_carlo
from ..pricing.diffusions import Variance

slow = pytest.mark.slow
MARKET, CALL = jq.Market(100.0, 0.03), jq.European(100.0, 1.0)
IN_SPOT = jq.LocalVolatility(lambda s, t: jnp.where(s < 95, 0.4, 0.2))
IN_TIME = jq.LocalVolatility(lambda s, t: jnp.where(t < 0.5, 0.3, 0.2))
METHOD = monte_carlo(20_000, steps_per_year=12)


class Seasonal(Variance):
    def factor_drift(self, factor, time):
        return self.kappa * (jnp.where(time < 0.3, 0.09, self.theta) - factor)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (IN_SPOT, (True, False)),
        (IN_TIME, (False, True)),
        (Seasonal(0.04, 1.0, 0.04, 0.3, -0.5), (False, True)),
        (
            jq.LocalVolatility(lambda s, t: jnp.where(s < 90, 0.2 + (90 - s) / 50, 0.2)),
            (False,) * 2,
        ),
        (jq.LocalVolatility(lambda s, t: 0.3 + 0.1 * jnp.tanh(20 * (95 - s))), (False,) * 2),
        (jq.LocalVolatility(lambda s, t: jnp.where((s < 5) | (t >= 1), 0.0, 0.2)), (False,) * 2),
        (jq.LocalVolatility(lambda s, t: 0.2 * t**-0.4), (False,) * 2),
    ],
    ids=["spot", "time", "factor's drift", "kink", "steep", "out of reach", "singular today"],
)
def test_only_a_jump_that_paths_would_meet_is_found(model, expected):
    assert jax.jit(discontinuities)(model, [CALL], MARKET) == expected


@slow
def test_a_jump_in_the_spot_leaves_no_simulated_derivative():
    # Along paths the delta would be 0.71, where it is 0.49.
    def value(spot):
        return jq.price(IN_SPOT, CALL, jq.Market(spot, 0.03), METHOD)

    for call in (lambda: jq.greeks(IN_SPOT, CALL, MARKET, METHOD), lambda: jax.grad(value)(100.0)):
        with pytest.raises(ValueError, match="jumps in the spot"):
            call()
    with pytest.raises(ValueError, match="cannot be trusted"):
        jq.greeks(IN_SPOT, CALL, MARKET, METHOD, only="delta")
    price, delta = jax.jit(jax.value_and_grad(value))(100.0)
    assert np.isfinite(price) and np.isnan(delta)


@slow
def test_a_jump_in_time_takes_only_the_derivatives_in_time():
    # Along paths theta would be -6.4, where it is -4.5.
    found = jq.greeks(IN_TIME, CALL, MARKET, METHOD, only=("delta", "theta"))
    exact = jq.greeks(jq.BlackScholes(0.065**0.5), CALL, MARKET, only="delta")
    assert_within_errors(found.delta, found.error.delta, exact.delta)
    assert np.isnan(found.theta)
    slopes = jax.grad(jq.price, 1)(IN_TIME, CALL, MARKET, METHOD)
    assert np.isnan(slopes.maturity) and np.isfinite(slopes.strike)
