"""Options on the extreme of a path."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.parameters import parameter
from .._core.types import CallOrPut, Level, Real, Schedule, Time
from .._market.black import intrinsic
from .base import Observation, terms_of
from .dates import is_finished
from .fields import (
    AbstractObserved,
    call_or_put,
    check_past,
    maturity_time,
    observation_dates,
    optional,
    sign_of,
)
from .terms import Extreme, Terms


class Lookback(AbstractObserved):
    """An option on the highest or lowest price seen today or on an observation date.

    With no strike, a call pays S - min and a put max - S, where S is the final price. With one, a
    call pays max - K and a put K - min. It is paid at maturity, and is never below zero.

    Once all the dates have passed, give `past_extreme` and an empty list of `observations`.
    Today's price then no longer counts.
    """

    maturity: Time = maturity_time()
    observations: Schedule = observation_dates("When the price is watched", may_be_empty=True)
    is_call: CallOrPut = call_or_put()
    strike: Level = parameter(
        at_least=0,
        default=None,
        doc="The strike K, in the currency of the spot, or None for a floating strike.",
    )
    past_extreme: Level = optional(
        positive=True,
        doc="For a contract under way, the max or min so far, whichever the payoff uses.",
    )

    is_differentiable = True

    def __check_init__(self) -> None:
        check_past(self, "past_extreme")

    def _terms(self) -> Terms:
        if is_finished(self.observations):
            return Terms.on_fixed(self.past_extreme, self.strike, sign_of(self), self.maturity)
        extreme = Extreme(self.strike, self._side, self.observations, self.past_extreme)
        return Terms(self.maturity, extreme=extreme)

    def _is_settled(self, state: Any) -> bool:
        is_fixed = is_finished(self.observations) and self.strike is not None
        return is_fixed and terms_of(self) is not None

    def _terms_after(self, state: Array, time: Array, spot: Array) -> Terms | None:
        if self.observations is not None:
            return super()._terms_after(state, time, spot)
        # Rounding must not leave a new extreme short of the spot, where it would move with it.
        side = self._side
        past = side * jnp.maximum(side * jnp.exp(side * state[0]), side * spot)
        return Terms(self.maturity, extreme=Extreme(self.strike, side, None, past))

    @property
    def _side(self) -> Array:
        """1 if the payoff needs the maximum, and -1 for the minimum."""
        return -sign_of(self) if self.strike is None else sign_of(self)

    def _distance_to_kink(self, spot: Array) -> Real:
        """The price has a kink, or a jump in gamma, where the spot passes the level to beat."""
        levels = [self._side * x for x in (self.strike, self.past_extreme) if x is not None]
        if not levels or is_finished(self.observations):
            return jnp.inf
        level = self._side * jnp.maximum(levels[0], levels[-1])
        distance = jnp.abs(jnp.log(level / spot))
        # A continuous path passes the level at once, so a narrow bump at it would see no gamma.
        return jnp.where(distance > 0, distance, jnp.inf) if self.observations is None else distance

    def init(self, today: Observation) -> Array:
        """The state is the log of the extreme times `_side`, so that it only ever rises."""
        seen = self._side * today.log_spot
        if self.past_extreme is None:
            return seen
        is_beaten = self._side * (today.spot - self.past_extreme) > 0
        counts_today = is_beaten & (not is_finished(self.observations))
        return jnp.where(counts_today, seen, self._side * jnp.log(self.past_extreme))

    def update(self, state: Array, now: Observation) -> Array:
        return jnp.maximum(state, self._side * now.log_extreme(self._side))

    def payoff(self, state: Array, final: Observation) -> Array:
        extreme = jnp.exp(self._side * state)
        if self.strike is None:
            return intrinsic(final.spot, extreme, sign_of(self))
        return intrinsic(extreme, self.strike, sign_of(self))
