"""Spreads, butterflies and any other continuous payoff made of straight lines."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from .._core.conversion import as_float
from .._core.parameters import parameter
from .._core.types import Level, Real, Time
from .._market.curve import increasing
from .base import AbstractPathProduct, Observation
from .fields import maturity_time
from .terms import Legs, Terms


class PiecewiseLinear(AbstractPathProduct):
    """Pays `values[j]` if the final price is `strikes[j]`, along straight lines between.

    Outside the strikes the lines have the slopes `left_slope` and `right_slope`.
    """

    strikes: Level = parameter(
        at_least=0, vector=True, doc="The increasing prices at which the payoff bends."
    )
    values: Real = parameter(
        vector=True, doc="The payoff at each strike, in the currency of the spot."
    )
    maturity: Time = maturity_time()
    left_slope: Real = parameter(
        default=0.0, doc="The payoff's slope below the first strike. A put's is -1."
    )
    right_slope: Real = parameter(
        default=0.0, doc="The payoff's slope above the last strike. A call's is 1."
    )

    is_differentiable = True

    def __check_init__(self) -> None:
        if jnp.shape(self.strikes)[-1:] != jnp.shape(self.values)[-1:]:
            raise ValueError(
                f"PiecewiseLinear needs one value for each strike, but strikes has shape "
                f"{jnp.shape(self.strikes)} and values has shape {jnp.shape(self.values)}"
            )

    def constraints(self) -> dict[str, Any]:
        return {"increasing strikes": increasing(self.strikes)}

    @classmethod
    def spread(cls, low: Real, high: Real, maturity: Real) -> Self:
        """A call spread: a call struck at `low`, less a call struck at `high`.

        Args:
            low: The lower strike. At least 0.
            high: The higher strike.
            maturity: In years.
        """
        low, high = jnp.broadcast_arrays(as_float(low, "low"), as_float(high, "high"))
        return cls(jnp.stack([low, high], -1), jnp.stack([0 * low, high - low], -1), maturity)

    @classmethod
    def butterfly(cls, low: Real, high: Real, maturity: Real) -> Self:
        """A butterfly: calls struck at `low` and `high`, less two calls struck midway.

        Args:
            low: The lowest strike. At least 0.
            high: The highest strike.
            maturity: In years.
        """
        low, high = jnp.broadcast_arrays(as_float(low, "low"), as_float(high, "high"))
        strikes, values = [low, (low + high) / 2, high], [0 * low, (high - low) / 2, 0 * low]
        return cls(jnp.stack(strikes, -1), jnp.stack(values, -1), maturity)

    def _legs(self) -> Legs:
        strikes, values, left, right = jnp.broadcast_arrays(
            self.strikes, self.values, self.left_slope[..., None], self.right_slope[..., None]
        )
        between = jnp.diff(values) / jnp.diff(strikes)
        slopes = jnp.concatenate([left[..., :1], between, right[..., :1]], -1)
        at_zero = (values - left * strikes)[..., 0]
        least = jnp.where(self.right_slope < 0, -jnp.inf, jnp.minimum(at_zero, values.min(-1)))
        most = jnp.where(self.right_slope > 0, jnp.inf, jnp.maximum(at_zero, values.max(-1)))
        return Legs(at_zero, self.right_slope, strikes, -jnp.diff(slopes), None, (least, most))

    def _terms(self) -> Terms:
        return Terms(self.maturity, self._legs())

    def payoff(self, state: Any, final: Observation) -> Array:
        legs = self._legs()
        capped = legs.capped[None] * jnp.minimum(final.spot[:, None], legs.strike[None])
        return legs.cash + legs.asset * final.spot + capped.sum(1)
