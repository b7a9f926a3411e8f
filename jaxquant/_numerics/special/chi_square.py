"""The noncentral chi-square distribution, differentiable to any order in every argument."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .elementary import log1p_ratio, polynomial

# Below this mean the series is short. Above it the law is nearly normal, so its transform is too.
_LARGE_MEAN = 100.0
_LAST_POINT, _TERMS = 360.0, 320
_LAST_SCORE, _NODES = 13.0, 60


def noncentral_chi_square_cdf(x: Array, centre: Array, gap: Array, dof: Array, e: Array) -> Array:
    """P(X <= x/e^2), for X with dof/e degrees of freedom and noncentrality centre/e^2.

    `gap` is (x - centre)/e, in a form that does not cancel. In these units the function is smooth
    through e = 0, where the law is normal. Its absolute error is below 1e-12.
    """
    x, centre, gap, dof, e = jnp.broadcast_arrays(x, centre, gap, dof, e)
    large = centre + dof * e > _LARGE_MEAN * e * e
    unit = jnp.where(large, 1.0, e)
    safe = (jnp.where(large, 1.0, each) for each in (x / unit**2, dof / unit, centre / unit**2))
    return jnp.where(large, _inversion(centre, gap, dof, e), _series(*safe))


def _series(x: Array, dof: Array, centre: Array) -> Array:
    """Ding's (1992) sum of positive terms, which needs no incomplete gamma function."""
    j = np.arange(_TERMS, dtype=float)
    log_factorial = np.array([math.lgamma(n + 1) for n in j])
    tiny = jnp.finfo(x.dtype).tiny ** 0.25
    y, mean = jnp.clip(x, tiny, _LAST_POINT)[..., None] / 2, centre[..., None] / 2 + tiny
    a = dof[..., None] / 2 + j
    poisson = jnp.cumsum(jnp.exp(j * jnp.log(mean) - mean - log_factorial), -1)
    return (poisson * jnp.exp(a * jnp.log(y) - y - gammaln(a + 1))).sum(-1)


def _inversion(centre: Array, gap: Array, dof: Array, e: Array) -> Array:
    """Gil-Pelaez's integral for the standardised variable, by the midpoint rule."""
    spacing = math.pi / _LAST_SCORE
    w = spacing * (np.arange(_NODES) + 0.5)
    square = centre + dof * e / 2
    score = jnp.clip((gap - dof) / (2 * jnp.sqrt(square)), -_LAST_SCORE, _LAST_SCORE)
    share, q = (centre / square)[..., None], (e / jnp.sqrt(square))[..., None] * w
    small = q < 0.02
    near, far = jnp.where(small, q, 0.0), jnp.where(small, 1.0, q)
    bend = jnp.where(
        small,
        near * polynomial([1 / 3, -1 / 5, 1 / 7, -1 / 9], near * near),
        (far - jnp.arctan(far)) / far**2,
    )
    noncentral = share / (1 + q * q)
    modulus = jnp.exp(-w * w / 2 * (noncentral + (1 - share) * log1p_ratio(q * q)))
    phase = w * score[..., None] + w * w * (noncentral * q / 2 + (1 - share) * bend)
    return 0.5 + spacing / math.pi * (modulus * jnp.sin(phase) / w).sum(-1)
