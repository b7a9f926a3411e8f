"""A batch of contracts, flattened so that a method can take them one at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.parameters import batch_shape, parameters, replace
from .._market.market import Market
from .base import AbstractProduct


class Batch(NamedTuple):
    """A product and its spot. Fields that vary between contracts are flat along a first axis."""

    product: Any
    spot: Any

    @staticmethod
    def flatten(product: AbstractProduct, spot: Array) -> tuple["Batch", tuple[int, ...]]:
        shape = np.broadcast_shapes(batch_shape(product), spot.shape)

        def flat(x: Array, tail: tuple[int, ...]) -> Array:
            return x if x.shape == tail else jnp.broadcast_to(x, shape + tail).reshape(-1, *tail)

        fields = {
            name: flat(value, value.shape[-1:] if domain.vector else ())
            for name, value, domain in parameters(product)
        }
        return Batch(replace(product, fields), flat(spot, ())), shape

    def varying(self) -> "Batch":
        """A batch with True in place of each leaf that has the axis of contracts."""
        fields = {name: x.ndim > domain.vector for name, x, domain in parameters(self.product)}
        shared = jax.tree.map(lambda _: False, self.product)
        return Batch(replace(shared, fields), self.spot.ndim > 0)

    def size(self) -> int:
        return math.prod(np.broadcast_shapes(batch_shape(self.product), self.spot.shape))

    def pick(self, i: Array) -> "Batch":
        """Contract i, or the last if there are fewer."""
        i = jnp.minimum(i, self.size() - 1)
        return jax.tree.map(lambda x, varies: x[i] if varies else x, self, self.varying())

    def is_continuous(self) -> bool:
        return jax.eval_shape(lambda: self.pick(jnp.zeros((), int)).product.dates()) is None

    def schedule(self) -> tuple[Array, Array]:
        """All observation dates and all maturities, each with a row a contract or one shared row."""

        def of(i: Array) -> tuple[Array, Array]:
            product = self.pick(i).product
            dates = product.dates()
            dates = jnp.zeros(0) if dates is None else jnp.asarray(dates)
            return jnp.append(dates, product._resets()), product.maturity[None]

        index = jnp.arange(self.size())
        try:
            dates, maturity = jax.vmap(of, out_axes=None)(index)
        except ValueError:  # They depend on a field that varies.
            return jax.vmap(of)(index)
        return dates[None], maturity[None]


def each_contract(f: Callable[[Any, Market], Any], product: AbstractProduct, market: Market) -> Any:
    """`f(contract, market)` for each contract and spot, in the shape of the batch."""
    batch, shape = Batch.flatten(product, jnp.asarray(market.spot))

    def one(picked: Batch) -> Any:
        return f(picked.product, replace(market, {"spot": picked.spot}))

    if not shape:
        return one(batch)
    found = lax.map(lambda i: one(batch.pick(i)), jnp.arange(batch.size()))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)


def price_shape(product: AbstractProduct, market: Market) -> tuple[int, ...]:
    shape = batch_shape(product)
    try:
        return np.broadcast_shapes(shape, np.shape(market.spot))
    except ValueError:
        raise ValueError(
            f"Market.spot has shape {np.shape(market.spot)}, which does not broadcast with "
            f"the shape {shape} of {type(product).__name__}"
        ) from None
