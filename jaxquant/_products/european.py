"""Calls and puts."""

from typing import Any

from jax import Array

from .._core.parameters import parameter
from .._core.types import CallOrPut, Level, Time
from .._market.black import intrinsic
from .base import AbstractPathProduct, Observation
from .fields import call_or_put, sign_of
from .terms import Terms


class European(AbstractPathProduct):
    """Pays max(S - K, 0), or max(K - S, 0) for a put, at maturity."""

    strike: Level = parameter(at_least=0)
    maturity: Time = parameter(at_least=0)
    is_call: CallOrPut = call_or_put()

    is_differentiable = True

    def _terms(self) -> Terms:
        return Terms.of_vanilla(self.strike, sign_of(self), self.maturity)

    def payoff(self, state: Any, final: Observation) -> Array:
        return intrinsic(final.spot, self.strike, sign_of(self))
