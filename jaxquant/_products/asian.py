"""Options on the average of a path."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.domain import Domain
from .._core.parameters import Count, declare, setting
from .._core.types import CallOrPut, Level, Real, Schedule, Time
from .._market.black import intrinsic
from .._market.curve import SAME_DATE, same_date
from .base import Observation, terms_of, where_tree
from .dates import is_finished, schedule, schedule_constraints
from .fields import (
    AbstractObserved,
    call_or_put,
    check_choice,
    check_past,
    check_together,
    maturity_time,
    observation_dates,
    optional,
    past_share,
    sign_of,
    window_length,
)
from .terms import Average, Terms


class _Integral(NamedTuple):
    """The area under a path, and the time and height at each end of it."""

    area: Array
    begun: Array
    first: Array
    time: Array
    last: Array


class Asian(AbstractObserved):
    """A call or put on the average A of the price over the observation dates, paid at maturity.

    A call pays A - K and a put K - A, if that is positive. With `strike=None` a call pays S - A and
    a put A - S, where S is the final price.

    For a contract under way, give both `past_average` and `past_weight`. Once all the dates have
    passed, `past_weight` is 1 and `observations` is an empty list.
    """

    strike: Level = declare(
        Domain(0, includes_lower=True, optional=True),
        doc="The strike K, in the currency of the spot, or None for a floating strike.",
    )
    maturity: Time = maturity_time()
    observations: Schedule = observation_dates("The dates that are averaged", may_be_empty=True)
    is_call: CallOrPut = call_or_put()
    average: str = setting(default="arithmetic", doc='`"arithmetic"` or `"geometric"`.')
    start: Time = optional(
        doc="When the window opens, in years. A count of dates is spread evenly after it, up to "
        "maturity, and a list may not begin before it. None means today."
    )
    past_average: Level = optional(
        positive=True, doc="The average over the dates that have passed."
    )
    past_weight: Real = past_share(
        doc="The share w of the whole average that has passed. The dates to come share 1 - w."
    )

    is_differentiable = True

    def __check_init__(self) -> None:
        check_choice(self, "average", "arithmetic", "geometric")
        check_together(self, "past_average", "past_weight")
        check_past(self, "past_average")

    def constraints(self) -> dict[str, Any]:
        conditions = schedule_constraints(self.observations, self.maturity)
        if is_finished(self.observations) and self.past_weight is not None:
            conditions["past_weight = 1 when no dates are left"] = self.past_weight == 1
        elif self.start is not None and not is_finished(self.observations):
            conditions["start <= maturity"] = self.start <= self.maturity
            if not isinstance(self.observations, Count | None):
                first = self.observations[..., 0]
                conditions["observations no earlier than start"] = first >= self.start - SAME_DATE
        return conditions

    def _terms(self) -> Terms:
        sign = sign_of(self)
        if is_finished(self.observations):
            return Terms.on_fixed(self.past_average, self.strike, sign, self.maturity)
        window = self.observations, self.average == "geometric", self.start
        past = self.past_average, self.past_weight
        return Terms(self.maturity, average=Average(self.strike, sign, *window, *past))

    def _geometric_twin(self) -> "Asian | None":
        is_arithmetic = self.average == "arithmetic"
        return dataclasses.replace(self, average="geometric") if is_arithmetic else None

    def _is_settled(self, state: Any) -> Any:
        is_fixed = self.past_weight is not None and self.strike is not None
        return is_fixed and terms_of(self) is not None and self.past_weight == 1

    def dates(self) -> Array | None:
        return schedule(self.observations, self.maturity, self.start)

    def _resets(self) -> Array:
        if self.observations is None and self.start is not None:
            return self.start[None]
        return jnp.zeros(0)

    def _height(self, now: Observation) -> Array:
        return now.log_spot if self.average == "geometric" else now.spot

    def init(self, today: Observation) -> Any:
        zero, height = jnp.zeros_like(today.spot), self._height(today)
        if self.observations is None:
            return _Integral(zero, today.time, height, today.time, height)
        return zero, jnp.zeros(())

    def update(self, state: Any, now: Observation) -> Any:
        height = self._height(now)
        if self.observations is not None:
            total, count = state
            return total + height, count + 1
        area = state.area + (now.time - state.time) * (state.last + height) / 2
        state = state._replace(area=area, time=now.time, last=height)
        if self.start is None:
            return state
        return where_tree(now.time <= self.start + same_date(now.time), self.init(now), state)

    def _mean_height(self, state: Any, final: Observation) -> Array:
        if self.observations is not None:
            total, count = state
            return total / jnp.maximum(count, 1.0)
        whole = self.maturity if self.start is None else self.maturity - self.start
        length = window_length(state.begun, final, whole)
        # Time that theta takes off an open window is spent at today's spot.
        excess = state.area - (state.time - state.begun) * state.first
        return state.first + excess / jnp.where(length > SAME_DATE, length, 1.0)

    def payoff(self, state: Any, final: Observation) -> Array:
        mean, geometric = self._mean_height(state, final), self.average == "geometric"
        if self.past_weight is not None:
            past = jnp.log(self.past_average) if geometric else self.past_average
            mean = self.past_weight * past + (1 - self.past_weight) * mean
        average = jnp.exp(mean) if geometric else mean
        if self.strike is None:
            return intrinsic(final.spot, average, sign_of(self))
        return intrinsic(average, self.strike, sign_of(self))
