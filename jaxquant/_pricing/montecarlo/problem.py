"""Everything a simulated price depends on, and the directions in which it can be moved."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._market.market import Market
from ..._models.base import AbstractPathModel
from ..._numerics.derivatives import perturbed
from ..._numerics.parameters import replace
from .book import Batch
from .method import MonteCarlo
from .replicates import replicates


class Problem(NamedTuple):
    model: AbstractPathModel
    batches: list[Batch]
    market: Market
    method: MonteCarlo

    @staticmethod
    def pose(
        model: Any, products: list[Any], market: Market, method: MonteCarlo
    ) -> tuple["Problem", list[tuple[int, ...]]]:
        """The problem, in which each batch holds its own spot, and the batches' shapes."""
        batches, shapes = zip(*(Batch.flatten(p, market.spot) for p in products), strict=True)
        market = replace(market, {"spot": np.ones(())})
        return Problem(model, list(batches), market, method), list(shapes)

    def replicates(self, elapsed: Array, for_derivatives: bool) -> list[Array]:
        if self.model.depends_on_spot and self.batches[0].spot.ndim and len(self.batches) > 1:
            # Each contract has a spot of its own, and so paths of its own.
            alone = (self._replace(batches=[batch]) for batch in self.batches)
            return [problem.replicates(elapsed, for_derivatives)[0] for problem in alone]
        return replicates(*self, elapsed, for_derivatives)


class _Leaf(NamedTuple):
    """A perturbed leaf: its place in the problem, its batch if any, and its run of directions."""

    place: int
    batch: int | None
    varies: bool
    shape: tuple[int, ...]
    directions: slice


class Directions(NamedTuple):
    """The fewest directions in which to move a problem, so as to learn its whole Jacobian.

    A contract's price depends on no other contract. So one direction moves a field in every
    contract of a batch, and the batches all use the same directions.
    """

    leaves: list[_Leaf]
    size: int

    @staticmethod
    def of(problem: Problem, tangent: Problem) -> "Directions":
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
        for i in sorted(np.flatnonzero(perturbed(tangent)), key=lambda i: labels[i][0] is not None):
            owner, varies = labels[i]
            shape = values[i].shape[varies:]
            start = used.get(owner, used.get(None, 0))
            used[owner] = start + math.prod(shape)
            leaves.append(_Leaf(int(i), owner, varies, shape, slice(start, used[owner])))
        return Directions(leaves, max(used.values()))

    def shift(self, problem: Problem, shift: Array) -> Problem:
        values, structure = jax.tree.flatten(problem)
        for leaf in self.leaves:
            value = values[leaf.place]
            move = shift[leaf.directions].reshape(leaf.shape)
            values[leaf.place] = value + jnp.broadcast_to(move, value.shape)
        return structure.unflatten(values)

    def contract(self, slopes: Array, tangent: Problem, batch: int) -> Array:
        """The tangent of a batch's prices, from their slopes of shape (directions, contracts)."""
        tangents = jax.tree.leaves(tangent)
        return sum(
            (
                (
                    slopes[leaf.directions].T
                    * tangents[leaf.place].reshape(-1, math.prod(leaf.shape))
                ).sum(1)
                for leaf in self.leaves
                if leaf.batch in (None, batch)
            ),
            jnp.zeros(slopes.shape[1]),
        )
