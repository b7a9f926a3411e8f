"""Contracts on realised variance: the sum of squared log-returns, over the maturity."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._core.parameters import parameter
from .._core.types import CallOrPut, Level, Real, Schedule, Time, Variance, Volatility
from .._market.black import intrinsic
from .._numerics.special.elementary import sqrt_or_zero
from .base import Observation, terms_of
from .dates import is_finished
from .fields import (
    AbstractObserved,
    call_or_put,
    check_past,
    check_together,
    maturity_time,
    observation_dates,
    open_period,
    optional,
    past_share,
    period_opening,
    sign_of,
    window_length,
)
from .terms import RealisedVariance, Terms


class AbstractVariance(AbstractObserved):
    """A contract on the realised variance: the sum of squared log-returns, over the maturity."""

    strike: Variance = parameter(
        at_least=0, doc="The strike, as a variance: 0.04 for a volatility of 20%."
    )
    maturity: Time = maturity_time(positive=True)
    observations: Schedule = observation_dates(
        "The ends of the returns", may_be_empty=True, default=None
    )
    past_variance: Variance = optional(
        doc="For a contract under way, the annualised variance so far: 0.04 for 20%."
    )
    past_weight: Real = past_share(
        doc="The share of the whole term that `past_variance` covers. Give both or neither. It is "
        "1 just when no dates are left, and `observations` is an empty list."
    )
    last_fixing: Level = period_opening()

    is_differentiable = True
    pays_cash = True
    # A sum of n squares scatters by sqrt(2/n) around the variation, which an option would pay for.
    _continuous_rate = 4000.0
    _is_volatility: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_together(self, "past_variance", "past_weight")
        check_past(self, "past_variance")
        if self.observations is None and self.last_fixing is not None:
            raise ValueError(f"{type(self).__name__}.last_fixing needs observation dates, not None")

    def constraints(self) -> dict[str, Any]:
        conditions = super().constraints()
        if self.past_weight is not None and is_finished(self.observations):
            conditions["past_weight = 1 when no dates are left"] = self.past_weight == 1
        elif self.past_weight is not None:
            conditions["past_weight < 1 while dates are left"] = self.past_weight < 1
        return conditions

    @property
    @abc.abstractmethod
    def _sign(self) -> Array | None:
        """1 for a call, -1 for a put, and None for a swap."""

    def _pays(self, variance: Array) -> Array:
        sign, realised = self._sign, sqrt_or_zero(variance) if self._is_volatility else variance
        return realised - self.strike if sign is None else intrinsic(realised, self.strike, sign)

    def _terms_with(self, fixed: Variance, weight: Real) -> Terms:
        contract = self.strike, self._sign, self.observations
        variance = RealisedVariance(*contract, fixed, weight, self._is_volatility)
        return Terms(self.maturity, variance=variance)

    def _terms(self) -> Terms:
        if is_finished(self.observations):
            return Terms.of_cash(self._pays(self.past_variance), self.maturity)
        return self._terms_with(*self._past())

    def _terms_after(self, state: Any, time: Array, spot: Array) -> Terms | None:
        if self.observations is not None:
            return super()._terms_after(state, time, spot)
        (squares, _, _), (fixed, weight) = state, self._past()
        fixed = fixed + weight * squares[0] / self.maturity
        return self._terms_with(fixed, weight * (1 - time / self.maturity))

    def _is_settled(self, state: Any) -> bool:
        return is_finished(self.observations) and terms_of(self) is not None

    def _past(self) -> tuple[Variance, Real]:
        """The part of the realised variance that is fixed, and the weight of the rest."""
        if self.past_weight is None:
            return 0.0, 1.0
        return self.past_weight * self.past_variance, 1 - self.past_weight

    def init(self, today: Observation) -> tuple[Array, Array, Array]:
        return jnp.zeros_like(today.spot), open_period(today, self.last_fixing)[0], today.time

    def update(self, state: tuple[Array, Array, Array], now: Observation) -> tuple[Array, ...]:
        squares, last_log_spot, start = state
        return squares + (now.log_spot - last_log_spot) ** 2, now.log_spot, start

    def payoff(self, state: tuple[Array, Array, Array], final: Observation) -> Array:
        (squares, _, start), (fixed, weight) = state, self._past()
        return self._pays(fixed + weight * squares / window_length(start, final, self.maturity))


class VarianceSwap(AbstractVariance):
    """Pays the realised variance less `strike`, at maturity, on a variance notional of 1.

    The realised variance is the sum of the squared log-returns between observation dates, divided
    by the maturity in years. The first return starts today, or at `last_fixing`. With
    `observations=None` the sum is the quadratic variation, and `last_fixing` may not be given.
    """

    @property
    def _sign(self) -> None:
        return None


class VolatilitySwap(AbstractVariance):
    """Pays the square root of the realised variance less `strike`, at maturity, on a notional of 1.

    The realised variance is that of `VarianceSwap`. For a contract under way, `past_variance` is
    still a variance.
    """

    strike: Volatility = parameter(
        at_least=0, percent_above=5, doc="The strike, as a volatility: 0.2 is 20%."
    )

    _is_volatility = True

    @property
    def _sign(self) -> None:
        return None


class VarianceOption(AbstractVariance):
    """A call or put on the realised variance, paid at maturity, on a variance notional of 1.

    The realised variance is that of `VarianceSwap`.
    """

    is_call: CallOrPut = call_or_put()

    @property
    def _sign(self) -> Array:
        return sign_of(self)
