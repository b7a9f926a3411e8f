"""Elementary functions in forms that are stable at zero, or that a CPU can vectorise."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, erfcx

from ..._core.backend import is_cpu
from ..._core.compiling import standard_promotion


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """c[0] + c[1] x + ..., unrolled so that it fuses with its neighbours."""
    if len(coefficients) > 6:
        # Two chains of half the length keep a CPU's pipeline full.
        even, odd = (polynomial(coefficients[i::2], x * x) for i in (0, 1))
        return even + x * odd
    total = coefficients[-1]
    for c in coefficients[-2::-1]:
        total = total * x + c
    return total


def squared_modulus(x: Array) -> Array:
    return x.real**2 + x.imag**2


def is_within(x: Array, radius: float) -> Array:
    """|x| < radius for real or complex x, without a square root."""
    return squared_modulus(x) < radius**2


@jax.custom_jvp
def expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1)/x for real or complex x, smooth through zero."""
    small = is_within(x, 1e-3)
    safe = jnp.where(small, 1.0, x)
    series = polynomial([1 / math.factorial(n + 1) for n in range(5)], x)
    return jnp.where(small, series, jnp.expm1(safe) / safe)


@expm1_ratio.defjvp
@standard_promotion()
def _expm1_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), ratio = primals, expm1_ratio(*primals)
    small = is_within(x, 1e-3)
    series = polynomial([(n + 1) / math.factorial(n + 2) for n in range(5)], x)
    slope = jnp.where(small, series, (1 + (x - 1) * ratio) / jnp.where(small, 1.0, x))
    return ratio, slope * tangents[0]


@jax.custom_jvp
def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x for real or complex x, smooth through zero."""
    small = is_within(x, 5e-4)
    safe = jnp.where(small, 1.0, x)
    series = polynomial([(-1) ** n / (n + 1) for n in range(5)], x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


@log1p_ratio.defjvp
@standard_promotion()
def _log1p_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), ratio = primals, log1p_ratio(*primals)
    small = is_within(x, 5e-4)
    series = polynomial([-((-1) ** n) * (n + 1) / (n + 2) for n in range(5)], x)
    slope = jnp.where(small, series, (1 / (1 + x) - ratio) / jnp.where(small, 1.0, x))
    return ratio, slope * tangents[0]


def decay_integral(rate: Any, t: Any) -> Array:
    """The integral of exp(-rate s) over s from 0 to t."""
    return t * expm1_ratio(-rate * t)


@jax.custom_jvp
def sqrt_or_zero(x: Array) -> Array:
    """The square root of max(x, 0), with derivative 0 where a process rests at zero."""
    return jnp.sqrt(jnp.maximum(x, 0.0))


@sqrt_or_zero.defjvp
def _sqrt_or_zero_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = sqrt_or_zero(*primals)
    positive = root > 0
    return root, jnp.where(positive, 0.5, 0.0) / jnp.where(positive, root, 1.0) * tangents[0]


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    """The logarithm of a positive finite number, to rounding. NaN for any other.

    On a CPU, XLA calls the C library for each float64 logarithm, which stops the vectorisation of
    every operation fused with it.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    if not is_cpu():
        return jnp.where((x > 0) & (x < jnp.inf), jnp.log(x), jnp.nan)
    u = np.uint64
    root_half = 0x3FE6A09E667F3BCD
    # x = m 2^e, with m between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.uint64) + u(0x3FF0000000000000 - root_half)
    e = lax.bitcast_convert_type((bits >> u(52)) | u(0x433 << 52), jnp.float64) - (2.0**52 + 1023)
    m = lax.bitcast_convert_type((bits & u(2**52 - 1)) + u(root_half), jnp.float64)
    s = (m - 1) / (m + 1)
    log_m = s * polynomial([2 / (2 * n + 1) for n in range(10)], s * s)
    # XLA repeats cheap work in each fused consumer, but never a division.
    return (e * math.log(2) + log_m) / jnp.where((x > 0) & (x < jnp.inf), 1.0, jnp.nan)


fast_log.defjvps(lambda tangent, _, x: tangent * (1 / x))


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def normal_cdf(x: Array) -> Array:
    """As `ndtr`, at a quarter of its cost."""
    return 0.5 * erfc(-x / math.sqrt(2))


def mills_ratio(x: Array) -> Array:
    """N(-x)/n(x), which does not underflow for large x."""
    return math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


def dot(a: Array, b: Array) -> Array:
    """A matrix product that a GPU does not round to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
