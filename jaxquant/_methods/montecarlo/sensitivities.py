"""Simulated Greeks, with their standard errors."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import nan_unless
from ..._core.descriptions import known
from ..._market.market import Market, Markets, spots_of
from ..._models.base import AbstractModel, AbstractPathModel
from ..._products.base import AbstractPathProduct
from ..._products.batch import Batch
from ..._products.noise import Smoothing
from ..results import Derivatives, Sensitivities, Shifts
from .bumps import is_tied, level_bumps
from .differences import STENCIL, cross_gammas, difference
from .problem import Problem
from .replicates import Replicates, summarise
from .settings import Settings
from .simulation import Simulation
from .slopes import slope_replicates


def from_replicates(
    price: Replicates, slopes: Array, gamma: Array | None, scale: Array
) -> Sensitivities:
    """`slopes` holds replicates for each direction along its first axis, and `gamma` its own.

    Where a price may have missed a rare event, so may its derivatives. Over a move of `scale`, one
    for each direction and then one for the spot, they might change it by as much again.
    """
    unseen = price.unseen_error()
    value, error = (jnp.moveaxis(x, 0, -1) for x in summarise(slopes))
    error = jnp.maximum(error, unseen[..., None] / scale[..., :-1])
    if gamma is None:
        return Sensitivities(price.estimate(), Derivatives(value, None), Derivatives(error, None))
    second = summarise(gamma)
    least = unseen / scale[..., -1] ** 2
    # Several assets give gamma two more axes.
    second_error = jnp.maximum(
        second.error, least[(..., *[None] * (second.error.ndim - least.ndim))]
    )
    return Sensitivities(
        price.estimate(), Derivatives(value, second.value), Derivatives(error, second_error)
    )


def typical_moves(
    model: AbstractModel, market: Market, shifts: Shifts, spot: Array, deviation: Array
) -> Array:
    """The `scale` of `from_replicates`, from the deviation of the final log-price."""
    moves_spot = jax.grad(lambda shift: spots_of(shifts.apply(model, market, shift)[1]).sum())(
        jnp.zeros(shifts.size)
    )
    spot = spots_of(market).mean() if isinstance(market, Markets) else spot
    units = jnp.where(jnp.append(moves_spot != 0, True), spot[..., None], 1.0)
    return units * jnp.maximum(deviation, 1e-8)[..., None]


def simulated_sensitivities(
    model: AbstractPathModel,
    products: list[AbstractPathProduct],
    market: Market,
    method: Settings,
    shifts: Shifts,
) -> list[Sensitivities]:
    problem, shapes = Problem.of(model, products, market, method)
    smoothing = problem.smoothing()
    bumps = level_bumps(problem, smoothing)

    def moved(point: tuple, smoothing: Smoothing) -> Simulation:
        shift, (model, products, market, method) = point
        model, market, elapsed = shifts.apply(model, market, shift)
        return Problem.of(model, products, market, method)[0].simulation(elapsed, smoothing)

    def deltas(side: Array) -> list[Array]:
        def at(shift: Array) -> list[Array]:
            batches = [
                batch._replace(spot=batch.spot * (1 + side * bump) + shift)
                for batch, bump in zip(problem.batches, bumps, strict=True)
            ]
            found = problem._replace(batches=batches).replicates(jnp.zeros(()), smoothing)
            return [each.values for each in found]

        return jax.jacfwd(at)(jnp.zeros(()))

    given, contracts = (model, products, market, method), sum(map(math.prod, shapes))
    prices, slopes = slope_replicates(moved, given, smoothing, shifts.size, contracts)

    def in_market(market: Market) -> list[Array]:
        return [
            x.values for x in problem._replace(market=market).replicates(jnp.zeros(()), smoothing)
        ]

    def gammas() -> list[tuple[Array, Array]]:
        if isinstance(market, Markets):
            return cross_gammas(in_market, problem.market, bumps[0])
        found = zip(jax.vmap(deltas)(jnp.array(STENCIL)), bumps, problem.batches, strict=True)
        return [
            difference(x / jnp.reshape(bump * batch.spot, (1, -1, 1))) for x, bump, batch in found
        ]

    bumped = gammas() if shifts.gamma else None

    def of_batch(j: int, batch: Batch) -> Sensitivities:
        deviation = smoothing.volatility * jnp.sqrt(batch.product.maturity)
        scale = typical_moves(model, market, shifts, batch.spot, deviation)
        if bumped is None:
            return from_replicates(prices[j], slopes[j], None, scale)
        gamma, correction = bumped[j]
        if isinstance(market, Markets):
            gamma = nan_unless(~is_tied(batch, market)[:, None, None, None], gamma)
        found = from_replicates(prices[j], slopes[j], gamma, scale)
        # The bias that is left is an order below the correction, but can show under Sobol points.
        errors = known(found.errors)
        error = jnp.hypot(known(errors.gamma), correction.mean(-1) / 10)
        return found._replace(errors=errors._replace(gamma=error))

    return [
        jax.tree.map(lambda x, shape=shape: x.reshape(shape + x.shape[1:]), of_batch(j, batch))
        for j, (batch, shape) in enumerate(zip(problem.batches, shapes, strict=True))
    ]
