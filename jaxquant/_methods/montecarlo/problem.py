"""Everything a simulated price depends on, and the directions in which it can be moved."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import perturbed
from ..._core.parameters import replace
from ..._market.market import Market
from ..._models.base import AbstractPathModel
from ..._products.noise import Smoothing
from .controls import controlled, controls_for
from .grid import make_grid
from .limits import bounded, check_dates
from .method import MonteCarlo
from .payoffs import Batch
from .pilot import find_smoothing
from .replicates import replicates
from .walk import Walk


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
        for product in products:
            check_dates(product)
        # A price does not depend on its controls.
        method = lax.stop_gradient(method) if isinstance(method.controls, tuple) else method
        batches, shapes = zip(*(Batch.flatten(p, market.spot) for p in products), strict=True)
        market = replace(market, {"spot": np.ones(())})
        return Problem(model, list(batches), market, method), list(shapes)

    def walk(self, elapsed: Array, smoothing: Smoothing | None) -> Walk:
        schedules = zip(*(batch.schedule() for batch in self.batches), strict=True)
        dates, maturities = (jnp.concatenate([x.ravel() for x in each]) for each in schedules)
        rate = max(b.product._continuous_rate if b.is_continuous() else 0.0 for b in self.batches)
        grid = make_grid(self.model, self.method, dates, maturities, rate)
        grid = bounded(grid, self.method.paths)
        return Walk(self.model, self.market, self.method, grid, elapsed, smoothing)

    def smoothing(self) -> Smoothing:
        """What derivatives need to know of the paths. Raises if a product cannot have any."""
        for batch in self.batches:
            if not batch.product.is_differentiable:
                raise ValueError(
                    f"Monte Carlo has no true derivative for {type(batch.product).__name__}: "
                    "differentiating along paths would miss any jump in its payoff. Write its jumps "
                    "with `Observation.above`, and set `is_differentiable = True` in its class."
                )
        still = lax.stop_gradient(self)
        market = replace(still.market, {"spot": still.batches[0].spot.mean()})
        return find_smoothing(still._replace(market=market).walk(jnp.zeros(()), None))

    def replicates(self, elapsed: Array, smoothing: Smoothing | None) -> list[Array]:
        """For each batch an array (contracts, lanes), whose mean over the lanes is the price."""
        if self.method.controls is None:
            return self._simulate(elapsed, smoothing)
        # For derivatives each batch has its own controls, since its spot moves apart from the others'.
        shared = smoothing is None and isinstance(self.method.controls, tuple)
        shared = shared and all(batch.spot.ndim == 0 for batch in self.batches)
        owners = self.batches[:1] if shared else self.batches
        groups = [controls_for(self.model, batch, self.method.controls) for batch in owners]
        added = [control.batch for group in groups for control in group]
        found = self._replace(batches=self.batches + added)._simulate(elapsed, smoothing)
        rest = iter(found[len(self.batches) :])
        surprises = [
            [c.surprise(next(rest), self.model, self.market, elapsed) for c in group]
            for group in groups
        ]
        return [
            controlled(own, surprises[0 if shared else j])
            for j, own in enumerate(found[: len(self.batches)])
        ]

    def _simulate(self, elapsed: Array, smoothing: Smoothing | None) -> list[Array]:
        walk = self.walk(elapsed, smoothing)
        if self.model.depends_on_spot and self.batches[0].spot.ndim:
            # Each contract has a spot of its own, and so paths of its own.
            return [replicates(walk, [batch])[0] for batch in self.batches]
        return replicates(walk, self.batches)

    def without_listed_controls(self) -> "Problem":
        if not isinstance(self.method.controls, tuple):
            return self
        return self._replace(method=eqx.tree_at(lambda m: m.controls, self.method, None))


class _Leaf(NamedTuple):
    """A perturbed leaf: its place in the problem, its batch if any, and its run of directions."""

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
            leaves.append(_Leaf(int(i), owner, varies, shape, start, used[owner]))
        return Directions(tuple(leaves), max(used.values()))

    def shift(self, problem: Problem, shift: Array, units: Problem | None = None) -> Problem:
        """The problem moved along the directions, in `units` of each leaf if they are given."""
        values, structure = jax.tree.flatten(problem)
        for leaf in self.leaves:
            value = values[leaf.place]
            move = jnp.broadcast_to(shift[leaf.start : leaf.stop].reshape(leaf.shape), value.shape)
            values[leaf.place] = value + move * _unit(units, leaf)
        return structure.unflatten(values)

    def contract(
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
