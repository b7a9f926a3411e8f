"""What is left of a contract after part of a path."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.parameters import parameter
from .._core.types import Level, Real, Time
from .base import Observation, terms_of, where_tree
from .dates import SAME_TIME
from .terms import Terms
from .wrapper import AbstractWrapper


class Remainder(AbstractWrapper):
    """`product` at `time` on one path, at `spot`, and in `state` after all its dates so far.

    This is how every contract ages. Simulation goes on from the state, and the other methods read
    the terms that follow from it. The `past_` fields of a seasoned trade only seed that state.
    `discount` is the discount factor from the product's own start to `time`.
    """

    state: Any
    time: Time = parameter(at_least=0)
    discount: Real = parameter(above=0)
    spot: Level = parameter(above=0)

    def _terms(self) -> Terms | None:
        if terms_of(self.product) is None:
            return None
        left = self.product._terms_after(self.state, self.time, self.spot)
        if left is None:
            return None
        # A running state holds cash at its value on the contract's first day.
        paid = None if left.paid is None else left.paid / self.discount
        return left._replace(maturity=self.maturity, paid=paid)

    def _is_settled(self, state: Any) -> Any:
        return self.product._is_settled(state)

    @property
    def maturity(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.maximum(self.product.maturity - self.time, 0.0)

    def _ahead(self, dates: Array) -> Array:
        """The dates as seen from `time`. One that has passed becomes -1, which no path reaches."""
        return jnp.where(dates > self.time + SAME_TIME, dates - self.time, -1.0)

    def dates(self) -> Array | None:
        dates = self.product.dates()
        return None if dates is None else self._ahead(jnp.asarray(dates))

    def _resets(self) -> Array:
        return self._ahead(self.product._resets())

    def _distance_to_kink(self, spot: Array) -> Real:
        return self.product._distance_to_kink(spot)

    def _next_jump(self, time: Real) -> Real:
        return self.product._next_jump(self.time + time) - self.time

    def _from_start(self, now: Observation) -> Observation:
        """The observation with its times and discount factor counted from the product's start."""
        noise = now.noise._replace(last_time=now.noise.last_time + self.time)
        discount = now.discount * self.discount
        return now._replace(time=now.time + self.time, discount=discount, noise=noise)

    def init(self, today: Observation) -> Any:
        return self.product._resume(self.state, self._from_start(today))

    def update(self, state: Any, now: Observation) -> Any:
        # Today's fixing is already in the state, so it does not move with the spot.
        return where_tree(now.time > 0, self.product.update(state, self._from_start(now)), state)

    def payoff(self, state: Any, final: Observation) -> Array:
        return self.product.payoff(state, self._from_start(final))
