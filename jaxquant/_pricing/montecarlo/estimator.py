"""Monte Carlo prices, and the rule that differentiates them."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._market.market import Market
from ..._models.base import AbstractPathModel
from ..._numerics.derivatives import jacobian_at_zero, perturbed, refuse_derivative
from ..._products.base import AbstractPathProduct
from ..method import Estimate
from .method import MonteCarlo
from .problem import Directions, Problem
from .replicates import summarise


def simulated_estimates(
    model: AbstractPathModel,
    products: list[AbstractPathProduct],
    market: Market,
    method: MonteCarlo,
) -> list[Estimate]:
    problem, shapes = Problem.pose(model, products, market, method)
    return [
        Estimate(*(x.reshape(shape) for x in estimate))
        for estimate, shape in zip(_estimates(problem), shapes, strict=True)
    ]


@jax.custom_jvp
def _estimates(problem: Problem) -> list[Estimate]:
    return [summarise(lanes) for lanes in problem.replicates(jnp.zeros(()), False)]


@functools.partial(_estimates.defjvp, symbolic_zeros=True)
def _estimates_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[list, list]:
    (problem,), (tangent,) = primals, tangents
    # Contracts that share a date on the grid could not move it separately.
    moves_dates = any(any(perturbed(batch.product)) for batch in tangent.batches)
    if moves_dates and (len(problem.batches) > 1 or len(problem.batches[0].schedule()[1]) > 1):
        estimates = _estimates(lax.stop_gradient(problem))
        slopes = [_apart(problem, tangent, j) for j in range(len(problem.batches))]
    else:
        estimates, slopes = _together(problem, tangent)
    return estimates, [Estimate(slope, jnp.zeros_like(slope)) for slope in slopes]


def _apart(problem: Problem, tangent: Problem, j: int) -> Array:
    """The tangent of batch j alone, with each of its schedules on a grid of its own."""
    batch = problem.batches[j]
    problem, tangent = (x._replace(batches=[x.batches[j]]) for x in (problem, tangent))
    if len(batch.schedule()[1]) == 1:
        return _together(problem, tangent)[1][0]
    directions = Directions.of(problem, tangent)

    def one(i: Array) -> Array:
        def price(shift: Array) -> Array:
            moved = directions.shift(problem, shift)
            single = moved._replace(batches=[moved.batches[0].pick(i)])
            return single.replicates(jnp.zeros(()), True)[0].mean()

        return jacobian_at_zero(price, directions.size)[1]

    problem = _first_order_only(problem)
    return directions.contract(lax.map(one, jnp.arange(batch.size())).T, tangent, 0)


def _together(problem: Problem, tangent: Problem) -> tuple[list[Estimate], list[Array]]:
    directions = Directions.of(problem, tangent)

    def prices(shift: Array) -> list[Estimate]:
        moved = directions.shift(_first_order_only(problem), shift)
        return [summarise(lanes) for lanes in moved.replicates(jnp.zeros(()), True)]

    estimates, slopes = jacobian_at_zero(prices, directions.size)
    return estimates, [directions.contract(s.value, tangent, j) for j, s in enumerate(slopes)]


def _first_order_only(problem: Problem) -> Problem:
    message = (
        "Second derivatives along Monte Carlo paths miss the kink of a payoff. "
        "Use `greeks` for gamma."
    )
    model, batches, market = refuse_derivative(tuple(problem[:3]), message)
    return Problem(model, batches, market, problem.method)
