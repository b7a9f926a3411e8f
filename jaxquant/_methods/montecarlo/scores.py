"""Likelihood ratios: derivatives that come from the weight of a path, and not from its payoff.

A score has mean zero, so any baseline that does not depend on the path may be taken from the payoff
that it multiplies. The paths of a block form two sides, and each takes the other's mean payoff.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_score(antithetic: bool, x: Array, score: Array, payoffs: Array, shares: Array) -> Array:
    """`x`, whose derivative gains that of `score` times the `payoffs` less their baseline.

    Each path counts in the baseline in proportion to its entry in `shares`.
    """
    return x


@functools.partial(with_score.defjvp, symbolic_zeros=True)
def _with_score_jvp(antithetic: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, _, payoffs, shares), (change, score, *_) = primals, tangents
    change = jnp.zeros_like(x) if isinstance(change, SymbolicZero) else change
    if isinstance(score, SymbolicZero):
        return x, change
    is_odd = jnp.arange(x.shape[-1]) // (1 + antithetic) % 2 == 1

    def mean(side: Array) -> Array:
        share = jnp.where(side, shares, 0.0)
        total = share.sum(-1, keepdims=True)
        return (share * payoffs).sum(-1, keepdims=True) / jnp.where(total > 0, total, 1.0)

    with jax.numpy_rank_promotion("allow"):
        baseline = jnp.where(is_odd, mean(~is_odd), mean(is_odd))
        return x, change + (payoffs - baseline) * score
