"""A few paths run beforehand, to learn the scales that derivatives need."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._market.market import spots_of
from ..._models.step_probes import reads_spot
from ..._products.noise import Smoothing
from ..._products.underlying import Underlying, calmest
from .joint_walk import JointWalk
from .walk import Walk

_FEWEST, _MOST = 256, 1024


def find_smoothing(walk: Walk, underlyings: Sequence[Underlying | None] = (None,)) -> Smoothing:
    """With several assets, it suits the calmest of the prices that the contracts make of them."""
    plain = dataclasses.replace(walk.method, antithetic=False, sobol=False)
    walk = lax.stop_gradient(walk._replace(method=plain))._replace(is_pilot=True)
    count = min(max(walk.method.paths // 8, _FEWEST), _MOST)
    # Their numbers come after every path of the main run, so that they are independent of it.
    _, end, _ = walk.run(walk.method.paths + jnp.arange(count), (), lambda seen, _: seen)
    # A bias of order width^4 then keeps pace with a variance of order 1/(width paths).
    share, term = 0.15 * (1e5 / walk.method.paths) ** (1 / 7), jnp.maximum(walk.grid.horizon, 1e-30)
    if isinstance(walk, JointWalk):
        each = jax.vmap(_spread, (0, None))(end.log_return, jnp.ones(count)) / jnp.sqrt(term)
        spots = spots_of(walk.market)
        found = [
            calmest(each) if x is None else x.volatility(spots, each, walk.joint.correlation).min()
            for x in underlyings
        ]
        volatility = jnp.stack(found).min()
        return Smoothing(volatility, share * volatility, None, jnp.asarray(False))
    spread = _spread(end.log_return, jnp.ones(count))
    # Paths with hardly any normal part do no harm, as long as nothing else spreads them out.
    lacks_normal = jnp.where(end.noise_variance < (0.02 * spread) ** 2, 1.0, 0.0)
    unsmoothed = lacks_normal.mean() * _spread(end.log_return - end.noise, lacks_normal)
    volatility = spread / jnp.sqrt(term)
    is_scalable = walk.market.cash_dividends is None and not reads_spot(walk.model)
    return Smoothing(
        volatility,
        share * volatility,
        unsmoothed <= 2e-4 * spread if is_scalable else None,
        jnp.asarray(False) if end.absorption is None else end.absorption.peak.any(),
    )


def _spread(x: Array, weight: Array) -> Array:
    """The standard deviation of a normal with this mean absolute deviation, which any tails allow."""
    weight = weight / jnp.maximum(weight.sum(), 1.0)
    return 1.25 * (weight * jnp.abs(x - (weight * x).sum())).sum()
