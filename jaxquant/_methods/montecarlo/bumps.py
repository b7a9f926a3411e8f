"""How far to move each input, for the central differences that give second derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import (
    nan_unless,
)
from ..._core.parameters import parameters, replace
from ..._market.market import Market, Markets, spots_of
from ..._models.step_probes import reads_spot
from ..._products.batch import Batch
from ..._products.noise import Smoothing
from .problem import Problem


def is_tied(batch: Batch, market: Market) -> Array:
    """Which contracts have a kink at today's spots of several assets, and so no gamma."""
    return jnp.broadcast_to(batch.product._distance_to_tie(spots_of(market)) < 1e-9, batch.size())


def level_bumps(problem: Problem, smoothing: Smoothing) -> list[Array]:
    """For each batch, the relative step in the spot of each contract."""
    # A wider step would blur the sharp peak of a skewed density, and a narrower one is noisier.
    share = 0.035 * (1e6 / problem.method.paths) ** (1 / 9)

    def distance_to_kink(batch: Batch) -> Array:
        if not isinstance(problem.market, Markets):
            return batch.product._distance_to_kink(batch.spot)
        if (underlying := batch.product._underlying()) is None:
            return jnp.asarray(jnp.inf)
        spots = spots_of(problem.market)
        level = jnp.maximum(underlying.level(spots), 1e-30)
        distance = batch.product._distance_to_kink(level)
        # On a spread, a small move in one asset is a large one in the level.
        distance = jnp.expm1(distance) * level / (underlying.size(spots) + 1e-30)
        to_tie = batch.product._distance_to_tie(spots)
        return jnp.where(is_tied(batch, problem.market), distance, jnp.minimum(distance, to_tie))

    def bump(batch: Batch) -> Array:
        # A jump in the payoff on a near date bends the price within the deviation up to that date.
        term = jnp.minimum(batch.product.maturity, 16 * batch.product._next_jump(0.0))
        deviation = smoothing.volatility * jnp.sqrt(term)
        wide = jnp.minimum(jnp.minimum(share * deviation, 0.05), distance_to_kink(batch) / 8)
        return jnp.broadcast_to(jnp.maximum(wide, 1e-7), batch.size())

    bumps = [bump(batch) for batch in problem.batches]
    if reads_spot(problem.model) and problem.batches[0].spot.ndim == 0:
        # Contracts that share a spot go on sharing their paths.
        return [jnp.concatenate(bumps).min()] * len(bumps)
    return bumps


def all_bumps(problem: Problem, smoothing: Smoothing) -> Problem:
    """A problem whose leaves are steps. A step is zero for a parameter on the edge of its domain."""
    batches = []
    for batch, bump in zip(problem.batches, level_bumps(problem, smoothing), strict=True):

        def level(x: Array, varies: bool, bump: Array = bump) -> Array:
            return x * (bump.reshape(-1, *(1,) * (x.ndim - 1)) if varies else bump.min())

        levels = {
            name: level(x, x.ndim > domain.vector)
            for name, x, domain in parameters(batch.product)
            if name.rpartition(".")[2] in batch.product._level_fields
        }
        product = replace(_bumps(batch.product), levels)
        batches.append(Batch(product, level(batch.spot, batch.spot.ndim > 0)))
    market = _bumps(problem.market)
    if isinstance(problem.market, Markets):
        steps = spots_of(problem.market) * level_bumps(problem, smoothing)[0]
        ties = jnp.concatenate([is_tied(batch, problem.market) for batch in problem.batches])
        steps = nan_unless(~ties.any(), steps)
        market = replace(market, {f"assets.{i}.spot": step for i, step in enumerate(steps)})
    return problem._replace(model=_bumps(problem.model), batches=batches, market=market)


def _bumps(module: Any) -> Any:
    """2% of each leaf and at least 0.002, but no more than a twentieth of the way to a bound."""

    def free(x: Array) -> Array:
        return jnp.where(jnp.isfinite(x), jnp.maximum(0.02 * jnp.abs(x), 0.002), 1.0)

    steps = {}
    for name, x, domain in parameters(module):
        edge = jnp.where(jnp.isfinite(x), jnp.minimum(x - domain.lower, domain.upper - x), jnp.inf)
        steps[name] = free(x) if name.endswith("is_call") else jnp.minimum(free(x), edge / 20)
    return replace(jax.tree.map(free, module), steps)
