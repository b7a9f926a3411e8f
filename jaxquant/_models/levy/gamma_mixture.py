"""A few gamma processes and a Brownian motion, which stand in for jumps that cannot be drawn."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._numerics.random.draws import Draws
from ..steps import Increment

_LARGEST_SHAPE = 1e4


class GammaMixture(NamedTuple):
    """Gamma processes g of unit rate and these shapes, and a Brownian motion of this variance.

    Each g moves the log-price by a normal of mean `means` g and variance `variances` g.
    """

    shapes: Array
    means: Array
    variances: Array
    variance: Array

    def cumulant(self, c: Array | float) -> Array:
        """log E[exp(c X_1)], for one real or complex c."""
        logs = jnp.log1p(-c * self.means - c**2 * self.variances / 2)
        return c**2 * self.variance / 2 - (self.shapes * logs).sum()

    def with_volatility(self, volatility: Array, shapes: Array, variance: Array | float) -> Self:
        """Add the multiple of `shapes` and `variance` that gives a Lévy model's `volatility`."""
        change = self._replace(shapes=shapes, variance=variance)
        now, slope = (4 * m.cumulant(1.0) - 8 * m.cumulant(0.5) for m in (self, change))
        k = (volatility**2 - now) / slope
        return self._replace(shapes=self.shapes + k * shapes, variance=self.variance + k * variance)

    def draw(self, dt: Array, draws: Draws) -> Increment:
        """The change over `dt`, with the drift that makes its exponential a martingale."""
        mean, variance = -self.cumulant(1.0) * dt, self.variance * dt
        for shape, unit_mean, unit_variance in zip(*self[:3], strict=True):
            # The drift cancels the mean of a large shape, and would expose the sampler's relative
            # error in it. Past a point where the law is all but normal, the rest is drawn as one.
            drawn = jnp.minimum(shape * dt, _LARGEST_SHAPE)
            rest = shape * dt - drawn
            g = draws.gamma(drawn) + rest
            mean += unit_mean * g
            variance += unit_variance * g + (unit_mean + unit_variance / 2) ** 2 * rest
        return Increment(mean, variance)
