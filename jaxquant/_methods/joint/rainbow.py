"""Calls on the highest or the lowest of several lognormal prices (Stulz, 1982; Johnson, 1987)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.special.elementary import dot
from ..._numerics.special.multinormal import multinormal_cdf

# By the number of assets: the nodes of each nested rule, for the price and for its error.
NODES = {1: (1,), 2: (96, 64), 3: (96, 64), 4: (48, 36), 5: (36, 28)}


def rainbow_call(
    forwards: Array, deviations: Array, factor: Array, side: Array, strike: Array, nodes: int
) -> Array:
    """The undiscounted call on the highest (`side` 1) or lowest (-1), and the chance that it pays.

    Each asset adds its forward times the chance, under its own measure, that it is first in rank and
    above the strike. `factor` is a root of the correlation. A third entry, of 0, stands where
    `basket_call` has the error of its root.
    """
    size, eye = forwards.size, np.eye(forwards.size)
    # A trace of independent noise breaks the ties between prices that are certain.
    loadings = jnp.concatenate([deviations[:, None] * factor, 1e-10 * eye], 1)
    covariance, level = dot(loadings, loadings.T), jnp.log(jnp.maximum(strike, 1e-30))
    means = jnp.log(forwards) - jnp.diagonal(covariance) / 2
    # Event i has a row for each asset j: i's lead over j, or over the strike if j is i.
    leads = side * (eye[:, None] - eye[None]) + eye[:, :, None] * eye[:, None]
    gaps = dot(leads, (means[None] + covariance)[:, :, None])[..., 0] - level * eye
    # The last event is that every asset is on the side of the strike that is away from the first.
    gaps = jnp.concatenate([gaps, side * (level - means)[None]])
    rows = dot(jnp.concatenate([leads, eye[None]]), loadings)
    lengths = jnp.linalg.norm(rows, axis=-1)
    rows = rows / lengths[..., None]
    chances = multinormal_cdf(gaps / lengths, dot(rows, rows.mT), nodes)
    pays = jnp.where(side > 0, 1 - chances[size], chances[size])
    return jnp.stack([dot(forwards, chances[:size]) - strike * pays, pays, jnp.zeros(())])
