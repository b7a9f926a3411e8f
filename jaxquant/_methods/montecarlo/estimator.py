"""Monte Carlo prices, and the rules that differentiate them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.compiling import standard_promotion
from ..._core.derivatives import jacobian_at_zero, perturbed, refuse_derivative
from ..._market.market import Market
from ..._models.base import AbstractPathModel
from ..._products.base import AbstractPathProduct
from ..results import Estimate
from .bumps import STENCIL, all_bumps, difference
from .directions import Directions
from .problem import Problem
from .settings import Settings


def simulated_estimates(
    model: AbstractPathModel,
    products: list[AbstractPathProduct],
    market: Market,
    method: Settings,
) -> list[Estimate]:
    problem, shapes = Problem.of(model, products, market, method)
    return [
        Estimate(*(x.reshape(shape) for x in estimate))
        for estimate, shape in zip(_estimates(problem), shapes, strict=True)
    ]


@jax.custom_jvp
def _estimates(problem: Problem) -> list[Estimate]:
    return [each.estimate() for each in problem.replicates(jnp.zeros(()), None)]


@functools.partial(_estimates.defjvp, symbolic_zeros=True)
@standard_promotion()
def _estimates_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[list, list]:
    (problem,), (tangent,) = primals, tangents
    # Contracts that share a date on the grid could not move it separately.
    moves_dates = any(any(perturbed(batch.product)) for batch in tangent.batches)
    # That goes for listed controls too, whereas automatic ones move with their contract.
    several = len(problem.batches) > 1 or isinstance(problem.method.controls, tuple)
    apart = moves_dates and (several or len(problem.batches[0].schedule()[1]) > 1)
    directions = Directions.of(problem, tangent)
    estimates, slopes = _slopes(directions, apart, problem)
    changes = [directions.contract(slope, tangent, j) for j, slope in enumerate(slopes)]
    return estimates, [Estimate(change, jnp.zeros_like(change)) for change in changes]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@standard_promotion()
def _slopes(directions: Directions, apart: bool, problem: Problem) -> tuple[list, list[Array]]:
    """Each batch's estimate, and its slopes with the shape (directions, contracts)."""
    smoothing = problem.smoothing()

    def prices(part: Any, shift: Array) -> list[Estimate]:
        moved = part(directions.shift(problem, shift))
        moved = moved.without_listed_controls() if apart else moved
        return [each.estimate() for each in moved.replicates(jnp.zeros(()), smoothing)]

    def jacobian(part: Any) -> tuple[list, list[Array]]:
        estimates, slopes = jacobian_at_zero(functools.partial(prices, part), directions.size)
        return estimates, [slope.value for slope in slopes]

    def alone(j: int) -> Array:
        batch = problem.batches[j]
        if len(batch.schedule()[1]) == 1:
            return jacobian(lambda p: p._replace(batches=[p.batches[j]]))[1][0]

        def one(i: Array) -> Array:
            return jacobian(lambda p: p._replace(batches=[p.batches[j].pick(i)]))[1][0][:, 0]

        return lax.map(one, jnp.arange(batch.size())).T

    if apart:
        return _estimates(problem), [alone(j) for j in range(len(problem.batches))]
    return jacobian(lambda p: p)


@functools.partial(_slopes.defjvp, symbolic_zeros=True)
@standard_promotion()
def _slopes_jvp(first: Directions, apart: bool, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (problem,), (tangent,) = primals, tangents
    message = "Monte Carlo prices have first and second derivatives, but no higher ones."
    model, batches, market = refuse_derivative(tuple(problem[:3]), message)
    problem = Problem(model, batches, market, problem.method)
    second, bumps = Directions.of(problem, tangent), all_bumps(problem, problem.smoothing())
    moves = jnp.concatenate(
        [jnp.zeros((1, second.size)), *(x * jnp.eye(second.size) for x in STENCIL)]
    )
    found = lax.map(lambda move: _slopes(first, apart, second.shift(problem, move, bumps)), moves)

    def change(x: Array, j: int) -> Array:
        return second.contract(
            difference(x[1:].reshape(len(STENCIL), -1, *x.shape[1:]))[0], tangent, j, bumps
        )

    estimates, slopes = found
    changes = [
        Estimate(change(each.value, j), jnp.zeros_like(each.value[0]))
        for j, each in enumerate(estimates)
    ]
    result = jax.tree.map(lambda x: x[0], found)
    return result, (changes, [change(slope, j) for j, slope in enumerate(slopes)])
