"""The random numbers handed to one step of a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import samplers
from .derivatives import refuse_derivative
from .special import fast_log
from .streams import Streams, to_normal, to_uniform

_SLOTS_PER_STEP = 1021


class Draws:
    """Fresh random numbers for a block of paths. Each call returns new ones, one for each path.

    A model that draws only through these methods, and is otherwise continuous in its parameters,
    has true Monte Carlo derivatives. Continuous laws are differentiated along the path. A count is
    held fixed, and the path is weighted by its likelihood instead.
    """

    def __init__(
        self,
        streams: Streams,
        step: Array,
        full_precision: bool = False,
        least_mean: Array | None = None,
    ) -> None:
        self._streams = streams
        self._step = step
        self._full_precision = full_precision
        self._least_mean = least_mean
        self._used = 0
        self._weight: Any = 1.0

    def uniform(self) -> Array:
        """A uniform strictly between 0 and 1."""
        return self._draw(to_uniform)

    def normal(self) -> Array:
        """A standard normal."""
        return self._draw(self._to_normal).astype(float)

    def normal_and_uniform(self) -> tuple[Array, Array]:
        """A standard normal and its quantile, for a scheme that uses one or the other."""
        normal, uniform = self._draw(lambda words: (self._to_normal(words), to_uniform(words)))
        return normal.astype(float), uniform

    def exponential(self) -> Array:
        """An exponential of mean 1."""
        return -fast_log(self.uniform())

    def gamma(self, shape: Array) -> Array:
        """A gamma variate of rate 1."""
        return self._apart(samplers.gamma, shape, self.normal(), self.uniform())

    def exponential_sum(self, count: Array) -> Array:
        """The sum of `count` exponentials of mean 1."""
        total = self._apart(samplers.gamma_quantile, jnp.maximum(count, 1.0), self.normal())
        return jnp.where(count == 0, 0.0, total)

    def inverse_gaussian(self, a: Array, b: Array) -> Array:
        """The time at which a Brownian motion with drift b first reaches a."""
        return samplers.inverse_gaussian(a, b, self.normal(), self.uniform())

    def poisson(self, mean: Array) -> Array:
        """A Poisson count, as a float. The mean must be below 700."""
        if self._least_mean is None:
            mean = refuse_derivative(
                mean,
                "Simulated paths have no derivative in what sets the rate of jumps, since the "
                "number of jumps moves in whole steps. Differentiate `price` instead.",
            )
            return samplers.poisson_quantile(mean, self.uniform())
        # Jumps too rare to be sampled still have a derivative, so oversample them.
        sampled = lax.stop_gradient(jnp.maximum(mean, self._least_mean))
        count = samplers.poisson_quantile(sampled, self.uniform())
        ratio = mean / sampled
        power = jnp.exp(count * fast_log(jnp.maximum(ratio, 1e-30)))
        self._weight *= jnp.where(count == 1, ratio, power) * jnp.exp(sampled - mean)
        return count

    def _to_normal(self, words: Array) -> Array:
        return to_normal(words, self._full_precision)

    def _draw(self, convert: Callable[[Array], Any]) -> Any:
        if self._used == _SLOTS_PER_STEP:
            raise ValueError(f"A step may make at most {_SLOTS_PER_STEP} draws")
        index = self._step * _SLOTS_PER_STEP + self._used
        self._used += 1

        return self._apart(lambda: convert(self._streams.words(index)))

    def _apart(self, f: Callable[..., Any], *args: Array) -> Any:
        """`f(*args)` in a branch that is always taken, so that XLA cannot fuse it into its users.

        It would repeat the work in each of them.
        """
        return lax.cond(
            self._step >= 0,
            lambda: f(*args),
            lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(f, *args)),
        )
