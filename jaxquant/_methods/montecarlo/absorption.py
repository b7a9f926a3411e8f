"""Derivatives on paths that near zero.

Where the volatility rises faster than S^(-1/2), part of a derivative along paths lies on those that
come back from next to zero, which are too rare to sample. So a step there shifts its normal to
cancel some of the derivative of the log-price, and the path is weighted by the likelihood of that
shift. Any such shift is unbiased. This one makes the derivative decay faster than it can grow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._models.local.absorption import NEAR_ZERO
from ..._models.steps import Increment
from .scores import with_score

# Where paths are likely to be absorbed, shifts begin at this variance, which is far less noisy.
_EARLY = 0.01


class Absorption(NamedTuple):
    """For each path, a score whose value is 0, and the largest variance of a step that added to it."""

    score: Array
    peak: Array

    def after(
        self, increment: Increment, centre: Array, normal: Array, steepness: Any, is_likely: Any
    ) -> tuple[Array, "Absorption"]:
        """What to take from the noise of a step whose log-price has this centre, and the new record."""
        own, steepness = lax.stop_gradient((increment.variance, steepness))
        whole = own if increment.diffusion is None else lax.stop_gradient(increment.diffusion)
        whole = jnp.maximum(whole, own)
        is_near = (whole > jnp.where(is_likely, _EARLY, NEAR_ZERO)) & (steepness > 0.5) & (own > 0)
        # For each unit of variance, the derivative's square grows at the rate s (2 + s).
        share = jnp.minimum((1 + steepness * (1 + steepness / 2)) * whole, 1.0)
        shift = jnp.where(is_near, share, 0.0) * (centre - lax.stop_gradient(centre))
        score = shift * (normal * jnp.sqrt(own) / jnp.where(is_near, own, 1.0))
        peak = jnp.maximum(self.peak, jnp.where(is_near, whole, 0.0))
        return shift, Absorption(self.score + score, peak)


def with_absorption(payoffs: Array, absorption: Absorption | None, antithetic: bool) -> Array:
    """The payoffs, with the part of their derivative that comes from steps near zero.

    Their baseline is close to the payoff of an absorbed path, as most of those with a score are.
    """
    if absorption is None:
        return payoffs
    still = lax.stop_gradient(payoffs)
    return with_score(antithetic, payoffs, absorption.score, still, absorption.peak)
