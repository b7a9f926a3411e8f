"""A few paths run beforehand, to learn the scales that derivatives need."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from ..._models.step_probes import reads_spot
from ..._products.noise import Smoothing
from .walk import Walk

_FEWEST, _MOST = 256, 1024


def find_smoothing(walk: Walk) -> Smoothing:
    plain = dataclasses.replace(walk.method, antithetic=False, sobol=False)
    walk = lax.stop_gradient(walk._replace(method=plain))._replace(is_pilot=True)
    count = min(max(walk.method.paths // 8, _FEWEST), _MOST)
    # Their numbers come after every path of the main run, so that they are independent of it.
    _, end, _ = walk.run(walk.method.paths + jnp.arange(count), (), lambda seen, _: seen)
    spread = _spread(end.log_return, jnp.ones(count))
    # Paths with hardly any normal part do no harm, as long as nothing else spreads them out.
    stiff = jnp.where(end.noise_variance < (0.02 * spread) ** 2, 1.0, 0.0)
    unsmoothed = stiff.mean() * _spread(end.log_return - end.noise, stiff)
    volatility = spread / jnp.sqrt(jnp.maximum(walk.grid.horizon, 1e-30))
    is_shifted = walk.market.cash_dividends is not None
    return Smoothing(
        volatility,
        # A bias of order width^4 then keeps pace with a variance of order 1/(width paths).
        0.15 * (1e5 / walk.method.paths) ** (1 / 7) * volatility,
        None if is_shifted or reads_spot(walk.model) else unsmoothed <= 2e-4 * spread,
        jnp.asarray(False) if end.absorption is None else end.absorption.peak.any(),
    )


def _spread(x: Array, weight: Array) -> Array:
    """The standard deviation of a normal with this mean absolute deviation, which any tails allow."""
    weight = weight / jnp.maximum(weight.sum(), 1.0)
    return 1.25 * (weight * jnp.abs(x - (weight * x).sum())).sum()
