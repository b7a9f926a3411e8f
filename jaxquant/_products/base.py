"""What a product is."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.parameters import AbstractChecked, AbstractVar, Real

# Two dates closer than this, in years, are the same date.
SAME_DATE = 1e-10


class Observation(NamedTuple):
    """What a product sees on one date. All but `time` have one entry for each path."""

    time: Array
    spot: Array
    log_spot: Array
    discount: Array


class AbstractProduct(AbstractChecked):
    """A contract. Its `parameter` fields broadcast together to make a batch of contracts."""

    maturity: AbstractVar[Real]

    def _scale(self, spot: Array) -> Array:
        """The size against which the error of a price is judged."""
        return spot


class AbstractPathProduct(AbstractProduct):
    """A contract that watches a path through a small running state, and pays at maturity.

    Write the methods for one contract, with scalar fields, and a block of paths. Batches of
    contracts are handled by `jax.vmap`.
    """

    # Set this if the payoff is continuous in the path and in the fields. Differentiating along
    # paths misses every jump in a payoff, so without it Monte Carlo refuses derivatives.
    is_continuous: ClassVar[bool] = False

    def dates(self) -> Array | None:
        """The increasing dates on which `update` is called, or None for every instant."""
        return jnp.zeros(0)

    def init(self, today: Observation) -> Any:
        """The state before the first date: any pytree of arrays."""
        return ()

    def update(self, state: Any, now: Observation) -> Any:
        """The state after one of the `dates`."""
        return state

    @abc.abstractmethod
    def payoff(self, state: Any, final: Observation) -> Array:
        """The amount paid at maturity. Cash c paid earlier adds c now.discount/final.discount."""
