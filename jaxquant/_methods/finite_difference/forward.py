"""Payoffs of the final price, with one pass for all the contracts of a maturity.

Each step back is linear in the values. Its transpose carries today's weights forward, and leaves the
price of each node at maturity.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.descriptions import known
from ..._market.curve import SAME_DATE
from ..._market.market import Market
from ..._models.dynamics import Dynamics
from ..._products.base import contract_terms
from ..._products.batch import Batch
from ..._products.terms import Terms
from .contracts import paid_now
from .recursion import Grid, Recursion


def _transposed(f: Callable[[Array], Array], weights: Array) -> Array:
    return jax.vjp(f, jnp.zeros_like(weights))[1](weights)[0]


def node_prices(recursion: Recursion, spot: Array) -> Array:
    """The weight in today's value of each node's value at maturity."""
    equation, timeline = recursion.equation, recursion.timeline

    def period(i: Array, weights: Array) -> Array:
        since, t = timeline.starts[i], timeline.ends[i]

        def forward(done: Array, weights: Array) -> Array:
            start, end = recursion.times(i, recursion.steps[i] - 1 - done)
            operator = equation.operator(start, end, since)
            return _transposed(lambda values: operator.step(values, end - start), weights)

        weights = lax.fori_loop(0, recursion.steps[i], forward, weights)
        return _transposed(lambda values: recursion.before_drop(values, t, since), weights)

    today = jax.grad(equation.read)(jnp.zeros(equation.shape), spot)
    return lax.fori_loop(0, timeline.count, period, today)


def values_on(
    grid: Grid, dynamics: Dynamics, batch: Batch, market: Market, elapsed: Array
) -> Array:
    """As `value_on`, for a batch with one spot."""

    def recursion_of(terms: Terms) -> Recursion:
        return Recursion.of(dynamics, terms, market, elapsed, grid)

    def visit(last: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        terms = contract_terms(batch.pick(i).product)
        maturity, legs = lax.stop_gradient(terms.maturity), known(terms.legs)

        def anew(_: Any) -> tuple[Array, Array]:
            return maturity, node_prices(
                recursion_of(terms._replace(maturity=maturity)), market.spot
            )

        # Under vmap a `cond` would always take both branches, but this loop is still skipped.
        last = lax.while_loop(lambda x: jnp.abs(x[0] - maturity) > 0, anew, last)
        own = recursion_of(terms)
        # A step of no length gives each contract the derivatives in its own maturity.
        period = own.timeline.count - 1
        operator = own.equation.operator(
            *own.times(period, 0 * period), own.timeline.starts[period]
        )
        value = jnp.vdot(last[1], operator.step(own.payoff(legs), terms.maturity - maturity))
        return last, jnp.where(maturity > SAME_DATE, value, paid_now(legs, market.spot))

    order = jnp.argsort(jnp.broadcast_to(lax.stop_gradient(batch.product.maturity), batch.size()))
    shape = 1 if dynamics.square_root is None else grid.cells[1] + 1, grid.cells[0] + 1
    _, found = lax.scan(visit, (-jnp.ones(()), jnp.zeros(shape)), order)
    return jnp.zeros_like(found).at[order].set(found)
