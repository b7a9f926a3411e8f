"""Calls on a weighted sum of lognormal prices (Choi, 2018).

The first factor moves every term of the sum the same way, and as nearly as that allows along its
gradient. Given the others, the option is then a sum of Black's terms, and is smooth in them.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..._numerics.special.elementary import dot, normal_cdf, normal_pdf

# By the number of assets: the nodes along each other factor, for the price and for its error.
NODES = {1: (1,), 2: (1025, 601), 3: (129, 96), 4: (28, 27, 22), 5: (14, 13, 11), 6: (9, 8, 7)}
# The least correlation of a term with the first factor.
_LEAST_LOADING = 0.02
# The root is sought within this many deviations of the first factor.
_FAR, _ITERATIONS = 14.0, 40


def _grid(nodes: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points along the last axis, and their weights. Many nodes do better evenly spaced."""
    if nodes > 50:
        x = np.linspace(-10.0, 10.0, nodes)
        w = np.exp(-x * x / 2)
    else:
        x, w = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=dimensions)), int).T
    weights = (w / w.sum())[index].prod(0)
    # Far corners carry nothing, even under the tilt of a volatile asset.
    kept = weights > 1e-22
    return x[index][:, kept], weights[kept]


def _rotation(terms: Array, deviations: Array, factor: Array) -> Array:
    """An orthogonal matrix whose first column is the first factor."""
    gradient, first = dot(terms * deviations, factor), jnp.eye(terms.size)[0]
    sign = jnp.sign(terms * deviations)
    lack = _LEAST_LOADING * jnp.linalg.norm(gradient) - sign * dot(factor, gradient)
    q = gradient + solve_triangular(factor, sign * jnp.maximum(lack, 0.0), lower=True)
    q = jnp.where(jnp.linalg.norm(q) > 0, q / jnp.linalg.norm(q), first)
    side = jnp.where(q[0] < 0, -1.0, 1.0)
    v = q + side * first
    return side * (2 * jnp.outer(v, v) / dot(v, v) - jnp.eye(terms.size))


def _root(terms: Array, loadings: Array, strike: Array) -> Array:
    """The y at which the sum of terms exp(loadings y) is the strike, or the end of its range."""

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, low, high, y = carry
        parts = terms * jnp.exp(loadings * y[None])
        up, down = jnp.maximum(parts, 0.0), jnp.maximum(-parts, 0.0)
        gains, losses = up.sum(0) + 1e-30, down.sum(0) + strike + 1e-30
        # In logarithms the equation is nearly linear.
        gap, slope = jnp.log(gains / losses), (loadings * (up / gains - down / losses)).sum(0)
        low, high = jnp.where(gap < 0, y, low), jnp.where(gap < 0, high, y)
        new = jnp.clip(y - gap / jnp.maximum(slope, 1e-30), -_FAR, _FAR)
        new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
        return count + 1, jnp.abs(new - y).max(), low, high, new

    far = jnp.full(terms.shape[1], _FAR)
    start = jnp.zeros((), int), far[0], -far, far, 0 * far
    return lax.while_loop(lambda x: (x[0] < _ITERATIONS) & (x[1] > 1e-6), refine, start)[-1]


def basket_call(terms: Array, deviations: Array, factor: Array, strike: Array, nodes: int) -> Array:
    """The undiscounted call, the chance that it pays, and the error that the root leaves in both.

    `terms` are the weights times the forwards, and `factor` is a root of the correlation.
    """
    rotation = _rotation(*lax.stop_gradient((terms, deviations, factor)))
    exposures = deviations[:, None] * dot(factor, rotation)
    (points, weights), loadings = _grid(nodes, terms.size - 1), exposures[:, :1]
    drift = -(exposures[:, 1:] ** 2).sum(1, keepdims=True) / 2
    forwards = terms[:, None] * jnp.exp(drift + dot(exposures[:, 1:], jnp.asarray(points, float)))
    medians = forwards * jnp.exp(-(loadings**2) / 2)
    y = start = _root(*lax.stop_gradient((medians, loadings, strike)))
    # Two more of Newton's steps give the root its first and second derivatives.
    for _ in range(2):
        parts = medians * jnp.exp(loadings * y[None])
        slope = (loadings * parts).sum(0)
        moves = (jnp.abs(start) < _FAR / 1.5) & (slope > 0)
        y -= jnp.where(moves, parts.sum(0) - strike, 0.0) / jnp.where(moves, slope, 1.0)
    chance = normal_cdf(-y)
    call = (forwards * normal_cdf(loadings - y[None])).sum(0) - strike * chance
    root_error = lax.stop_gradient(normal_pdf(start) * jnp.abs(y - start))
    return dot(jnp.stack([call, chance, root_error]), jnp.asarray(weights, float))
