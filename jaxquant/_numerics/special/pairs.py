"""Complex functions on pairs of real arrays, from polynomials that vectorise.

Each takes the principal branch. XLA repeats cheap work in every fused consumer, but never a
division or a square root, so the costly functions end in one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .elementary import fast_log, polynomial

# pi in pieces short enough that their products with a whole number below 2^26 are exact.
_PI_PARTS = (3.1415926218032837, 3.178650942459171e-08, 1.2246467991473532e-16)
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(11)]
_ARCTANGENT = [(-1) ** n / (2 * n + 1) for n in range(11)]


class Pair(NamedTuple):
    real: Any
    imag: Any


def _reduced_sin_cos(x: Array) -> tuple[Array, Array, Array]:
    """sin r and cos r for r = x - n pi in [-pi/2, pi/2], and n."""
    n = jnp.floor(x * (1 / math.pi) + 0.5)
    r = x - n * _PI_PARTS[0] - n * _PI_PARTS[1] - n * _PI_PARTS[2]
    return r * polynomial(_SINE, r * r), polynomial(_COSINE, r * r), n


def sin_cos(x: Array) -> tuple[Array, Array]:
    """sin x and cos x, as accurate as the rounding of x allows."""
    sin, cos, n = _reduced_sin_cos(x)
    sign = 1 - 2 * (n - 2 * jnp.floor(n / 2))
    return sin / sign, cos / sign


def cos(x: Array) -> Array:
    return sin_cos(x)[1]


def _is_zero(x: Any) -> bool:
    return isinstance(x, np.ndarray | np.generic) and not x.any()


def multiply(a: Pair, b: Pair) -> Pair:
    if _is_zero(a.imag):
        return Pair(a.real * b.real, a.real * b.imag)
    if _is_zero(b.imag):
        return Pair(a.real * b.real, a.imag * b.real)
    return Pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _rescale(z: Pair) -> tuple[Array, Array, Array]:
    """The parts of z times a power of four that keeps their squares in range, and that factor."""
    size = jnp.abs(z.real) + jnp.abs(z.imag)
    big = 2.0 ** (500 if size.dtype == jnp.float64 else 60)
    factor = jnp.where(size > big, 1 / big / 2**24, jnp.where(size < 1 / big, big * 2**24, 1.0))
    return z.real * factor, z.imag * factor, factor


def reciprocal(z: Pair) -> Pair:
    x, y, factor = _rescale(z)
    inverse = 1 / (x * x + y * y)
    return Pair(x * inverse * factor, -y * inverse * factor)


def power(z: Pair, n: int) -> Pair:
    if n < 0:
        return power(reciprocal(z), -n)
    if n < 2:
        return z if n else Pair(jnp.ones_like(z.real), jnp.zeros_like(z.real))
    half = power(multiply(z, z), n // 2)
    return multiply(half, z) if n % 2 else half


def sqrt(z: Pair) -> Pair:
    x, y, factor = _rescale(z)
    large = jnp.sqrt((jnp.sqrt(x * x + y * y) + jnp.abs(x)) / (2 * factor))
    small = z.imag / jnp.where(large > 0, 2 * large, 1.0)
    return Pair(
        jnp.where(z.real < 0, jnp.abs(small), large),
        jnp.where(z.real < 0, jnp.where(z.imag < 0, -large, large), small),
    )


def exp(z: Pair) -> Pair:
    sin, cos = sin_cos(z.imag)
    modulus = jnp.exp(z.real)
    # A phase too large to reduce does not matter once the modulus has underflowed.
    return Pair(*(jnp.where(modulus == 0, 0.0, modulus * part) for part in (cos, sin)))


def expm1(z: Pair) -> Pair:
    sin, cos = sin_cos(z.imag / 2)
    modulus = jnp.exp(z.real)
    excess = jnp.where(jnp.abs(z.real) < 1, jnp.tanh(z.real / 2) * (modulus + 1), modulus - 1)
    return Pair(excess - 2 * modulus * sin * sin, 2 * modulus * sin * cos)


def _angle(x: Array, y: Array) -> Array:
    """arctan2(y, x). Three halvings bring an angle of up to pi/2 within reach of the series."""
    base = jnp.abs(x) + jnp.sqrt(x * x + y * y)
    for _ in range(2):
        base = base + jnp.sqrt(base * base + y * y)
    t = y / jnp.where(base > 0, base, 1.0)
    angle = 8 * t * polynomial(_ARCTANGENT, t * t)
    half_turn = jnp.where(x < 0, jnp.where(y < 0, -math.pi, math.pi), 0.0)
    return (angle - half_turn) / jnp.where(x < 0, -1.0, 1.0)


def _log(z: Pair, correction: Callable[[Array], Any]) -> Pair:
    x, y, factor = _rescale(z)
    square = x * x + y * y
    shift = math.log(2) * (524 if square.dtype == jnp.float64 else 84)
    twice = fast_log(square) + correction(square) + jnp.sign(1 - factor) * (2 * shift)
    return Pair(
        jnp.where(square == 0, -1.0, twice) / jnp.where(square == 0, 0.0, 2.0), _angle(x, y)
    )


def log(z: Pair) -> Pair:
    return _log(z, lambda square: 0.0)


def log1p(z: Pair) -> Pair:
    def lost_to_rounding(square: Array) -> Array:
        exact = z.real * (2 + z.real) + z.imag * z.imag
        return jnp.where(jnp.abs(exact) < 0.5, (exact - (square - 1)) * (2 - square), 0.0)

    return _log(Pair(1 + z.real, z.imag), lost_to_rounding)
