"""The payoffs of several contracts that watch one block of paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.batching import in_whole_batches
from ..._core.parameters import replace
from ..._market.curve import same_date
from ..._models.base import AbstractPathModel
from ..._models.step_probes import reads_spot
from ..._products.base import Observation, scale_in, where_tree
from ..._products.batch import Batch
from .absorption import with_absorption
from .conditional import conditional_payoff, is_conditional
from .joint_walk import JointWalk
from .walk import BrownianBridge, Position, Walk

_CONTRACTS_AT_ONCE = 256


class _Progress(NamedTuple):
    """A contract's running state, when it was last updated, and the paths at maturity.

    `final` is None if the walk itself ends then.
    """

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


def batch_payoffs(walk: Walk, batches: list[Batch], paths: Array) -> list[Payoffs]:
    """The payoffs of each batch. Its weights have one row, or one for each contract's own paths."""
    if has_own_paths(walk.model, batches) and len(batches) > 1:
        return [batch_payoffs(walk, [batch], paths)[0] for batch in batches]

    def one_of_each(i: Array) -> Payoffs:
        return present_values(walk, [batch.pick(i) for batch in batches], paths)

    # `vmap` batches only what depends on a varying field, so the paths are simulated once.
    most = max(batch.size() for batch in batches)
    if most <= _CONTRACTS_AT_ONCE:
        values, weight, unseen = jax.vmap(one_of_each)(jnp.arange(most))
    else:
        padded = in_whole_batches(most, _CONTRACTS_AT_ONCE)
        values, weight, unseen = lax.map(one_of_each, padded, batch_size=_CONTRACTS_AT_ONCE)
    return [
        Payoffs(values[:count, j], weight[:sets], unseen[:count, j])
        for j, (count, sets) in enumerate(batch_rows(walk.model, batches))
    ]


def has_own_paths(model: AbstractPathModel, batches: list[Batch]) -> bool:
    """Whether each contract has a spot of its own, to which paths cannot be rescaled."""
    return reads_spot(model) and batches[0].spot.ndim > 0


def batch_rows(model: AbstractPathModel, batches: list[Batch]) -> list[tuple[int, int]]:
    """For each batch, its number of contracts, and of sets of paths."""
    apart = has_own_paths(model, batches)
    return [(batch.size(), batch.size() if apart else min(batch.size(), 1)) for batch in batches]


def present_values(walk: Walk, contracts: list[Batch], paths: Array) -> Payoffs:
    """The payoffs of several batches of one contract each, and the weights that they share."""
    # Each contract sees the same paths, rescaled to its own spot.
    views = [walk._replace(market=replace(walk.market, {"spot": c.spot})) for c in contracts]
    products = [contract.product for contract in contracts]
    continuous = [product.dates() is None for product in products]
    if reads_spot(walk.model):
        walk = views[0]

    def update(j: int, watch: _Progress, date: Array, now: Observation) -> _Progress:
        now = now._replace(noise=now.noise._replace(last_time=watch.updated))
        new = products[j].update(watch.state, now), now.time
        state, updated = where_tree(products[j]._is_due(date), new, (watch.state, watch.updated))
        return _Progress(state, updated, watch.final)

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
            if watch.final is not None:
                alive = at.date <= products[j].maturity + same_date(at.date)
                watch = watch._replace(final=where_tree(alive, at, watch.final))
            updated.append(watch)
        return updated

    today = walk.start(paths.size)
    last_seen = None if walk.grid.maturities.size == 1 else today
    watches = [
        _Progress(product.init(view.observe(today)), today.time, last_seen)
        for product, view in zip(products, views, strict=True)
    ]
    settled = [jnp.all(p._is_settled(w.state)) for p, w in zip(products, watches, strict=True)]
    watches = on_date(on_step(watches, today, today, BrownianBridge.still(today)), today)
    watches, end, weight = walk.run(paths, watches, on_date, on_step if any(continuous) else None)
    values, unseen = [], []
    for product, view, watch, is_settled in zip(products, views, watches, settled, strict=True):
        at = end if watch.final is None else watch.final
        final = view.observe(at)
        payoff = product.payoff(watch.state, final)
        if is_conditional(walk, product):
            payoff = conditional_payoff(product, final, payoff)
        if jnp.shape(payoff) not in ((), (1,), paths.shape):
            raise ValueError(
                f"{type(product).__name__}.payoff must give one amount for each of {paths.size} "
                f"paths, but gave the shape {jnp.shape(payoff)}"
            )
        payoff = payoff * final.discount
        values.append(with_absorption(payoff, at.absorption, walk.method.antithetic))
        # An event that no path has met might pay 1 in cash, or else a typical move in the price.
        move = jnp.where(is_settled, 0.0, jnp.abs(at.log_return).mean())
        size = scale_in(product, view.market) if isinstance(walk, JointWalk) else view.market.spot
        unseen.append(jnp.sign(move) if product.pays_cash else size * jnp.fmin(move, 1))
    return Payoffs(jnp.stack(values), weight, lax.stop_gradient(jnp.stack(unseen)))
