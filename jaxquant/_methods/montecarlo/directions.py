"""The directions in which a simulation is moved to differentiate it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.adjoint.graph import Mask
from .problem import Problem


class _Leaf(NamedTuple):
    """A perturbed leaf: its place in the problem, its batch if any, and its run of directions.

    If it `varies` between the contracts of that batch, `shape` is that of one contract's part.
    """

    place: int
    batch: int | None
    varies: bool
    shape: tuple[int, ...]
    start: int
    stop: int


class Directions(NamedTuple):
    """The fewest directions in which to move a problem, so as to learn its whole Jacobian.

    A contract's price depends on no other contract. So one direction moves a field in every
    contract of a batch, and the batches all use the same directions.
    """

    leaves: tuple[_Leaf, ...]
    size: int

    @staticmethod
    def of(problem: Problem, chosen: Mask) -> "Directions":
        def label(part: Any, batch: int | None, varying: Any) -> list[tuple[int | None, bool]]:
            flags = jax.tree.leaves(varying) or [False] * len(jax.tree.leaves(part))
            return [(batch, flag) for flag in flags]

        labels = label(problem.model, None, None)
        for j, batch in enumerate(problem.batches):
            labels += label(batch, j, batch.varying())
        labels += label((problem.market, problem.method), None, None)
        values = jax.tree.leaves(problem)
        used: dict[int | None, int] = {}
        leaves = []
        # Shared leaves come first, so that each batch's directions start after theirs.
        for i in sorted(np.flatnonzero(chosen), key=lambda i: labels[i][0] is not None):
            owner, varies = labels[i]
            shape = values[i].shape[varies:]
            start = used.get(owner, used.get(None, 0))
            used[owner] = start + math.prod(shape)
            leaves.append(_Leaf(int(i), owner, varies, shape, start, used[owner]))
        return Directions(tuple(leaves), max(used.values(), default=0))

    def shift(self, problem: Problem, shift: Array, units: Problem | None = None) -> Problem:
        """The problem moved along the directions, in `units` of each leaf if they are given."""
        values, structure = jax.tree.flatten(problem)
        for leaf in self.leaves:
            value = values[leaf.place]
            move = jnp.broadcast_to(shift[leaf.start : leaf.stop].reshape(leaf.shape), value.shape)
            values[leaf.place] = value + move * _unit(units, leaf)
        return structure.unflatten(values)

    def change(
        self, slopes: Array, tangent: Problem, batch: int, units: Problem | None = None
    ) -> Array:
        """A batch's change along `tangent`, from slopes of shape (directions, ..., contracts)."""
        tangents, total = jax.tree.leaves(tangent), jnp.zeros(slopes.shape[1:])
        for leaf in self.leaves:
            if leaf.batch in (None, batch):
                move = (tangents[leaf.place] / _unit(units, leaf)).reshape(
                    -1, leaf.stop - leaf.start
                )
                own = jnp.moveaxis(slopes[leaf.start : leaf.stop], 0, -1)
                total = total + (own * jnp.broadcast_to(move, own.shape)).sum(-1)
        return total


def _unit(units: Problem | None, leaf: _Leaf) -> Any:
    return 1.0 if units is None else jax.tree.leaves(units)[leaf.place]
