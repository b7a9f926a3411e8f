"""Contracts on the returns of successive periods."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._numerics.parameters import Real, parameter
from .base import Observation
from .fields import AbstractObserved, observation_dates, schedule_constraints


class Cliquet(AbstractObserved):
    """Pays the sum of simple returns between observation dates, on a notional of 1.

    The first period starts today. Each return is held between the local floor and cap, and their
    sum between the global ones.
    """

    maturity: Real = parameter(at_least=0)
    observations: Any = observation_dates()
    local_floor: Real = parameter(at_least=-math.inf, default=-math.inf)
    local_cap: Real = parameter(at_most=math.inf, default=math.inf)
    global_floor: Real = parameter(at_least=-math.inf, default=-math.inf)
    global_cap: Real = parameter(at_most=math.inf, default=math.inf)

    is_differentiable = True
    pays_cash = True

    def __check_init__(self) -> None:
        if self.observations is None:
            raise ValueError("A Cliquet needs reset dates: observations cannot be None")

    def constraints(self) -> dict[str, Any]:
        return schedule_constraints(self.observations, self.maturity) | {
            "local_floor <= local_cap": self.local_floor <= self.local_cap,
            "global_floor <= global_cap": self.global_floor <= self.global_cap,
        }

    def init(self, today: Observation) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(today.spot), today.log_spot, today.time

    def update(self, state: tuple[Array, Array, Array], now: Observation) -> tuple[Array, ...]:
        total, last_log_spot, last_time = state
        gain = jnp.clip(jnp.exp(now.log_spot - last_log_spot) - 1, self.local_floor, self.local_cap)
        # An observation today opens the first period and does not close one.
        return total + jnp.where(now.time > last_time, gain, 0.0), now.log_spot, now.time

    def payoff(self, state: tuple[Array, Array, Array], final: Observation) -> Array:
        return jnp.clip(state[0], self.global_floor, self.global_cap)
