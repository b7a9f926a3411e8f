"""Counter-based random streams: draw `i` of path `p` depends on the key, `p` and `i` alone.

So a result does not depend on how paths are cut into blocks or spread over devices. Each path has
its own SplitMix64 stream (Steele, Lea and Flood, 2014), at a third of the cost of Threefry.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.scipy.special import ndtri

from ..._core.precision import is_float64
from ..special.elementary import polynomial

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def splitmix(seed: Array, index: Array) -> Array:
    """Output `index`, from 0, of SplitMix64."""
    u = np.uint64
    z = seed + _GOLDEN * (index.astype(u) + u(1))
    z = (z ^ (z >> u(30))) * u(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u(27))) * u(0x94D049BB133111EB)
    return z ^ (z >> u(31))


class Streams(NamedTuple):
    """One stream of random words for each path of a block."""

    seed: Array

    @staticmethod
    def start(key: Array, paths: Array) -> "Streams":
        if is_float64():
            return Streams(splitmix(jax.random.bits(key, (), jnp.uint64), paths))
        return Streams(jnp.stack(_threefry(jax.random.bits(key, (2,), jnp.uint32), paths)))

    def words(self, index: Array) -> Array:
        if self.seed.dtype == jnp.uint64:
            return splitmix(self.seed, index)
        return _threefry(self.seed, index)[0]

    def split(self, index: Array) -> "Streams":
        """New streams, seeded by draw `index`."""
        if self.seed.dtype == jnp.uint64:
            return Streams(splitmix(self.seed, index))
        return Streams(jnp.stack(_threefry(self.seed, index)))


def _threefry(key: Array, index: Array) -> list[Array]:
    # In 32-bit mode JAX has no 64-bit integers for SplitMix64.
    index = index.astype(jnp.uint32)
    return threefry2x32_p.bind(*jnp.broadcast_arrays(key[0], key[1], index, jnp.zeros_like(index)))


def to_uniform(words: Array) -> Array:
    """A uniform strictly between 0 and 1. Complementing the word gives 1 minus it."""
    dtype = jnp.float64 if words.dtype == jnp.uint64 else jnp.float32
    info, word = jnp.finfo(dtype), words.dtype.type
    one = np.ones((), dtype).view(word)
    from_one = lax.bitcast_convert_type((words >> word(info.bits - info.nmant)) | one, dtype)
    return from_one - float(1 - info.eps / 2)


def to_normal(words: Array, full_precision: bool) -> Array:
    """The normal at the quantile `to_uniform(words)`.

    By default it is computed in float32 from the top 24 bits, several times faster, which cuts the
    tails at 5.4 standard deviations.
    """
    if full_precision:
        return ndtri(to_uniform(words))
    top = (words >> words.dtype.type(8 * words.dtype.itemsize - 24)).astype(jnp.int32)
    centred = (top.astype(jnp.float32) - np.float32(2**23 - 0.5)) * np.float32(2**-23)
    # As in Giles (2011), but with one polynomial for the whole range, which needs no branches.
    root = jnp.sqrt(np.float32(1) - jnp.log((1 - centred) * (1 + centred)))
    return centred * polynomial(
        _normal_coefficients(), root * np.float32(1 / 1.6) - np.float32(1.6)
    )


@functools.cache
def _normal_coefficients() -> list[np.float32]:
    """z/x as a polynomial in s, where x = 2 N(z) - 1 and 1.6 (s + 1.6) = sqrt(1 - log(1 - x^2))."""
    z = np.linspace(0.01, 5.45, 400)
    tail = np.array([math.erfc(each / math.sqrt(2)) for each in z])
    s = np.sqrt(1 - np.log(tail * (2 - tail))) / 1.6 - 1.6
    fit = np.polynomial.polynomial.polyfit(s, z / (1 - tail), 12, w=np.exp(-z * z / 8))
    return list(fit.astype(np.float32))
