"""Contracts on realised variance: the sum of squared log-returns, over the maturity."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._market.black import intrinsic
from .._numerics.parameters import Real, parameter
from .base import Observation
from .fields import AbstractObserved, call_or_put, observation_dates, sign_of


class AbstractVariance(AbstractObserved):
    """The first return starts today. With no observation dates, the sum is the quadratic variation."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(above=0)
    observations: Any = observation_dates(default=None)

    is_differentiable = True
    pays_cash = True

    def init(self, today: Observation) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(today.spot), today.log_spot, today.time

    def update(self, state: tuple[Array, Array, Array], now: Observation) -> tuple[Array, ...]:
        total, last, start = state
        return total + (now.log_spot - last) ** 2, now.log_spot, start

    def _realised(self, state: tuple[Array, Array, Array]) -> Array:
        total, _, start = state
        return total / (self.maturity - start)


class VarianceSwap(AbstractVariance):
    """Pays the realised variance less `strike`, which is a variance: 0.04 for 20% volatility."""

    def payoff(self, state: tuple[Array, Array, Array], final: Observation) -> Array:
        return self._realised(state) - self.strike


class VarianceOption(AbstractVariance):
    """A call or put on the realised variance. `strike` is a variance: 0.04 for 20% volatility."""

    is_call: Real = call_or_put()

    def payoff(self, state: tuple[Array, Array, Array], final: Observation) -> Array:
        return intrinsic(self._realised(state), self.strike, sign_of(self))
