"""Batches of contracts, flattened so that they can all watch the same paths."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.parameters import batch_shape, parameters, replace
from ..._products.base import AbstractPathProduct, Observation, choose, same_date
from .walk import Position, Walk


class Batch(NamedTuple):
    """A product and its spot. Fields that vary between contracts are flat along a first axis."""

    product: AbstractPathProduct
    spot: Any

    @staticmethod
    def flatten(product: AbstractPathProduct, spot: Array) -> tuple["Batch", tuple[int, ...]]:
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


class _Watch(NamedTuple):
    """A contract's running state, when it was last updated, and the paths at maturity."""

    state: Any
    updated: Array
    final: Any


def present_values(walk: Walk, contracts: list[Batch], paths: Array) -> tuple[list[Array], Array]:
    """Each single contract's discounted payoff on each path, and the paths' weights."""
    views = [walk._replace(market=replace(walk.market, {"spot": c.spot})) for c in contracts]
    products = [contract.product for contract in contracts]
    continuous = [product.dates() is None for product in products]
    if walk.model.depends_on_spot:
        walk = views[0]

    def update(j: int, watch: _Watch, date: Array, now: Observation) -> _Watch:
        now = now._replace(noise=now.noise._replace(last_time=watch.updated))
        new = _Watch(products[j].update(watch.state, now), now.time, None)
        return choose(products[j]._is_due(date), new, watch._replace(final=None))._replace(
            final=watch.final
        )

    def on_step(watches: list[_Watch], at: Position, last: Position, bridge: Array) -> list[_Watch]:
        return [
            update(j, watch, at.date, views[j].observe(at, last, bridge))
            if continuous[j]
            else watch
            for j, watch in enumerate(watches)
        ]

    def on_date(watches: list[_Watch], at: Position) -> list[_Watch]:
        updated = []
        for j, watch in enumerate(watches):
            watch = watch if continuous[j] else update(j, watch, at.date, views[j].observe(at))
            alive = at.date <= products[j].maturity + same_date(at.date)
            updated.append(watch._replace(final=choose(alive, at, watch.final)))
        return updated

    today = walk.start(paths.size)
    watches = [
        _Watch(product.init(view.observe(today)), today.time, today)
        for product, view in zip(products, views, strict=True)
    ]
    watches = on_date(on_step(watches, today, today, today.noise), today)
    watches, _, weight = walk.run(paths, watches, on_date, on_step if any(continuous) else None)
    values = []
    for product, view, watch in zip(products, views, watches, strict=True):
        final = view.observe(watch.final)
        values.append(product.payoff(watch.state, final) * final.discount)
    return values, weight
