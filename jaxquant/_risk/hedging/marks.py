"""A contract's value and sensitivities along paths."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.compiling import FAST_COMPILE, ONE_CORE, entry_point
from ..._core.derivatives import nan_unless
from ..._core.parameters import Real, is_valid, replace
from ..._market.market import Market, market_at
from ..._methods.backward.sweep import Points, can_sweep, swept_prices
from ..._methods.montecarlo.method import MonteCarlo
from ..._models.stochastic_volatility.bates import Bates
from ..._models.stochastic_volatility.heston import Heston
from ..._pricing.dispatch import choose
from .ageing import ages_in_place, later_price
from .moves import Marks, Move, check_needs, differentiate

_PATHS_AT_ONCE, _SIMULATED_AT_ONCE = 256, 8


class Date(NamedTuple):
    """The paths at one `time` of a contract's life, or at several along a first axis.

    `states` are the contract's, and `factors` the model's, by the names of its parameters.
    """

    time: Real
    discount: Real
    spots: Real
    states: Any
    factors: dict[str, Array]


def check_pricing(model: Any, product: Any, method: Any, needs: frozenset[str]) -> None:
    """Raise unless the contract can be valued all through its life."""
    check_needs(model, needs)
    if can_sweep(model, product, method):
        return
    choose(model, product, method)
    if not isinstance(method, MonteCarlo) and not ages_in_place(product):
        name = "no deterministic method" if method is None else f"not {type(method).__name__}"
        raise ValueError(
            f"Simulation can value this {type(product).__name__} once it is under way, but {name}. "
            "Use method=jaxquant.MonteCarlo(jax.random.key(0), paths=4096)."
        )


@entry_point(0, options=FAST_COMPILE + ONE_CORE)
def mark(
    needs: frozenset[str], model: Any, product: Any, market: Market, method: Any, day: Any, at: Date
) -> Marks:
    """At one time, from that time's model and market. Each `day` has random numbers of its own."""
    if can_sweep(model, product, method):
        once = jax.tree.map(lambda x: x[None], at)
        return jax.tree.map(lambda x: x[0], _swept(needs, model, product, market, method, once))
    batch = _PATHS_AT_ONCE
    if isinstance(method, MonteCarlo):
        method = eqx.tree_at(lambda m: m.key, method, jax.random.fold_in(method.key, day))
        # Paths that differ only in their spot can share one simulation.
        batch = 1 if at.factors or model.depends_on_spot else _SIMULATED_AT_ONCE

    def on_path(path: tuple[Array, Any, dict[str, Array]]) -> Marks:
        spot, state, factors = path

        def value(move: Move) -> Array:
            moved, shifted = move.apply(replace(model, factors), spot)
            here = replace(market, {"spot": shifted})
            return later_price(moved, product, here, method, at.time, state, at.discount)

        return differentiate(value, needs)

    # Whole batches only, since a remainder would be compiled apart.
    count = at.spots.size
    batch = min(batch, count)
    rows = jnp.minimum(jnp.arange(count + -count % batch), count - 1)
    paths = jax.tree.map(lambda x: x[rows], (at.spots, at.states, at.factors))
    found = lax.map(on_path, paths, batch_size=batch if batch > 1 else None)
    return jax.tree.map(lambda x: x[:count], found)


@entry_point(0)
def mark_all(
    needs: frozenset[str],
    model: Any,
    product: Any,
    market: Market,
    method: Any,
    due: Array,
    at: Date,
) -> Marks:
    """At each time that is `due`, from today's model and market."""
    if can_sweep(model, product, method):
        return _swept(needs, model, product, market, method, at)

    def on_date(row: tuple[Array, Array, Date]) -> Marks:
        day, is_due, now = row
        aged = model.aged(now.time), product, market_at(market, now.time)
        blank = Marks(*[jnp.zeros_like(now.spots)] * len(Marks._fields))
        return lax.cond(is_due, lambda: mark(needs, *aged, method, day, now), lambda: blank)

    return lax.map(on_date, (jnp.arange(due.size), due, at))


def _swept(
    needs: frozenset[str], model: Any, product: Any, market: Market, method: Any, at: Date
) -> Marks:
    today = at.time[0]

    def value(move: Move) -> Array:
        moved, spots = move.apply(replace(model, at.factors), at.spots)
        has_variance = isinstance(model, Heston | Bates)
        variance = jnp.broadcast_to(moved.v0 if has_variance else 0.0, spots.shape)
        points = Points(at.time - today, jnp.log(spots), variance)
        # Where only today's variance moves, the grid's values do not.
        fixed = model if has_variance else moved
        prices = swept_prices(fixed, product, market, method, today, points, at.states)
        return nan_unless(is_valid(moved) & is_valid(product) & is_valid(market), prices)

    return differentiate(value, needs)
