"""Options on the average of a path."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._market.black import intrinsic
from .._numerics.parameters import Real, parameter
from .base import Observation
from .fields import AbstractObserved, call_or_put, check_choice, observation_dates, sign_of


class Asian(AbstractObserved):
    """A call or put on the `"arithmetic"` or `"geometric"` average over the observation dates."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    observations: Any = observation_dates()
    is_call: Real = call_or_put()
    average: str = eqx.field(static=True, default="arithmetic")

    is_differentiable = True

    def __check_init__(self) -> None:
        check_choice(self, "average", "arithmetic", "geometric")

    def init(self, today: Observation) -> tuple[Array, Array]:
        return jnp.zeros_like(today.spot), jnp.zeros(())

    def update(self, state: tuple[Array, Array], now: Observation) -> tuple[Array, Array]:
        total, count = state
        return total + (now.log_spot if self.average == "geometric" else now.spot), count + 1

    def payoff(self, state: tuple[Array, Array], final: Observation) -> Array:
        total, count = state
        average = jnp.exp(total / count) if self.average == "geometric" else total / count
        return intrinsic(average, self.strike, sign_of(self))
