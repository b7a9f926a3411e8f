"""Contracts on realised variance: the sum of squared log-returns, over the maturity."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.parameters import Real, parameter
from .._market.black import intrinsic
from .base import Observation
from .fields import (
    AbstractObserved,
    call_or_put,
    check_together,
    observation_dates,
    open_period,
    optional,
    past_share,
    sign_of,
    span,
)


class AbstractVariance(AbstractObserved):
    """The first return starts today. With no observation dates, the sum is the quadratic variation.

    For a contract under way, `past_variance` is the annualised variance so far, and `past_weight`
    the share of the whole term that it covers. `last_fixing` is where the current return began.
    """

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(above=0)
    observations: Any = observation_dates(default=None)
    past_variance: Real = optional()
    past_weight: Real = past_share(whole=False)
    last_fixing: Real = optional(positive=True)

    is_differentiable = True
    pays_cash = True
    # A sum of n squares scatters by sqrt(2/n) around the variation, which an option would pay for.
    _continuous_rate = 4000.0

    def __check_init__(self) -> None:
        check_together(self, "past_variance", "past_weight")
        if self.observations is None and self.last_fixing is not None:
            raise ValueError(f"{type(self).__name__}.last_fixing needs observation dates, not None")

    def _past(self) -> tuple[Any, Any]:
        """The part of the realised variance that is fixed, and the weight of the rest."""
        if self.past_weight is None:
            return 0.0, 1.0
        return self.past_weight * self.past_variance, 1 - self.past_weight

    def init(self, today: Observation) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(today.spot), open_period(today, self.last_fixing)[0], today.time

    def update(self, state: tuple[Array, Array, Array], now: Observation) -> tuple[Array, ...]:
        total, last, start = state
        return total + (now.log_spot - last) ** 2, now.log_spot, start

    def _realised(self, state: tuple[Array, Array, Array], final: Observation) -> Array:
        (total, _, start), (fixed, weight) = state, self._past()
        return fixed + weight * total / span(start, final, self.maturity)


class VarianceSwap(AbstractVariance):
    """Pays the realised variance less `strike`, which is a variance: 0.04 for 20% volatility."""

    def payoff(self, state: tuple[Array, Array, Array], final: Observation) -> Array:
        return self._realised(state, final) - self.strike


class VarianceOption(AbstractVariance):
    """A call or put on the realised variance. `strike` is a variance: 0.04 for 20% volatility."""

    is_call: Real = call_or_put()

    def payoff(self, state: tuple[Array, Array, Array], final: Observation) -> Array:
        return intrinsic(self._realised(state, final), self.strike, sign_of(self))
