"""How a payoff that jumps gets true derivatives.

Given all else that a model drew, the log-price on each date is normal. Adding d times its
variance so far to every log-price moves the whole path by one normal variable, which can be
integrated out in closed form. A barrier or a strike then becomes a limit of that integral, and
the result is continuous. This is unbiased, and works for pure jumps too, since a path cannot reach
a barrier without first gathering variance.

Where the normal part is missing, the model's volatility depends on the spot, or cash dividends shift
the price, the derivative of a step is taken to be a narrow kernel instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.special.elementary import normal_cdf, normal_pdf

FAR = 40.0


class Smoothing(NamedTuple):
    """Present only while differentiating. `width` is that of a kernel, for a move of one year.

    `is_normal` says whether the normal part can be integrated out, and is None if it never can.
    `absorbs` says whether paths are likely to come near zero.
    """

    volatility: Array
    width: Array
    is_normal: Array | bool | None
    absorbs: Array


class Noise(NamedTuple):
    """The normal part of the log-price so far, and the step that led here.

    Attributes:
        total: The sum of the normal parts of all the steps.
        variance: The variance of that sum.
        last_time: The time of the product's last update.
        last_log_spot: The log-price before the step. It is None on a date of discrete monitoring,
            as are `last_variance`, `bridge` and `diffusion`.
        last_variance: The `variance` before the step.
        bridge: Within the step the path touched a level if the distances of its two log-prices
            from that level have a product below this.
        smoothing: How steps are differentiated, or None if nothing is being differentiated.
        diffusion: The variance of the Brownian motion over the step.
        correlation: That of several assets.
        exponential: The exponential draw behind `bridge`, which several assets share.
        gross: The size of a sum of assets. The sum may be negative, so its distance from a level is
            measured against this, and not in logarithms.
    """

    total: Any
    variance: Any
    last_time: Any
    last_log_spot: Any = None
    last_variance: Any = None
    bridge: Any = None
    smoothing: Smoothing | None = None
    diffusion: Any = None
    correlation: Any = None
    exponential: Any = None
    gross: Any = None


@jax.custom_jvp
def _with_kernel(step: Array, x: Array, width: Array) -> Array:
    return step


@_with_kernel.defjvp
def _with_kernel_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    step, x, width = primals
    # This kernel has no second moment, so its bias is of fourth order in the width.
    width = jnp.maximum(width, 1e-12)
    u = jnp.clip(x / width, -FAR, FAR)
    return step, jnp.where(
        jnp.abs(u) < FAR, (3 - u * u) / 2 * normal_pdf(u) / width * tangents[1], 0
    )


def smooth_step(holds: Array, x: Array, width: Array) -> Array:
    """1 where `holds` and 0 elsewhere, differentiated as a step that rises where x is zero."""
    # No width is negative. But if only the width varies under `vmap`, the step must be batched like
    # its derivative.
    return _with_kernel(jnp.where(holds | (width < 0), 1.0, 0.0), x, width)


def with_slope_of(value: Array, integrated: Array, smoothing: Smoothing) -> Array:
    """`value`, with the derivative of its integral over the normal part where the model has one."""
    if smoothing.is_normal is None:
        return value
    exact = lax.stop_gradient(value) + (integrated - lax.stop_gradient(integrated))
    return exact if smoothing.is_normal is True else jnp.where(smoothing.is_normal, exact, value)


class FinalLaw(NamedTuple):
    """The final log-price as mean + deviation z, and an interval of the standard normal z."""

    mean: Array
    deviation: Array
    low: Any = -FAR
    high: Any = FAR

    @staticmethod
    def of(log_spot: Array, noise: Noise) -> "FinalLaw":
        return FinalLaw(log_spot - noise.total, jnp.sqrt(jnp.maximum(noise.variance, 1e-24)))

    def beyond(self, log_level: Array, side: Any) -> "FinalLaw":
        """The part above the level if `side` is 1, and below it if -1."""
        z = jnp.clip((log_level - self.mean) / self.deviation, -FAR, FAR)
        low = jnp.where(side > 0, jnp.maximum(self.low, z), self.low)
        high = jnp.where(side > 0, self.high, jnp.minimum(self.high, z))
        return self._replace(low=low, high=high)

    def tilted(self, slope: Array) -> "FinalLaw":
        """The law under the weight exp(slope z - slope^2/2)."""
        mean = self.mean + slope * self.deviation
        return FinalLaw(mean, self.deviation, self.low - slope, self.high - slope)

    def _mass(self, shift: Any) -> Array:
        # The upper tail is reflected, so that it keeps its digits.
        side = jnp.where(self.low > shift, -1.0, 1.0)
        mass = side * (
            normal_cdf(side * (self.high - shift)) - normal_cdf(side * (self.low - shift))
        )
        return jnp.where(self.high > self.low, mass, 0.0)

    def probability(self) -> Array:
        return self._mass(0.0)

    def asset(self) -> Array:
        return jnp.exp(self.mean + self.deviation**2 / 2) * self._mass(self.deviation)

    def vanilla(self, strike: Array, sign: Array) -> Array:
        paying = self.beyond(log_level(strike), sign)
        return sign * (paying.asset() - strike * paying.probability())


def log_level(level: Any) -> Array:
    """The logarithm of a strike, which may be zero."""
    return jnp.log(jnp.maximum(level, 1e-30))


def largest_shift(log_barrier: Array, side: float, log_spot: Array, noise: Noise) -> Array:
    """The largest move of the path towards the barrier with no touch on this date or in its step.

    A move of d adds d times its variance so far to each log-price.
    """
    gap, variance = side * (log_barrier - log_spot), jnp.maximum(noise.variance, 1e-24)
    if noise.bridge is None:
        return gap / variance
    last_gap = side * (log_barrier - noise.last_log_spot)
    return _smaller_root(
        *jnp.broadcast_arrays(last_gap, gap, noise.last_variance, variance, noise.bridge)
    )


@jax.custom_jvp
def _smaller_root(a: Array, b: Array, u: Array, v: Array, bridge: Array) -> Array:
    """The smaller d for which (a - d u) (b - d v) = bridge."""
    total, root = a * v + b * u, _discriminant_root(a, b, u, v, bridge)
    is_positive = total > 0
    top = jnp.where(is_positive, 2 * (a * b - bridge), total - root)
    return top / jnp.where(is_positive, total + root, jnp.maximum(2 * u * v, 1e-48))


def _discriminant_root(a: Array, b: Array, u: Array, v: Array, bridge: Array) -> Array:
    return jnp.sqrt((a * v - b * u) ** 2 + 4 * u * v * bridge + 1e-100)


@_smaller_root.defjvp
def _smaller_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By implicit differentiation, in a form that holds at u = 0 and at a double root."""
    (a, b, u, v, bridge), (da, db, du, dv, dbridge) = primals, tangents
    d, root, excess = _smaller_root(*primals), _discriminant_root(*primals), a * v - b * u
    # The two factors of the equation, at the root.
    first = (root + excess) / (2 * v)
    second = jnp.where(excess > 0, 2 * v * bridge, root - excess) / jnp.where(
        excess > 0, root + excess, jnp.maximum(2 * u, 1e-24)
    )
    return d, (second * (da - d * du) + first * (db - d * dv) - dbridge) / root
