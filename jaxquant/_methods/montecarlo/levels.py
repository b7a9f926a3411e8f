"""The levels of a multilevel simulation, and how many paths each needs (Giles, 2008)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._products.noise import Smoothing
from ..results import Estimate
from .payoffs import present_values
from .problem import Problem
from .walk import Walk

BLOCK_SIZE = 2048
_LEAST_LEVELS = 3
_MOST_LEVELS = 12
# Level 0 takes steps this many times longer than those of a default `MonteCarlo`.
_COARSENING = 8


def _coarsest(problem: Problem, smoothing: Smoothing | None) -> Walk:
    walk = problem.walk(jnp.zeros(()), smoothing)
    return walk._replace(grid=walk.grid._replace(steps=-(-walk.grid.steps // _COARSENING)))


def _moments(
    walk: Walk, problem: Problem, level: Array, first: Array, last: Array, baseline: Array
) -> Array:
    """The sums of a level's correction, its square and `Payoffs.unseen`, over these blocks."""
    (batch,) = problem.batches
    key = jax.random.fold_in(walk.method.key, level)
    walk = walk._replace(method=eqx.tree_at(lambda m: m.key, walk.method, key))

    def add_block(block: Array, sums: Array) -> Array:
        def add_grid(side: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            grid = walk.grid._replace(steps=walk.grid.steps << (level - side))
            own = walk._replace(grid=grid, coarse=jnp.asarray(side == 1))

            def one(i: Array) -> tuple[Array, Array]:
                paths = block * BLOCK_SIZE + jnp.arange(BLOCK_SIZE)
                (value,), weight, (unseen,) = present_values(own, [batch.pick(i)], paths)
                return baseline[i] + (value - baseline[i]) * weight, unseen

            values, unseen = jax.vmap(one)(contracts)
            return found[0] + jnp.where(side == 0, values, -values), unseen

        zeros = jnp.zeros((batch.size(), BLOCK_SIZE)), jnp.zeros(batch.size())
        correction, unseen = lax.fori_loop(0, jnp.minimum(level, 1) + 1, add_grid, zeros)
        return sums + jnp.stack([correction.sum(1), (correction**2).sum(1), BLOCK_SIZE * unseen])

    contracts = jnp.arange(batch.size())
    return lax.fori_loop(first, last, add_block, jnp.zeros((3, batch.size())))


def telescope(problem: Problem, blocks: Array, smoothing: Smoothing, baseline: Array) -> Array:
    """The prices from `blocks` of paths on each level, fit to be differentiated.

    Likelihood ratios multiply the payoff less `baseline`, which keeps their noise down.
    """
    walk = _coarsest(problem, smoothing)

    def add(level: Array, total: Array) -> Array:
        sums = _moments(walk, problem, level, jnp.zeros((), int), blocks[level], baseline)
        return total + sums[0] / (BLOCK_SIZE * blocks[level].astype(float))

    return lax.fori_loop(0, (blocks > 0).sum(), add, jnp.zeros_like(baseline))


class _Tally(NamedTuple):
    """The blocks run on each level, and their sums with the shape (levels, 3, contracts)."""

    blocks: Array
    sums: Array

    def statistics(self) -> tuple[Array, Array, Array]:
        """Each level's mean correction, its variance, and the variance of that mean."""
        count = BLOCK_SIZE * jnp.maximum(self.blocks, 1).astype(float)[:, None]
        mean = self.sums[:, 0] / count
        variance = jnp.maximum(self.sums[:, 1] / count - mean**2, 0.0)
        # Level 0 may so far have missed an event that would add this much.
        variance = variance.at[0].max((self.sums[0, 2] / count[0]) ** 2 / count[0])
        return mean, variance, variance / (count - 1)

    def bias(self) -> Array:
        """The sum of the corrections not made, if they go on shrinking geometrically."""
        mean, _, noise = self.statistics()
        top = (self.blocks > 0).sum() - 1
        last, before = jnp.abs(mean[top]), jnp.abs(mean[top - 1])
        # They are taken to halve, unless they can be seen through the noise to shrink more slowly.
        ratio = (last - jnp.sqrt(noise[top])) / (before + jnp.sqrt(noise[top - 1]) + 1e-30)
        ratio = jnp.clip(ratio, 0.5, 0.75)
        return jnp.where(top > 0, jnp.maximum(last, before / 2) * ratio / (1 - ratio), 0.0)

    def estimate(self) -> Estimate:
        mean, _, noise = self.statistics()
        return Estimate(mean.sum(0), jnp.sqrt(noise.sum(0) + self.bias() ** 2))


def adapt(problem: Problem, tolerance: Array, max_steps: float) -> tuple[Estimate, Array]:
    """The prices, and the blocks of paths on each level that brought them within `tolerance`."""
    walk, (batch,), levels = _coarsest(problem, None), problem.batches, jnp.arange(_MOST_LEVELS)
    is_exact = (jnp.asarray(problem.model.steps_per_year()) == 0) & (not batch.is_continuous())
    steps = walk.grid.total_steps()
    cost = jnp.maximum(steps, 1).astype(float) * jnp.where(levels > 0, 1.5, 1.0)
    cost = cost * 2.0 ** levels.astype(float)
    allowed_variance = tolerance**2 * jnp.where(is_exact, 0.99, 0.5)

    def plan(tally: _Tally) -> Array:
        variance, used = tally.statistics()[1].max(1), tally.blocks > 0
        paths = jnp.sqrt(variance / cost) * jnp.sqrt(variance * cost).sum() / allowed_variance
        done = tally.blocks.astype(float)
        wanted = jnp.maximum(jnp.ceil(paths / BLOCK_SIZE), done)
        # Until the variance is small enough, noise would pass for bias.
        deeper = (wanted == done).all() & (levels == used.sum())
        wanted = jnp.where(deeper, 1.0, wanted)
        affordable = BLOCK_SIZE * (wanted * cost).sum() <= max_steps
        unfinished = tally.estimate().error.max() > tolerance
        # A variance from few paths is rough, so a level grows in stages.
        return jnp.where(affordable & unfinished, jnp.minimum(wanted, 16 * done + 1), done)

    def extend(state: tuple[_Tally, Array]) -> tuple[_Tally, Array]:
        (blocks, sums), wanted = state

        def add(level: Array, sums: Array) -> Array:
            baseline = jnp.zeros(batch.size())
            more = _moments(walk, problem, level, blocks[level], wanted[level], baseline)
            return sums.at[level].add(more)

        tally = _Tally(wanted, lax.fori_loop(0, (wanted > 0).sum(), add, sums))
        return tally, plan(tally).astype(int)

    empty = _Tally(jnp.zeros(_MOST_LEVELS, int), jnp.zeros((_MOST_LEVELS, 3, batch.size())))
    first = (levels < jnp.where(is_exact, 1, _LEAST_LEVELS)).astype(int)
    tally, _ = lax.while_loop(lambda s: (s[1] > s[0].blocks).any(), extend, (empty, first))
    return tally.estimate(), tally.blocks
