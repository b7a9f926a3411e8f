"""Contracts that depend on whether the price touches a level."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._market.black import intrinsic
from .._numerics.parameters import AbstractVar, Real, parameter, setting
from .base import Observation
from .fields import AbstractObserved, call_or_put, check_choice, observation_dates, sign_of


class AbstractTouch(AbstractObserved):
    """Watches for a touch of `barrier`, today or on an observation date."""

    barrier: AbstractVar[Real]
    direction: AbstractVar[str]

    def __check_init__(self) -> None:
        check_choice(self, "direction", "up", "down")

    @property
    def _side(self) -> float:
        return 1.0 if self.direction == "up" else -1.0

    # The state is the extreme so far, so that a batch of barriers shares it.
    def init(self, today: Observation) -> Array:
        return self._side * today.log_spot

    def update(self, state: Array, now: Observation) -> Array:
        return jnp.maximum(state, self._side * now.log_spot)

    def _touched(self, state: Array) -> Array:
        return state >= self._side * jnp.log(self.barrier)


class Barrier(AbstractTouch):
    """A call or put that starts (`knock="in"`) or ends (`"out"`) when the barrier is touched.

    `direction` is `"up"` or `"down"`. If the option is not alive at maturity, `rebate` is paid then.
    """

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    barrier: Real = parameter(above=0)
    direction: str = setting()
    knock: str = setting()
    observations: Any = observation_dates()
    is_call: Real = call_or_put()
    rebate: Real = parameter(default=0.0)

    _cash_fields = ("rebate",)

    def __check_init__(self) -> None:
        check_choice(self, "knock", "in", "out")

    def payoff(self, state: Array, final: Observation) -> Array:
        alive = self._touched(state) == (self.knock == "in")
        return jnp.where(alive, intrinsic(final.spot, self.strike, sign_of(self)), self.rebate)


class OneTouch(AbstractTouch):
    """Pays 1 at maturity if the barrier has been touched."""

    barrier: Real = parameter(above=0)
    maturity: Real = parameter(at_least=0)
    direction: str = setting()
    observations: Any = observation_dates()

    pays_cash = True

    def payoff(self, state: Array, final: Observation) -> Array:
        return jnp.where(self._touched(state), 1.0, 0.0)
