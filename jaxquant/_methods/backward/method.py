"""What the backward methods share."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.parameters import replace
from ..._market.market import Market
from ..base import AbstractDeterministicMethod, Estimate
from ..montecarlo.payoffs import Batch


class ExerciseBoundary(NamedTuple):
    """At each of `times`, a put is exercised at or below `spot` and a call at or above it.

    `spot` is 0 for a put, and infinite for a call, where exercise never pays. Under stochastic
    volatility it has a second axis, along `variance`, which is None otherwise.
    """

    times: Array
    spot: Array
    variance: Array | None = None


class AbstractBackwardMethod(AbstractDeterministicMethod):
    """A deterministic method that steps back from maturity."""

    @abc.abstractmethod
    def _boundary(self, model: Any, product: Any, market: Market) -> ExerciseBoundary:
        """The boundary of one Bermudan or American contract with scalar fields."""


def estimate_each(f: Callable[[Any, Market], Estimate], product: Any, market: Market) -> Estimate:
    """`f(contract, market)` for each contract and spot of a batch. A lone one compiles no loop."""
    batch, shape = Batch.flatten(product, jnp.asarray(market.spot))

    def one(picked: Batch) -> Estimate:
        return f(picked.product, replace(market, {"spot": picked.spot}))

    if not shape:
        return one(batch)
    found = lax.map(lambda i: one(batch.pick(i)), jnp.arange(batch.size()))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)
