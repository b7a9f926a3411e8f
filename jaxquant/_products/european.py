"""Calls and puts."""

from typing import Any

from jax import Array

from .._market.black import intrinsic
from .._numerics.parameters import Real, parameter
from .base import AbstractPathProduct, Observation
from .fields import call_or_put, sign_of


class European(AbstractPathProduct):
    """Pays max(S - K, 0), or max(K - S, 0) for a put, at maturity."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    is_call: Real = call_or_put()

    is_continuous = True

    def payoff(self, state: Any, final: Observation) -> Array:
        return intrinsic(final.spot, self.strike, sign_of(self))
