"""The payoffs of several contracts that watch one block of paths."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.parameters import replace
from ..._models.step_probes import reads_spot
from ..._products.base import Observation, where_tree
from ..._products.batch import Batch
from ..._products.dates import same_date
from .walk import BrownianBridge, Position, Walk


class _Progress(NamedTuple):
    """A contract's running state, when it was last updated, and the paths at maturity."""

    state: Any
    updated: Array
    final: Any


class Payoffs(NamedTuple):
    """Discounted payoffs of shape (contracts, paths), and the weights of the paths.

    `unseen` is about what each contract might pay in an event that no path has met.
    """

    values: Array
    weight: Array
    unseen: Array


def present_values(walk: Walk, contracts: list[Batch], paths: Array) -> Payoffs:
    """Each of `contracts` holds a single one."""
    views = [walk._replace(market=replace(walk.market, {"spot": c.spot})) for c in contracts]
    products = [contract.product for contract in contracts]
    continuous = [product.dates() is None for product in products]
    if reads_spot(walk.model):
        walk = views[0]

    def update(j: int, watch: _Progress, date: Array, now: Observation) -> _Progress:
        now = now._replace(noise=now.noise._replace(last_time=watch.updated))
        new = _Progress(products[j].update(watch.state, now), now.time, None)
        return where_tree(products[j]._is_due(date), new, watch._replace(final=None))._replace(
            final=watch.final
        )

    def on_step(
        watches: list[_Progress], at: Position, last: Position, bridge: BrownianBridge
    ) -> list[_Progress]:
        return [
            update(j, watch, at.date, views[j].observe(at, last, bridge))
            if continuous[j]
            else watch
            for j, watch in enumerate(watches)
        ]

    def on_date(watches: list[_Progress], at: Position) -> list[_Progress]:
        updated = []
        for j, watch in enumerate(watches):
            watch = watch if continuous[j] else update(j, watch, at.date, views[j].observe(at))
            alive = at.date <= products[j].maturity + same_date(at.date)
            updated.append(watch._replace(final=where_tree(alive, at, watch.final)))
        return updated

    today = walk.start(paths.size)
    watches = [
        _Progress(product.init(view.observe(today)), today.time, today)
        for product, view in zip(products, views, strict=True)
    ]
    settled = [jnp.all(p._is_settled(w.state)) for p, w in zip(products, watches, strict=True)]
    watches = on_date(
        on_step(watches, today, today, BrownianBridge(today.noise, today.noise)), today
    )
    watches, _, weight = walk.run(paths, watches, on_date, on_step if any(continuous) else None)
    values, unseen = [], []
    for product, view, watch, is_settled in zip(products, views, watches, settled, strict=True):
        final = view.observe(watch.final)
        payoff = product.payoff(watch.state, final)
        if jnp.shape(payoff) not in ((), (1,), paths.shape):
            raise ValueError(
                f"{type(product).__name__}.payoff must give one amount for each of {paths.size} "
                f"paths, but gave the shape {jnp.shape(payoff)}"
            )
        values.append(payoff * final.discount)
        move = jnp.where(is_settled, 0.0, jnp.abs(watch.final.log_return).mean())
        unseen.append(jnp.sign(move) if product.pays_cash else view.market.spot * jnp.fmin(move, 1))
    return Payoffs(jnp.stack(values), weight, lax.stop_gradient(jnp.stack(unseen)))
