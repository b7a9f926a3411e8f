"""Options that pay all or nothing."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._numerics.parameters import Real, parameter
from .base import Observation
from .fields import call_or_put, sign_of
from .terminal import AbstractTerminal, Legs


class AbstractBinary(AbstractTerminal):
    """Pays if the final price is above the strike, or for a put if it is not."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    is_call: Real = call_or_put()

    def _pays(self, final: Observation) -> Array:
        return (final.spot > self.strike) == (self.is_call > 0)


class Digital(AbstractBinary):
    """Pays 1 if the final price is above the strike, or for a put if it is not."""

    pays_cash = True

    def _legs(self) -> Legs:
        sign = sign_of(self)
        return Legs((1 - sign) / 2, 0.0, self.strike[..., None], 0.0, sign[..., None])

    def payoff(self, state: Any, final: Observation) -> Array:
        return jnp.where(self._pays(final), 1.0, 0.0)


class AssetOrNothing(AbstractBinary):
    """Pays the final price if it is above the strike, or for a put if it is not."""

    def _legs(self) -> Legs:
        sign, strike = sign_of(self)[..., None], self.strike[..., None]
        return Legs(0.0, (1 + sign_of(self)) / 2, strike, -sign, sign * strike)

    def payoff(self, state: Any, final: Observation) -> Array:
        return jnp.where(self._pays(final), final.spot, 0.0)
