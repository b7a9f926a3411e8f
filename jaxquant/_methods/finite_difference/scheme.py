"""One time step, for values with the axes (factor, price).

It is the modified Craig-Sneyd scheme of in 't Hout and Welfert (2009): of second order, and implicit
in one direction at a time. With the price alone, its weight makes it damp as fully as implicit Euler.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.lapack import solve_tridiagonal


class Stencil(NamedTuple):
    """The weights of the node before, the node itself and the node after, along one axis."""

    before: Array
    centre: Array
    after: Array

    @staticmethod
    def first(nodes: Array) -> "Stencil":
        """The first derivative, one-sided at the ends."""
        gaps = jnp.diff(nodes)
        down, up, zero = gaps[:-1], gaps[1:], jnp.zeros(1)
        before = jnp.concatenate([zero, -up / (down * (down + up)), -1 / gaps[-1:]])
        after = jnp.concatenate([1 / gaps[:1], down / (up * (down + up)), zero])
        return Stencil(before, -before - after, after)

    @staticmethod
    def second(nodes: Array) -> "Stencil":
        """The second derivative, which is zero at the ends."""
        gaps = jnp.diff(nodes)
        before, after = (
            jnp.pad(2 / (x * (gaps[:-1] + gaps[1:])), 1) for x in (gaps[:-1], gaps[1:])
        )
        return Stencil(before, -before - after, after)

    def times(self, factor: Array) -> "Stencil":
        return Stencil(*(x * factor for x in self))

    def plus(self, other: "Stencil") -> "Stencil":
        return Stencil(*(a + b for a, b in zip(self, other, strict=True)))

    def apply(self, values: Array, axis: int) -> Array:
        before, _, after = (x[:, None] if axis == 0 else x for x in self)
        size, edges = values.shape[axis], [(1, 1, 0) if i == axis else (0, 0, 0) for i in (0, 1)]
        padded = lax.pad(values, jnp.zeros((), values.dtype), edges)
        down, up = (lax.slice_in_dim(padded, i, i + size, axis=axis) for i in (0, 2))
        return before * (down - values) + after * (up - values)

    def solve(self, weight: Array, values: Array, axis: int) -> Array:
        """The x for which x - weight stencil(x) is `values`."""
        bands = -weight * self.before, 1 - weight * self.centre, -weight * self.after
        if axis == 0:
            return solve_tridiagonal(*bands, values)
        bands = (jnp.broadcast_to(x, values.shape) for x in bands)
        return solve_tridiagonal(*bands, values[..., None])[..., 0]


class Operator(NamedTuple):
    """The generator: its parts in the price and in the factor, and the two halves of its mixed term."""

    price: Stencil
    factor: Stencil | None = None
    mixed: tuple[Stencil, Stencil] | None = None

    def _along_axes(self, values: Array) -> Array:
        found = self.price.apply(values, 1)
        return found if self.factor is None else found + self.factor.apply(values, 0)

    def _across(self, values: Array) -> Array | float:
        return 0.0 if self.mixed is None else self.mixed[0].apply(self.mixed[1].apply(values, 0), 1)

    def _solve(self, weight: Array, values: Array) -> Array:
        found = self.price.solve(weight, values, 1)
        return found if self.factor is None else self.factor.solve(weight, found, 0)

    def step(self, values: Array, dt: Array, source: Array | float = 0.0) -> Array:
        """The values `dt` earlier, with `source` added to their rate of change."""
        theta = 1 - math.sqrt(0.5) if self.factor is None else 1 / 3
        change = dt * (self._along_axes(values) + self._across(values) + source)
        guess = self._solve(theta * dt, change)
        change += dt * ((0.5 - theta) * self._along_axes(guess) + 0.5 * self._across(guess))
        return values + self._solve(theta * dt, change)
