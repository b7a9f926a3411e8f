"""Black's formula and its inverse.

Both work on the time value b, in units of sqrt(F K), as a function of x = -|log(F/K)| and the
total deviation s. With h = x/s, t = s/2 and Y = N/n,

    b = n(sqrt(h^2 + t^2)) (Y(h + t) - Y(h - t)),

where the first factor is also the slope of b in s. Jäckel (2015), "Let's be rational", uses the
same variables.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.derivatives import nan_unless, perturbed
from .._numerics.special.elementary import mills_ratio, normal_cdf

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
_ITERATIONS = 5


def intrinsic(forward: Array, strike: Array, sign: Array) -> Array:
    return jnp.maximum(sign * (forward - strike), 0.0)


def black(forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    """The undiscounted call (sign 1) or put (sign -1). `deviation` is volatility times sqrt(T)."""
    regular = (deviation > 0) & (strike > 0)
    s, k = jnp.where(regular, deviation, 1.0), jnp.where(regular, strike, forward)
    d1 = jnp.log(forward / k) / s + s / 2
    # The out-of-the-money side keeps its relative accuracy, and parity gives the other.
    side = jnp.where(forward > k, -1.0, 1.0)
    outside = side * (forward * normal_cdf(side * d1) - k * normal_cdf(side * (d1 - s)))
    value = jnp.maximum(outside, 0.0) + (sign - side) / 2 * (forward - k)
    # This term is 0 where it is used, and gives the slope in a deviation of 0.
    at_the_money = jnp.where(forward == strike, forward * deviation * _DENSITY_AT_ZERO, 0.0)
    return jnp.where(regular, value, intrinsic(forward, strike, sign) + at_the_money)


def black_vega(forward: Array, strike: Array, deviation: Array) -> Array:
    """The derivative of `black` in the deviation."""
    return jnp.sqrt(forward * strike) * jnp.exp(_log_slope(jnp.log(forward / strike), deviation))


def unresolved_time_value(forward: Array, strike: Array, floor: Array) -> Array:
    """The least time value that shows above the intrinsic value `floor`. It has no volatility."""
    info = jnp.finfo(floor.dtype)
    return jnp.where(
        floor > 0, 8 * info.eps * (forward + strike), 1e-300 if info.bits == 64 else 1e-35
    )


def implied_deviation(value: Array, forward: Array, strike: Array, sign: Array) -> Array:
    """The inverse of `black`: 0 with no time value, and NaN outside the bounds.

    It is also NaN for a time value that is above zero but has no digits to invert.
    """
    floor = jnp.where(sign * (forward - strike) > 0, sign * (forward - strike), 0.0)
    time_value, ceiling = value - floor, jnp.minimum(forward, strike)
    # An intrinsic value that was discounted and compounded again is off by a few roundings.
    least = unresolved_time_value(forward, strike, floor)
    rounding = jnp.where(floor > 0, least / 2, 0.0)
    regular = (time_value > 1.5 * least) & (time_value < ceiling)
    k = jnp.where(regular, strike, forward)
    b = jnp.where(regular, time_value / jnp.sqrt(forward * k), 0.1)
    s = _invert(jnp.log(forward / k), b, jnp.where(k < forward, -1.0, 1.0))
    feasible = regular | (jnp.abs(time_value) <= rounding)
    return nan_unless(feasible, jnp.where(regular, s, 0.0 * value))


def _log_slope(x: Array, s: Array) -> Array:
    return -0.5 * ((x / s) ** 2 + s * s / 4) - _LOG_ROOT_TWO_PI


def mills_quotient(h: Array, t: Array, at_h: Array, scale: Array | float = 1.0) -> Array:
    """`scale` (Y(h + t) - Y(h - t))/(2 t), given `at_h` = `scale` Y(h).

    It is Taylor's series, for t below 0.05, where the two terms cancel.
    """
    previous, derivative = at_h, scale + h * at_h
    total, factor = derivative, jnp.ones_like(t)
    for n in range(1, 9):
        previous, derivative = derivative, h * derivative + n * previous
        if n % 2 == 0:
            factor = factor * t * t / (n * (n + 1))
            total = total + factor * derivative
    return total


@jax.custom_jvp
def _invert(log_moneyness: Array, b: Array, side: Array) -> Array:
    """Halley's method in log s: on log b below half of b's limit, on the log of the gap above."""
    x = side * log_moneyness
    gap = jnp.exp(x / 2) - b
    high = gap < b
    target = jnp.log(jnp.where(high, gap, b))
    # Each start solves log n(sqrt(h^2 + t^2)) = target, up to the slowly varying other factor.
    root = jnp.sqrt(jnp.maximum(target**2 - x * x / 4, 0.0))
    low_start = jnp.maximum(-x / jnp.sqrt(root - target), b * math.sqrt(2 * math.pi))
    high_start = 2 * jnp.sqrt(root - target) * (1 - 0.45 / (0.35 - target + x / 2))

    def halley(_: int, s: Array) -> Array:
        h, t = x / s, s / 2
        near = mills_ratio(jnp.where(high, h + t, -h - t))
        far = mills_ratio(t - h)
        below = jnp.where(t < 0.05, 2 * t * mills_quotient(h, t, mills_ratio(-h)), near - far)
        ratio = jnp.where(high, -(near + far), below)
        miss = _log_slope(x, s) + jnp.log(jnp.abs(ratio)) - target
        precise = jnp.log(jnp.abs(ratio) / b) + _log_slope(x, s)
        miss = jnp.where(high | (b < 1e-30), miss, precise)
        newton = -miss * ratio / s
        curvature = 1 + h * h - t * t - s / ratio
        return s * jnp.exp(newton / jnp.maximum(1 + newton * curvature / 2, 0.5))

    return lax.fori_loop(0, _ITERATIONS, halley, jnp.where(high, high_start, low_start))


def _invert_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    log_moneyness, _, side = primals
    s = _invert(*primals)
    x, change, (in_x, in_b, _) = side * log_moneyness, jnp.zeros_like(s), perturbed(tangents)
    if in_x:
        h, t = x / s, s / 2
        change -= (mills_ratio(-h - t) + mills_ratio(t - h)) / 2 * side * tangents[0]
    if in_b:
        change += jnp.exp(-_log_slope(x, s)) * tangents[1]
    return s, change


_invert.defjvp(_invert_jvp, symbolic_zeros=True)
