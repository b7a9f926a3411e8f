"""The nodes along the factor that drives the volatility."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._models.dynamics import Factor
from .axis import lagrange
from .factor_range import FactorRange
from .scheme import Stencil


class FactorAxis(NamedTuple):
    """A positive factor's nodes are even in its root near zero, and in its logarithm further out.

    The one-sided drift at zero is then of second order too. One that is more like a lognormal
    variable hardly comes near zero, and its nodes crowd around today's value instead.
    """

    factor: Factor
    extent: FactorRange
    nodes: Array

    @staticmethod
    def of(factor: Factor, extent: FactorRange, cells: int) -> "FactorAxis":
        axis = FactorAxis(factor, extent, jnp.zeros(0))
        first, last = axis._stretched(extent.low), axis._stretched(extent.high)
        y = jnp.sinh(first + (last - first) * np.linspace(0.0, 1.0, cells + 1))
        _, _, centre, unit, floor = extent
        if not factor.is_positive:
            return axis._replace(nodes=centre + unit * y)
        logged = ((centre + floor) * jnp.exp(unit * y) - floor).at[0].set(0.0)
        return axis._replace(nodes=jnp.where(floor > 0, logged, unit * y * y))

    def _stretched(self, y: Array) -> Array:
        _, _, centre, unit, floor = self.extent
        if not self.factor.is_positive:
            return jnp.arcsinh((y - centre) / unit)
        y = jnp.maximum(y, 0.0)
        logged = jnp.log((y + floor) / (centre + floor)) / unit
        return jnp.arcsinh(jnp.where(floor > 0, logged, jnp.sqrt(y / unit)))

    def stencils(self, time: Array) -> tuple[Stencil, Stencil]:
        """The factor's own generator, and its half of the mixed term."""
        y, place = self.nodes, np.arange(self.nodes.size)
        drift, volatility = (f(y, time) for f in (self.factor.drift, self.factor.volatility))
        # No value is known beyond the ends, so nothing may drift there.
        is_outward = ((place == 0) & (drift < 0)) | ((place == place[-1]) & (drift > 0))
        first, second = Stencil.first(y), Stencil.second(y)
        generator = second.times(volatility**2 / 2)
        generator = generator.plus(first.times(jnp.where(is_outward, 0.0, drift)))
        is_inner = (place > 0) & (place < place[-1])
        # Below a lognormal factor's range the drift can swamp the noise, and central differences then
        # grow without bound. Some more diffusion stops that.
        is_remote = is_inner & (self.extent.floor > 0) & ((y < self.extent.floor) | (place == 1))
        lack = jnp.maximum(-generator.before, 0.0) / jnp.where(is_inner, second.before, 1.0)
        generator = generator.plus(second.times(jnp.where(is_remote, lack, 0.0)))
        covariance = self.factor.correlation(time) * volatility
        return generator, first.times(jnp.where(is_inner, covariance, 0))

    def weights(self, y: Array) -> Array:
        """Each node's weight in the value at `y`, along a new last axis. It is NaN off the axis."""
        size, (low, high, *_) = self.nodes.size, self.extent
        here, first, last = map(self._stretched, (lax.stop_gradient(y), low, high))
        index, weights = lagrange(self.nodes, y, (here - first) / (last - first) * (size - 1), 4)
        found = jnp.where(index[..., None] == np.arange(size), weights[..., None], 0.0).sum(-2)
        return nan_unless(((here >= first) & (here <= last))[..., None], found)
