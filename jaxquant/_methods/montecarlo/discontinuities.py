"""Derivatives that paths cannot give, because a coefficient that a user wrote has a jump.

A derivative along a path sees a coefficient's slope, and never its jumps. Any input can move paths
across a jump in the spot, so no derivative is true then. Only theta and the derivatives in a product's
dates move steps across a jump in time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.adjoint.graph import Graph
from ..._core.derivatives import merged, nan_slope_where, nan_unless, select
from ..._core.descriptions import known
from ..._core.parameters import batch_shape
from ..._market.market import Market, assets_of
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractProduct, contract_terms, follows_paths
from ..._products.batch import Batch
from ..results import Derivatives, Estimate, Sensitivities, Shifts

_CELLS, _HALVINGS = 256, 24
# Jumps that add up to less than this part of a coefficient are ignored.
_LEAST_JUMP = 1e-3
# The search in the spot spans this many standard deviations to each side.
_REACH = 4.0


class Discontinuities(NamedTuple):
    """Whether some coefficient jumps in the spot, and whether one jumps in time."""

    in_spot: Array
    in_time: Array


def discontinuities(
    model: AbstractModel, products: list[AbstractProduct], market: Market
) -> Discontinuities | None:
    """Those that the paths may meet, or None if the model has no coefficient of a user's."""
    found = []
    for asset, its_market in zip(model._assets, assets_of(market), strict=True):
        if (diffusion := dynamics_of(asset).diffusion) is not None and diffusion.may_have_steps:
            maturities = jnp.concatenate([jnp.ravel(each.maturity) for each in products])
            found.append(_search(*lax.stop_gradient((asset, its_market, maturities))))
    return jax.tree.map(lambda *each: jnp.stack(each).any(), *found) if found else None


def guarded_estimates(
    estimates: Callable[[list[Any]], list[Estimate]],
    model: AbstractModel,
    products: list[AbstractProduct],
    market: Market,
) -> list[Estimate]:
    """`estimates(products)`, with NaN for each derivative that would miss a jump."""
    if (jumps := discontinuities(model, products, market)) is None:
        return estimates(products)
    found = estimates([_without_date_slopes(each, jumps.in_time) for each in products])
    return [Estimate(nan_slope_where(jumps.in_spot, value), error) for value, error in found]


def guarded_sensitivities(
    found: list[Sensitivities],
    model: AbstractModel,
    products: list[AbstractProduct],
    market: Market,
    shifts: Shifts,
) -> list[Sensitivities]:
    """`found`, with NaN for each derivative that has missed a jump."""
    if (jumps := discontinuities(model, products, market)) is None:
        return found
    moves_time = jax.grad(lambda x: shifts.apply(model, market, x)[2])(jnp.zeros(shifts.size)) != 0
    is_true = ~(jumps.in_spot | (jumps.in_time & moves_time))

    def guarded(slopes: Array, gamma: Array | None) -> Derivatives:
        gamma = None if gamma is None else nan_unless(~jumps.in_spot, gamma)
        return Derivatives(nan_unless(is_true, slopes), gamma)

    return [
        Sensitivities(x.price, guarded(*x.derivatives), guarded(*known(x.errors))) for x in found
    ]


def _without_date_slopes(product: AbstractProduct, flag: Array) -> AbstractProduct:
    """The product, with a NaN derivative in whatever sets its dates if `flag` holds."""

    def dates(product: AbstractProduct) -> Any:
        if follows_paths(product):
            return Batch.flatten(product, jnp.ones(()))[0].schedule()
        return product.maturity, contract_terms(product).exercise

    if 0 in batch_shape(product):
        return product
    graph, _ = Graph.trace(dates, product)
    is_date = graph.useful_inputs((True,) * len(graph.outputs))
    return merged(product, is_date, [nan_slope_where(flag, x) for x in select(product, is_date)])


def _search(model: AbstractModel, market: Market, maturities: Array) -> Discontinuities:
    """It looks along the spot at three times, and along time at three spots, with today's factor."""
    diffusion = known(dynamics_of(model).diffusion)
    factor, horizon = diffusion.factor, maturities.max(initial=0.0)
    y = jnp.zeros(()) if factor is None else factor.today
    volatility = jnp.vectorize(lambda spot, t: diffusion.volatility(spot, y, t, market))
    lowest, highest = jnp.min(market.spot, initial=np.inf), jnp.max(market.spot, initial=0.0)
    times = horizon * np.array([[1 / 6], [1 / 2], [5 / 6]])
    deviation = jnp.minimum(jnp.abs(volatility(lowest, times)).max() * jnp.sqrt(horizon), 1.0)
    spots = lowest * jnp.exp(deviation * np.array([[-1.0], [0.0], [1.0]]))

    def along_spot(log_spot: Array) -> Array:
        return volatility(jnp.exp(log_spot), times)

    def along_time(t: Array) -> Array:
        if factor is None:
            return volatility(spots, t)
        own = factor.drift(y, t[3]), factor.volatility(y, t[4])
        return jnp.concatenate([volatility(spots, t[:3]), jnp.stack(own)])

    reach, rows = _REACH * deviation, 3 if factor is None else 5
    return Discontinuities(
        _has_jump(along_spot, 3, jnp.log(lowest) - reach, jnp.log(highest) + reach),
        # No step reads a coefficient at either end.
        _has_jump(along_time, rows, 1e-5 * horizon, (1 - 1e-5) * horizon),
    )


def _has_jump(f: Callable[[Array], Array], rows: int, start: Array, end: Array) -> Array:
    """Whether one of several functions jumps. `f` applies each to its own row of points.

    Every cell is halved again and again, keeping the half with the larger change. Only a jump leaves
    any change in the end.
    """

    def halve(_: Array, cells: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, at_left, at_right = cells
        middle = (left + right) / 2
        at_middle = f(middle)
        keeps_left = jnp.abs(at_middle - at_left) >= jnp.abs(at_right - at_middle)
        halves = (left, middle, at_left, at_middle), (middle, right, at_middle, at_right)
        return tuple(jnp.where(keeps_left, a, b) for a, b in zip(*halves, strict=True))

    points = jnp.broadcast_to(jnp.linspace(start, end, _CELLS + 1), (rows, _CELLS + 1))
    values = f(points)
    cells = points[:, :-1], points[:, 1:], values[:, :-1], values[:, 1:]
    _, _, before, after = lax.fori_loop(0, _HALVINGS, halve, cells)
    # The floor keeps the rounding noise of a drift near zero from passing for a jump.
    typical = jnp.maximum(jnp.nanmean(jnp.abs(values), 1), 1e-6)
    return (jnp.nansum(jnp.abs(after - before), 1) > _LEAST_JUMP * typical).any()
