"""The nodes along the price, and what is done to values on them between time steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Axis(NamedTuple):
    """The nodes exp(width sinh(z)) for even z from `first` to `last`. They crowd around 1."""

    width: Array
    first: Array
    last: Array
    nodes: Array

    @staticmethod
    def between(low: Array, high: Array, width: Array, cells: int) -> "Axis":
        """`low` and `high` are the logarithms of the end nodes."""
        first, last = jnp.arcsinh(low / width), jnp.arcsinh(high / width)
        z = first + (last - first) * np.linspace(0.0, 1.0, cells + 1)
        return Axis(width, first, last, jnp.exp(width * jnp.sinh(z)))

    def place(self, x: Array) -> Array:
        """The number of the node at `x`, which need not be whole or on the axis."""
        z = jnp.arcsinh(jnp.log(jnp.maximum(x, 1e-30)) / self.width)
        return (z - self.first) / (self.last - self.first) * (self.nodes.size - 1)

    def offsets(self, x: Array) -> Array:
        """How many cells each node lies above `x`, along a new last axis."""
        return jnp.arange(float(self.nodes.size)) - self.place(x)[..., None]

    def cell(self, x: Array) -> Array:
        """The length of a cell at `x`."""
        x = jnp.maximum(x, 1e-30)
        return (
            x * jnp.hypot(self.width, jnp.log(x)) * (self.last - self.first) / (self.nodes.size - 1)
        )

    def interpolate(self, values: Array, x: Array, points: int) -> Array:
        """The last axis of `values` at `x`. Beyond the end nodes it goes on in a straight line."""
        nodes = self.nodes
        inside = jnp.where(x < nodes[0], nodes[0], jnp.where(x > nodes[-1], nodes[-1], x))
        index, weights = lagrange(nodes, inside, self.place(inside), points)
        edge = jnp.where(x < nodes[0], 0, nodes.size - 2)
        slope = (values[..., edge + 1] - values[..., edge]) / (nodes[edge + 1] - nodes[edge])
        return (values[..., index] * weights).sum(-1) + slope * (x - inside)


def lagrange(nodes: Array, x: Array, place: Array, points: int) -> tuple[Array, Array]:
    """Along a new last axis, the nodes around `x`, which is at `place`, and their weights."""
    first = jnp.floor(jnp.nan_to_num(lax.stop_gradient(place))) - (points // 2 - 1)
    index = jnp.clip(first, 0, nodes.size - points).astype(int)[..., None] + np.arange(points)
    near, weights = nodes[index], jnp.ones(index.shape)
    for shift in range(1, points):
        other = nodes[index[..., :1] + (np.arange(points) + shift) % points]
        weights = weights * (x[..., None] - other) / (near - other)
    return index, weights


# A kink or a jump is averaged against each node's hat function. The error of a price then does not
# depend on where between two nodes it falls, which extrapolation needs (Kreiss, Thomée and Widlund,
# 1970). `offset` is the node's distance above it, in cells.


def _nearness(offset: Array) -> Array:
    return jnp.maximum(jnp.where(offset > 0, 1 - offset, 1 + offset), 0.0)


def kink(offset: Array) -> Array:
    """What that averaging adds to max(offset, 0)."""
    return _nearness(offset) ** 3 / 6


def step(offset: Array) -> Array:
    """A step up from 0 to 1, so averaged."""
    half = _nearness(offset) ** 2 / 2
    return jnp.where(offset > 0, 1 - half, half)


def _slopes(values: Array) -> Array:
    """For each cell, along the last axis."""
    inner = (values[..., 2:] - values[..., :-2]) / 2
    return jnp.concatenate([inner[..., :1], inner, inner[..., -1:]], -1)


def larger(held: Array, paid: Array) -> Array:
    """The maximum, with its kinks averaged."""
    gain = paid - held
    slope = jnp.abs(_slopes(gain))
    is_near = jnp.abs(gain) < slope - 1e-14 * jnp.abs(held)
    extra = slope * kink(gain / jnp.where(is_near, slope, 1.0))
    return jnp.where(gain > 0, paid, held) + jnp.where(is_near, extra, 0.0)


def cut(values: Array, offset: Array, side: float) -> Array:
    """Zero beyond a level, above it if `side` is 1. That leaves both a jump and a kink."""
    inward, slope = -side * offset, -side * _slopes(values)
    ramp = jnp.where(inward > 0, inward, 0.0) + kink(inward)
    return (values - slope * inward) * step(inward) + slope * ramp
