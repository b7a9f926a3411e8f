"""Second derivatives by central differences.

A kink has no second derivative along a path, so a second derivative is the difference of two true
first derivatives on the same random numbers. Its bias is of fourth order in the step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.adjoint.linear import Jacobian, Vector
from ..._core.compiling import standard_promotion
from ..._core.derivatives import (
    flat,
    jacobian_at_zero,
    perturbed,
    select,
    shifted,
)
from ..._market.market import Market, shift_market, spots_of
from .bumps import all_bumps
from .problem import Problem

STENCIL = -2.0, -1.0, 1.0, 2.0


def difference(values: Array) -> tuple[Array, Array]:
    """From values at `STENCIL`: the change for one step, and how much of that is of fourth order."""
    near, far = (values[2] - values[1]) / 2, (values[3] - values[0]) / 4
    return near + (near - far) / 3, (near - far) / 3


def no_higher_derivative(problem: Problem) -> Problem:
    return problem.refusing_derivatives(
        "Monte Carlo prices have first and second derivatives, but no higher ones."
    )


def by_differences(f: Callable[[Problem, Any], Any]) -> Callable[[Problem, Any], Any]:
    """`f(problem, other)`, which is a first derivative, with its own derivative in the problem."""
    wrapped = jax.custom_jvp(f)

    @standard_promotion()
    def rule(primals: tuple[Problem, Any], tangents: tuple[Problem, Any]) -> tuple[Any, Any]:
        chosen, point = perturbed(tangents[0]), (no_higher_derivative(primals[0]), primals[1])

        def along(point: tuple[Problem, Any], move: Array) -> Vector:
            problem, other = point
            bumps = flat(select(all_bumps(problem, problem.smoothing()), chosen))
            # The longest step that takes no input further than its own bump.
            length = jnp.where(move == 0, 0.0, jnp.abs(move) / bumps).max()
            step = move / jnp.where(length == 0, 1.0, length)
            found = lax.map(
                lambda x: f(shifted(problem, chosen, x * step), other), jnp.array(STENCIL)
            )
            return [difference(x)[0] * length for x in jax.tree.leaves(found)]

        def transpose(point: tuple[Problem, Any], cotangents: Vector) -> Vector:
            like = select(point[0], chosen)
            size = sum(x.size for x in like)

            def entry(i: Array) -> Array:
                changes = along(point, jnp.zeros(size).at[i].set(1.0))
                pairs = zip(changes, cotangents, strict=True)
                return sum((jnp.vdot(x, c) for x, c in pairs if c is not None), jnp.zeros(()))

            zeros = jax.tree.map(jnp.zeros_like, like)
            return shifted(zeros, [True] * len(like), lax.map(entry, jnp.arange(size)))

        value, jacobian = f(*point), Jacobian(lambda x, vector: along(x, flat(vector)), transpose)
        change = jacobian(point, select(tangents[0], chosen))
        return value, jax.tree.structure(value).unflatten(change)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def cross_gammas(
    values: Callable[[Market], list[Array]], market: Market, bump: Array
) -> list[tuple[Array, Array]]:
    """`difference` of the deltas in several assets, for a relative step of `bump` in each spot.

    `values` gives arrays whose last axis is of replicates. The assets' two axes go before that.
    """
    steps = bump * spots_of(market)

    def deltas(move: Array) -> list[Array]:
        return jacobian_at_zero(lambda x: values(shift_market(market, move + x)), steps.size)[1]

    def row(move: Array) -> list[tuple[Array, Array]]:
        found = jax.vmap(deltas)(jnp.array(STENCIL)[:, None] * move[None])
        return [difference(x / move.sum()) for x in found]

    def symmetric(x: Array) -> Array:
        return jnp.moveaxis((x + jnp.swapaxes(x, 0, 1)) / 2, (0, 1), (-3, -2))

    return jax.tree.map(symmetric, lax.map(row, jnp.diag(steps)))
