"""One price made of several assets. Spots and the fields here have the assets as their last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.special.elementary import dot, sqrt_or_zero

# With more assets than this, a regression cannot afford a variable for each.
FEW_ASSETS = 4


class Sum(NamedTuple):
    """The sum of weights times spots."""

    weights: Array

    def level(self, spots: Array) -> Array:
        # Either the spots have an axis of paths, or the weights have one of contracts.
        return dot(spots, self.weights) if self.weights.ndim == 1 else dot(self.weights, spots)

    def size(self, spots: Array) -> Array:
        """What the level would be if nothing in it cancelled."""
        return Sum(jnp.abs(self.weights)).level(spots)

    def exposures(self, spots: Array) -> Array:
        """The level's derivative in the log of each spot."""
        return self.weights * spots

    def volatility(self, spots: Array, volatilities: Array, correlation: Array) -> Array:
        """The volatility of the level, as a share of `size`.

        It has a floor, since risks that cancel at today's spots will not quite cancel later.
        """
        parts = self.exposures(spots) * volatilities / (self.size(spots)[..., None] + 1e-30)
        return jnp.maximum(
            sqrt_or_zero(_quadratic(parts, correlation)), jnp.abs(parts).sum(-1) / 20
        )

    def diffusion(self, before: Array, after: Array, variances: Array, correlation: Array) -> Array:
        """The Brownian variance of the log of the level, over a step with these for the assets."""
        spots = before + after
        shares = self.exposures(spots) / jnp.maximum(self.level(spots), 1e-30)[:, None]
        return _quadratic(shares * sqrt_or_zero(variances), correlation)

    def distance_to_tie(self, spots: Array) -> Array:
        """How far the log of a spot is from where the level has a kink."""
        return jnp.asarray(jnp.inf)

    def composition(self, spots: Array) -> Array:
        """Variables for a regression beside the level, with a row for each."""
        shares = (self.exposures(spots) / (self.size(spots)[:, None] + 1e-30)).T
        return shares[:-1] if len(shares) <= FEW_ASSETS else (shares**2).sum(0, keepdims=True)


class Ranked(NamedTuple):
    """The highest (`side` 1) or the lowest (-1) of the spots over their references."""

    references: Array
    side: Array

    def level(self, spots: Array) -> Array:
        return self.side * (self.side * spots / self.references).max(-1)

    def size(self, spots: Array) -> Array:
        return self.level(spots)

    def exposures(self, spots: Array) -> Array:
        return self.level(spots)[:, None] * jax.nn.softmax(self._leads(spots) * 1e6)

    def volatility(self, spots: Array, volatilities: Array, correlation: Array) -> Array:
        return calmest(volatilities)

    def diffusion(self, before: Array, after: Array, variances: Array, correlation: Array) -> Array:
        # Assets within a step's deviation of the lead share it, so that nothing jumps as they cross.
        deviation = jnp.sqrt(variances.mean(-1, keepdims=True) + 1e-18)
        return (jax.nn.softmax(4 * self._leads(before + after) / deviation) * variances).sum(-1)

    def distance_to_tie(self, spots: Array) -> Array:
        ranked = jnp.sort(self.side * jnp.log(spots / self.references))
        return jnp.diff(ranked[..., -2:]).min(-1, initial=jnp.inf)

    def composition(self, spots: Array) -> Array:
        leads = self._leads(spots).T
        if len(leads) > FEW_ASSETS:
            return jnp.sort(leads, 0)[-FEW_ASSETS:-1]
        return jnp.concatenate([jnp.sort(leads, 0)[-2:-1], leads[1:] - leads[:1]])

    def _leads(self, spots: Array) -> Array:
        """About the log of each asset's lead over the first in rank, which is 0 or less."""
        ratios, level = spots / self.references, self.level(spots)[:, None]
        return 2 * self.side * (ratios - level) / (ratios + level + 1e-30)


Underlying = Sum | Ranked


def calmest(volatilities: Array) -> Array:
    """The least volatility, since a kernel must be narrow for every asset.

    It is at least a fifth of the greatest, so that some paths still fall within the kernel.
    """
    return jnp.maximum(volatilities.min(), volatilities.max() / 5)


def _quadratic(x: Array, matrix: Array) -> Array:
    return (dot(x, matrix) * x).sum(-1)
