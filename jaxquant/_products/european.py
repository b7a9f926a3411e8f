"""Calls and puts."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.parameters import Real, parameter
from .._market.black import intrinsic
from .base import Observation
from .fields import call_or_put, sign_of
from .terminal import AbstractTerminal, Legs


class European(AbstractTerminal):
    """Pays max(S - K, 0), or max(K - S, 0) for a put, at maturity."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    is_call: Real = call_or_put()

    is_differentiable = True

    def _legs(self) -> Legs:
        call = self.is_call > 0
        cash, asset = jnp.where(call, 0.0, self.strike), jnp.where(call, 1.0, 0.0)
        return Legs(cash, asset, self.strike[..., None], -1.0)

    def payoff(self, state: Any, final: Observation) -> Array:
        return intrinsic(final.spot, self.strike, sign_of(self))
