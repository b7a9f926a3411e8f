"""Scrambled Sobol points, and the Brownian bridge that spreads them over the steps of a path."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .streams import Streams, to_normal

# Sobol points fix this many draws of each step, summed over each of this many runs of steps.
MOST_SLOTS = 4
_MOST_CELLS = 32
# After 2**_BITS points the sequence starts again, with a new scramble.
_BITS = 20


@functools.cache
def _directions() -> np.ndarray:
    """SciPy's direction numbers, with the shape (dimensions, bits)."""
    from scipy.stats import qmc

    engine, columns = qmc.Sobol(MOST_SLOTS * _MOST_CELLS, scramble=False), []
    for bit in range(_BITS):
        # Points come in the order of the Gray code, which is 2^b at 2^(b + 1) - 1.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        columns.append(engine.random(1)[0])
    return (np.stack(columns, 1) * 2.0**32).astype(np.uint32)


def unscrambled(point: Array, dimension: Array) -> Array:
    """One coordinate of each point, as a fraction of 2^32."""
    point, directions = point.astype(jnp.uint32), jnp.asarray(_directions())[dimension]
    terms = (((point >> np.uint32(b)) & np.uint32(1)) * directions[b] for b in range(_BITS))
    return functools.reduce(jnp.bitwise_xor, terms)


def scramble(x: Array, shift: Array, factor: Array) -> Array:
    """Owen's nested scramble by a hash (Burley, 2020): a bit is flipped by those above it alone.

    Every stage is a bijection, so a uniform `shift` makes each point exactly uniform.
    """
    u = np.uint32
    x = _reverse(x)
    x ^= x * u(0x3D20ADEA)
    x = (x + shift) * (factor | u(1))
    x ^= x * u(0x05526C56)
    x ^= x * u(0x53A22864)
    return _reverse(x)


def _reverse(x: Array) -> Array:
    masks = 0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF
    for i, mask in enumerate(map(np.uint32, masks)):
        x = ((x >> np.uint32(2**i)) & mask) | ((x & mask) << np.uint32(2**i))
    return x


class SobolPoints(NamedTuple):
    """For each path, its place in the sequence and the stream that seeds its scramble."""

    index: Array
    seeds: Streams

    @staticmethod
    def start(key: Array, paths: Array, scrambles: int) -> "SobolPoints":
        index = paths // scrambles
        return SobolPoints(
            index, Streams.start(key, paths % scrambles + scrambles * (index >> _BITS))
        )

    def normal(self, dimension: Array, full_precision: bool) -> Array:
        shift, factor = (self.seeds.words(2 * dimension + i) for i in range(2))
        x = unscrambled(self.index, dimension)
        words = scramble(x, shift.astype(jnp.uint32), factor.astype(jnp.uint32))
        if shift.dtype == jnp.uint64:
            words = (words.astype(jnp.uint64) << np.uint64(32)) | (shift >> np.uint64(32))
        return to_normal(words, full_precision).astype(float)


class Bridge(NamedTuple):
    """Random walks with standard normal steps, whose values after `knots` steps are known.

    `values` has the shape (knots, slots, paths). The first Sobol coordinates set the end of each
    walk, the next its middle, and so on, so the most even coordinates decide the most.
    """

    knots: Array
    values: Array

    @staticmethod
    def build(points: SobolPoints, steps: Array, slots: int, full_precision: bool) -> "Bridge":
        powers = 2 ** jnp.arange(_MOST_CELLS.bit_length())
        cells = powers[(powers[:-1] < steps).sum()]
        knots = jnp.arange(_MOST_CELLS + 1) * steps // cells

        def weigh(node: Array, weights: Array) -> Array:
            first = jnp.where(powers <= node, powers, 1).max()
            half = cells // (2 * first)
            middle = (2 * (node - first) + 1) * half
            left, right = middle - half, middle + half
            before = (knots[middle] - knots[left]).astype(float)
            share = before / jnp.maximum(knots[right] - knots[left], 1).astype(float)
            mean = (1 - share) * weights[left] + share * weights[right]
            return weights.at[middle].set(mean.at[node].set(jnp.sqrt(before * (1 - share))))

        def draw(dimension: Array, normals: Array) -> Array:
            normal = points.normal(jnp.asarray(dimension), full_precision)
            return normals.at[dimension // slots, dimension % slots].set(normal)

        # The bridge is linear, so it is built once as a matrix, and not for every path.
        end = jnp.sqrt(steps.astype(float))
        weights = jnp.zeros((_MOST_CELLS + 1, _MOST_CELLS)).at[cells, 0].set(end)
        weights = lax.fori_loop(1, cells, weigh, weights)
        normals = jnp.zeros((_MOST_CELLS, slots, points.index.size))
        normals = lax.fori_loop(0, cells * slots, draw, normals)
        return Bridge(knots, jnp.tensordot(weights, normals, 1, precision="highest"))

    def step(self, index: Array, position: Array, normals: Array) -> Array:
        """Step `index` of walks that stand at `position`, given their next knot."""
        knot = (self.knots <= index).sum()
        left = (self.knots[knot] - index).astype(float)
        return (self.values[knot] - position) / left + jnp.sqrt(1 - 1 / left) * normals
