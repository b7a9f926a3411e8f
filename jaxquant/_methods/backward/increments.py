"""The increments of a model as the cosine recursion sees them, and the range that holds them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.descriptions import known
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of

# On a narrower range, rounding would swamp gamma. On a wider one, exp(z) could overflow in 32 bits.
_WIDTHS = np.geomspace(0.01, 80.0, 64)
# The probability that a range may leave out.
_TAIL = 2e-9
# The range also suits the model in which each parameter from 0 up to this is raised to it.
_LEAST_RATE = 1e-3


class Increments(NamedTuple):
    """z = log(S/F), or if `dual`, z = -log(S/F) with the share as numeraire. E[exp z] = 1.

    By put-call symmetry a call is a put on the dual, so every payoff is bounded.
    """

    model: AbstractModel
    dual: Array

    def clock(self, t: Array) -> Array:
        """The time in which z is a Lévy process."""
        clock = known(dynamics_of(self.model).levy).clock
        return t if clock is None else clock(t)

    def exponent(self, u: Array) -> Array:
        """log E[exp(i u z)] for each unit of the clock."""
        v = jnp.where(self.dual, -u - 1j, u + 0j)
        return known(dynamics_of(self.model).levy).exponent(v)

    def reach(self, t: Array) -> tuple[Array, Array]:
        """A half-width L that z rarely leaves by `t`, and about how likely it is to.

        The range also holds jumps whose rate is zero or tiny, which a derivative in that rate sees.
        """
        law, t = lax.stop_gradient((self, t))

        def with_least(least: Array) -> Array:
            model = jax.tree.map(lambda x: _raised(x, least), law.model)
            return law._replace(model=model)._tails(t)

        tails, raised = lax.map(with_least, jnp.array([0.0, _LEAST_RATE]))
        small = max(_TAIL, 10 * float(jnp.finfo(tails.dtype).eps))
        first = jnp.minimum(jnp.sum(jnp.fmax(tails, raised) > small), _WIDTHS.size - 1)
        return jnp.asarray(_WIDTHS)[first], 2 * tails[first]

    def _tails(self, t: Array) -> Array:
        """P(|z| > L) for each L of `_WIDTHS`.

        P(|z| < L) is the mean of a smoothed square wave of period 4L, whose Fourier series needs
        the transform only on the real line. So no cumulant has to exist.
        """
        k = np.arange(1, 80, 2)
        wave = 2 / (np.pi * k) * np.sin(np.pi * k / 2) * np.exp(-0.5 * (np.pi * k / 32) ** 2)
        u = jnp.asarray(np.pi * k / (2 * _WIDTHS[:, None]))
        tails = jnp.abs(0.5 - jnp.exp(self.clock(t) * self.exponent(u)).real @ wave)
        # The wave can miss mass at one width, but not at every larger one.
        return lax.cummax(tails, reverse=True)


def _raised(x: Array, least: Array) -> Array:
    is_float = jnp.issubdtype(jnp.result_type(x), jnp.floating)
    return jnp.where((x >= 0) & (x < least), least, x) if is_float else x
