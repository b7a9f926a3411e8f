"""Options on the extreme of a path."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._market.black import intrinsic
from .._numerics.parameters import Real, parameter
from .base import Observation
from .fields import AbstractObserved, call_or_put, observation_dates, sign_of


class Lookback(AbstractObserved):
    """An option on the highest or lowest price seen today or on an observation date.

    With no strike, a call pays S - min and a put max - S. With one, a call pays max - K and a put
    K - min. No payoff is below zero.
    """

    maturity: Real = parameter(at_least=0)
    observations: Any = observation_dates()
    is_call: Real = call_or_put()
    strike: Real = parameter(at_least=0, default=None)

    is_differentiable = True

    @property
    def _side(self) -> Array:
        """1 if the payoff needs the maximum, and -1 for the minimum."""
        return -sign_of(self) if self.strike is None else sign_of(self)

    def init(self, today: Observation) -> Array:
        return self._side * today.log_spot

    def update(self, state: Array, now: Observation) -> Array:
        return jnp.maximum(state, self._side * now.log_extreme(self._side))

    def payoff(self, state: Array, final: Observation) -> Array:
        extreme = jnp.exp(self._side * state)
        if self.strike is None:
            return intrinsic(final.spot, extreme, sign_of(self))
        return intrinsic(extreme, self.strike, sign_of(self))
