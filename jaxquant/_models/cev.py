"""Constant elasticity of variance."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.parameters import Real, parameter
from .._numerics.special import fast_log
from .base import AbstractPathModel, Increment, State, Step
from .schemes import require_scheme

# Where the volatility is unbounded near zero, steps of this variance take a path there for good.
LARGEST_VARIANCE = 25.0


def off_zero(spot: Array) -> Array:
    """The spot, at a level where its powers and their derivatives are finite even once absorbed."""
    return jnp.maximum(spot, jnp.finfo(spot.dtype).tiny ** 0.125)


def leverage(spot: Array, beta: Array) -> Array:
    """spot^(beta - 1), kept finite."""
    ceiling = jnp.log(jnp.finfo(spot.dtype).max) / 8
    return jnp.exp(jnp.minimum((beta - 1) * fast_log(off_zero(spot)), ceiling))


@jax.custom_jvp
def _scale_tangent(x: Array, factor: Array) -> Array:
    return x


_scale_tangent.defjvps(lambda tangent, _, x, factor: tangent * factor, None)


def flag_absorption(variance: Array, steep: Any) -> Array:
    """A step's variance, with a NaN derivative if it is within reach of zero and `steep`.

    Where the volatility rises faster than S^(-1/2), part of a price's derivative lies on paths
    that graze zero so often that no simulation samples them.
    """
    return _scale_tangent(variance, jnp.where(steep & (variance > 0.25), jnp.nan, 1.0))


def lognormal_step(variance: Array, steep: Any) -> Increment:
    """Euler's step in the logarithm. It is a martingale, and continuous even at absorption."""
    variance = flag_absorption(jnp.minimum(variance, LARGEST_VARIANCE), steep)
    return Increment(-variance / 2, variance)


class CEV(AbstractPathModel):
    """Cox (1975):

        dS = (r - q) S dt + sigma S^beta dW,

    absorbed at zero. `beta` = 1 is Black-Scholes. Above 1 the price would not be a martingale.
    Today's volatility is sigma S^(beta - 1). Vega is the derivative in `sigma`.
    """

    sigma: Real = parameter(at_least=0)
    beta: Real = parameter(at_most=1)

    depends_on_spot = True

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(volatility, 0.95)

    def shift_volatility(self, shift: Array) -> Self:
        return eqx.tree_at(lambda m: m.sigma, self, self.sigma + shift)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__, "euler")
        variance = (self.sigma * leverage(step.spot, self.beta)) ** 2 * step.dt
        return state, lognormal_step(variance, self.beta < 0.5)

    def steps_per_year(self) -> Array:
        return 500 * jnp.clip(1 - self.beta, 1.0, 4.0)
