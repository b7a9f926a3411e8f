"""Payoffs of the final price, with one pass for all the contracts of a maturity.

Each step back is linear in the values. Its transpose carries today's weights forward, and leaves the
price of each node at maturity.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._market.curve import SAME_DATE
from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import contract_terms
from ..._products.batch import Batch
from ..terminal import payoff_of_legs
from .claims import Claim
from .equation import Equation
from .extent import Extent
from .recursion import Grid, Recursion, payoff_on, time_left

_Shared = TypeVar("_Shared")


def transposed(f: Callable[[Array], Array], weights: Array) -> Array:
    """The transpose of a linear map that keeps the shape, applied to `weights`."""
    return jax.vjp(f, jnp.zeros_like(weights))[1](weights)[0]


def node_prices(recursion: Recursion, spot: Array) -> Array:
    """The weight in today's value of each node's value at maturity."""
    equation, clock, timeline = recursion.equation, recursion.clock, recursion.timeline

    def period(i: Array, weights: Array) -> Array:
        since, t = timeline.starts[i], timeline.ends[i]

        def forward(done: Array, weights: Array) -> Array:
            start, end = clock.times(i, clock.steps[i] - 1 - done)
            operator = equation.operator(start, end, since)
            return transposed(lambda values: operator.step(values, end - start), weights)

        weights = lax.fori_loop(0, clock.steps[i], forward, weights)
        return transposed(lambda values: recursion.before_drop(values, t, since), weights)

    today = jax.grad(equation.read)(jnp.zeros(equation.shape), spot)
    return lax.fori_loop(0, timeline.count, period, today)


def _by_maturity(
    batch: Batch, share: Callable[[Array], _Shared], use: Callable[[Array, _Shared], Any]
) -> Any:
    """`use(i, share(i))` for each contract, where `share` is called only for a new maturity."""
    maturities = jnp.broadcast_to(lax.stop_gradient(batch.product.maturity), batch.size())

    def visit(last: tuple[Array, _Shared], i: Array) -> tuple[tuple[Array, _Shared], Any]:
        # Under vmap a `cond` would always take both branches, but this loop is still skipped.
        # The test against -2 is never true. Without it the body would not depend on the loop's
        # state, and XLA would move it out of the loop.
        last = lax.while_loop(
            lambda x: jnp.abs(x[0] - maturities[i]) > 0,
            lambda x: (maturities[i], share(jnp.where(x[0] < -2, 0, i))),
            last,
        )
        return last, use(i, last[1])

    order = jnp.argsort(maturities)
    share = jax.jit(share)  # Traced once, for its shapes and for the loop.
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(share, order[0]))
    found = lax.scan(visit, (-jnp.ones(()), blank), order)[1]
    return jax.tree.map(lambda x: jnp.zeros_like(x).at[order].set(x), found)


def batch_extents(model: AbstractModel, batch: Batch, market: Market) -> Extent:
    """The extent of each contract, along a first axis."""
    model, batch, market = lax.stop_gradient((model, batch, market))
    return _by_maturity(
        batch,
        lambda i: Extent.of(model, market, time_left(batch.pick(i).product.maturity, 0.0)),
        lambda _, extent: extent,
    )


def values_on(
    grid: Grid, extents: Extent, model: AbstractModel, batch: Batch, market: Market, elapsed: Array
) -> Array:
    """As `value_on`, for a batch with one spot."""
    dynamics = dynamics_of(model)

    def pick(i: Array) -> tuple[Claim, Extent]:
        claim = Claim.of(contract_terms(batch.pick(i).product))
        return claim, jax.tree.map(lambda x: x[i], extents)

    def forward_pass(i: Array) -> tuple[Array, Array]:
        claim, extent = pick(i)
        claim = claim._replace(maturity=lax.stop_gradient(claim.maturity))
        recursion = Recursion.of(dynamics, claim, market, elapsed, grid, extent)
        return node_prices(recursion, market.spot), recursion.timeline.starts[-1]

    def value(i: Array, shared: tuple[Array, Array]) -> Array:
        (claim, extent), (weights, since) = pick(i), shared
        end = time_left(claim.maturity, elapsed)
        equation = Equation.of(dynamics, market, extent, end[None], None, grid.cells)
        # A step of no length gives each contract the derivatives in its own maturity.
        operator = equation.operator(end - (end - since) / 1024, end, since)
        moved = claim.maturity - lax.stop_gradient(claim.maturity)
        found = jnp.vdot(weights, operator.step(payoff_on(equation, claim.legs, end), moved))
        return jnp.where(claim.maturity > SAME_DATE, found, payoff_of_legs(claim.legs, market.spot))

    return _by_maturity(batch, forward_pass, value)
