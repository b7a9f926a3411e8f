"""From an objective's residuals and the parameters to the terms whose squares make the loss."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Weighting(NamedTuple):
    """The settings of a loss that are data, and so compile nothing when they change.

    Attributes:
        weights: One for each quote, or None if the residuals need not be those of single quotes.
        softness: One over `robust`.
        previous, penalty: The parameters to stay near, and the weight on leaving them.
    """

    weights: Any
    softness: Any
    previous: Any
    penalty: Any

    def loss(self, misses: Array, parameters: Array) -> Array:
        # Not from `terms`, whose roots of the weights have no derivative at zero.
        misfit = (self._weights_of(misses) * self._soften(misses) ** 2).sum()
        return misfit + self.penalty * (self._drift(parameters) ** 2).sum()

    def terms(self, misses: Array, parameters: Array) -> Array:
        pull = _root(self.penalty) * self._drift(parameters)
        return jnp.concatenate([self.weigh(misses), pull])

    def weigh(self, misses: Array) -> Array:
        return self._soften(misses) * _root(self._weights_of(misses))

    def _drift(self, parameters: Array) -> Array:
        return (parameters - self.previous) / jnp.maximum(abs(self.previous), 0.1)

    def _soften(self, misses: Array) -> Array:
        return misses * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (misses * self.softness) ** 2)))

    def _weights_of(self, misses: Array) -> Array:
        if self.weights is None:
            return jnp.ones_like(misses)
        if misses.shape != self.weights.shape:
            raise ValueError("With weights, the objective must give one residual for each quote")
        return self.weights


def _root(weight: Array) -> Array:
    """The square root, whose slope at zero would otherwise turn every derivative into NaN."""
    return jnp.where(weight == 0, 0.0, jnp.sqrt(jnp.where(weight == 0, 1.0, weight)))
