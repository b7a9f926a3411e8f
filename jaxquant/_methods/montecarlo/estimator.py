"""Monte Carlo prices, and the rules that differentiate them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.adjoint.graph import Mask
from ..._core.adjoint.linear import Vector
from ..._core.compiling import standard_promotion
from ..._core.derivatives import jacobian_at_zero, merged, perturbed, select
from ..._core.modes import FEW_INPUTS
from ..._market.market import Market
from ..._models.base import AbstractPathModel
from ..._models.step_probes import weights_paths
from ..._products.base import AbstractPathProduct
from ..results import Estimate
from .adjoint import Sweeps, linearise_simulation
from .bumps import all_bumps
from .differences import STENCIL, by_differences, difference, no_higher_derivative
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
    others, dated = problem.split_by_dates(perturbed(tangent))
    parts = [_together(problem, others, select(tangent, others))] if any(others) else []
    if any(dated):
        estimates, apply = _table(problem, dated, apart=True)
        parts.append((estimates, apply(select(tangent, dated))))
    changes = jax.tree.map(lambda *each: sum(each), *(change for _, change in parts))
    return parts[0][0], [Estimate(change, jnp.zeros_like(change)) for change in changes]


def _together(problem: Problem, chosen: Mask, vector: Vector) -> tuple[list[Estimate], Vector]:
    """The estimates and their changes, for a move under which the contracts can share their paths."""
    directions = Directions.of(problem, chosen).size
    if directions <= FEW_INPUTS:
        try:
            estimates, apply = _table(problem, chosen, apart=False)
            return estimates, apply(vector)
        except TypeError as error:
            if "custom_vjp" not in str(error):  # Such a model or product has only reverse mode.
                raise
            directions = math.inf
    is_single = [batch.size() for batch in problem.batches] == [1]
    return linearise_simulation(
        Sweeps(Problem.smoothing, lambda p, fixed: p.simulation(jnp.zeros(()), fixed), chosen),
        problem,
        vector,
        in_one_pass=is_single and not weights_paths(problem.model, problem.method.scheme),
        estimates=_estimates,
        table=lambda problem: _table(problem, chosen, apart=False)[1],
        directions=directions,
        twice=by_differences,
    )


def _table(
    problem: Problem, chosen: Mask, *, apart: bool
) -> tuple[list[Estimate], Callable[[Vector], Vector]]:
    """The estimates, and a function that applies their whole Jacobian in the chosen leaves."""
    directions = Directions.of(problem, chosen)
    estimates, slopes = _slopes(directions, apart, problem)

    def apply(vector: Vector) -> Vector:
        tangent = merged(problem, chosen, vector)
        return [directions.change(slope, tangent, j) for j, slope in enumerate(slopes)]

    return estimates, apply


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@standard_promotion()
def _slopes(directions: Directions, apart: bool, problem: Problem) -> tuple[list, list[Array]]:
    """Each batch's estimate, and its slopes with the shape (directions, contracts).

    If `apart`, contracts whose dates may differ take their slopes on grids of their own.
    """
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
    problem = no_higher_derivative(problem)
    second = Directions.of(problem, perturbed(tangent))
    bumps = all_bumps(problem, problem.smoothing())
    # No move first, and then each point of the stencil in each direction.
    moves = jnp.concatenate(
        [jnp.zeros((1, second.size)), *(x * jnp.eye(second.size) for x in STENCIL)]
    )
    found = lax.map(lambda move: _slopes(first, apart, second.shift(problem, move, bumps)), moves)

    def change(x: Array, j: int) -> Array:
        return second.change(
            difference(x[1:].reshape(len(STENCIL), -1, *x.shape[1:]))[0], tangent, j, bumps
        )

    estimates, slopes = found
    changes = [
        Estimate(change(each.value, j), jnp.zeros_like(each.value[0]))
        for j, each in enumerate(estimates)
    ]
    result = jax.tree.map(lambda x: x[0], found)
    return result, (changes, [change(slope, j) for j, slope in enumerate(slopes)])
