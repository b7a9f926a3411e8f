"""Any path contract, seen from a later time."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.parameters import Real, parameter
from .base import Observation, choose
from .wrapper import AbstractWrapper

# A caller's time that is this near a date, about half a minute, is that date.
SAME_TIME = 1e-6


class Resumed(AbstractWrapper):
    """`product` at `time`, in `state` after all its dates so far, on one path.

    `discount` is the discount factor from the product's own start to `time`.
    """

    state: Any
    time: Real = parameter(at_least=0)
    discount: Real = parameter(above=0)

    @property
    def maturity(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.maximum(self.product.maturity - self.time, 0.0)

    def _ahead(self, dates: Array) -> Array:
        """No simulation reaches a negative date."""
        return jnp.where(dates > self.time + SAME_TIME, dates - self.time, -1.0)

    def dates(self) -> Array | None:
        dates = self.product.dates()
        return None if dates is None else self._ahead(jnp.asarray(dates))

    def _resets(self) -> Array:
        return self._ahead(self.product._resets())

    def _room(self, spot: Array) -> Any:
        return self.product._room(spot)

    def _from_start(self, now: Observation) -> Observation:
        noise = now.noise._replace(last_time=now.noise.last_time + self.time)
        discount = now.discount * self.discount
        return now._replace(time=now.time + self.time, discount=discount, noise=noise)

    def init(self, today: Observation) -> Any:
        return self.product._resume(self.state, self._from_start(today))

    def update(self, state: Any, now: Observation) -> Any:
        # Today's fixing is already in the state, so it does not move with the spot.
        return choose(now.time > 0, self.product.update(state, self._from_start(now)), state)

    def payoff(self, state: Any, final: Observation) -> Array:
        return self.product.payoff(state, self._from_start(final))
