"""The derivatives of any inversion rule that is linear in the transform.

A derivative of the result is the same rule applied to a derivative of the transform. So a rule
inverts a stack of them at once, on a grid that is never differentiated, and gives each its own
error. For many inputs the stack holds one direction only. An adjoint takes a random one, and runs
backwards over the grid on which that has converged.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.adjoint.graph import Mask
from ..._core.adjoint.linear import Jacobian, Vector, transposed
from ..._core.adjoint.sweep import Adjoint
from ..._core.batching import one_at_a_time
from ..._core.compiling import standard_promotion
from ..._core.derivatives import flat, merged, nan_unless, perturbed, select
from ..._core.modes import along, in_reverse
from ..._core.precision import attainable
from ..._numerics.grouping import map_groups
from .laws import Law
from .stack import CAPACITY, Moves, Round, Transform

# Rows of a stack share most of their work, so it pays to have more of them than other methods would.
STACKED_INPUTS = 32
# An adjoint costs about as much as this many rows.
_ADJOINT_COST = 12


def derivative_limit() -> float:
    """The error past which a derivative is NaN. It is relative, where the derivative is above 1."""
    return 100 * attainable(1e-7)


class Rule(Protocol):
    """A way to invert a stack. It must be hashable."""

    def _invert_expiries(self, transform: Transform, k: Array) -> Array:
        """The rows and then their errors along axis 1, for a row of `k` at each of the times."""
        ...

    def _trusted(self, value: Array, error: Array) -> Array:
        """The rows, with NaN for any that is too doubtful to serve as a derivative."""
        ...


class _Point(NamedTuple):
    """The inputs of an inversion. `directions` is as in `Transform`."""

    law: Law
    times: tuple[Array, ...]
    k: Array
    directions: tuple[Array | None, ...]


def invert(
    rule: Rule, law: Law, times: tuple[Array, ...], k: Array, order: int
) -> tuple[Array, Array]:
    """The rule's result and its first `order` derivatives in k along a first axis, and their errors."""
    fixed = (False,) * len(jax.tree.leaves((law, times)))
    point = _Point(law, times, k, (None,) * order)
    value, error = _inverted(rule, (Round(fixed, 0, True),) * order, point)
    # Each round in k doubles the stack, and its last row is then the next derivative.
    rows = 2 ** np.arange(order + 1) - 1
    return (value[rows], error[rows]) if order > 1 else (value, error)


def _apply_rule(
    rule: Rule, rounds: tuple[Round, ...], point: _Point, moving: list[Array] | None = None
) -> tuple[Array, Array]:
    def tile(times: tuple[Array, ...], k: Array) -> Array:
        return rule._invert_expiries(
            Transform(point.law, times, rounds, point.directions, moving), k
        )

    value, error = jnp.split(map_groups(tile, point.times, point.k), 2)
    return value, error


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@standard_promotion()
def _inverted(rule: Rule, rounds: tuple[Round, ...], point: _Point) -> tuple[Array, Array]:
    # Points that share their law share the transform too, and are better off batched.
    return one_at_a_time(
        lambda law, rest: _apply_rule(rule, rounds, _Point(law, *rest)), point.law, point[1:]
    )


class _Stack(NamedTuple):
    """A rule, and the rounds of differentiation so far."""

    rule: Rule
    rounds: tuple[Round, ...]

    def rows(self, point: _Point, new: Round, direction: Array | None = None) -> tuple[Array, ...]:
        """The value and its error, and the slopes that a new round adds, along a first axis."""
        point = point._replace(directions=(*point.directions, direction))
        found = _inverted(self.rule, (*self.rounds, new), point)
        value, error = (x.reshape(1 + new.size + new.in_strike, -1, point.k.size) for x in found)
        return value[0], error[0], self.rule._trusted(value, error)[1:]

    def table(self, leaves: Mask, point: _Point) -> Callable[[Vector], Vector]:
        """The product with the whole Jacobian, which has a row of the stack for each input."""
        size = sum(x.size for x in select(point[:2], leaves))
        slopes = self.rows(point, Round(leaves, size, False))[2]
        return lambda vector: [jnp.tensordot(flat(vector), slopes, 1)]

    def forward(self, leaves: Mask, point: _Point, vector: Vector) -> Vector:
        """The change along one vector, which is scaled so that the tolerance suits it."""
        length = jnp.abs(direction := flat(vector)).max()
        direction = direction / jnp.where(length == 0, 1.0, length)
        return [length * self.rows(point, Round(leaves, 1, False, Moves.ALONG), direction)[2][0]]

    def backward(self, leaves: Mask, point: _Point, cotangents: Vector) -> Vector:
        """The gradient, on the grid at which the change along a random `probe` has converged."""
        moving, (cotangent,) = select(point[:2], leaves), cotangents
        probe = np.random.default_rng(0).uniform(-1, 1, sum(x.size for x in moving))
        probed = point._replace(directions=(*point.directions, jnp.asarray(probe, float)))
        rounds = (*self.rounds, Round(leaves, 1, False, Moves.ALONG))

        def rows(given: tuple[Vector, _Point]) -> tuple[Array, Array]:
            found = _apply_rule(self.rule, rounds, given[1], given[0])
            value, error = (x.reshape(2, -1, point.k.size) for x in found)
            return value[0], self.rule._trusted(value, error)[1]

        def adjoint() -> Vector:
            given = moving, probed
            chosen = [i < len(moving) for i in range(len(jax.tree.leaves(given)))]
            sweep = Adjoint(rows, given, chosen, CAPACITY, (True, False))
            (_, slope), gradient, _ = sweep(given, (cotangent, None))
            is_trusted = ~(jnp.isnan(slope) & (cotangent != 0)).any()
            return [nan_unless(is_trusted, x) for x in gradient]

        return in_reverse(
            adjoint, lambda: transposed(self.table(leaves, point), moving, cotangents)
        )

    def jacobian(self, leaves: Mask, size: int) -> Jacobian:
        """That of the value in these leaves of the law."""
        backward = jax.custom_jvp(functools.partial(self.backward, leaves))

        @standard_promotion()
        def rule(primals: tuple[_Point, Vector], tangents: tuple[_Point, Any]) -> tuple[Any, Any]:
            second = perturbed(tangents[0])
            first = leaves + (False,) * (len(second) - len(leaves))
            hessian = Jacobian(
                functools.partial(self.curvature, first, second),
                functools.partial(self.curvature, second, first),
            )
            return backward(*primals), hessian(primals, select(tangents[0], second))

        backward.defjvp(rule, symbolic_zeros=True)
        forward = functools.partial(self.forward, leaves)
        table = functools.partial(self.table, leaves)
        return Jacobian(forward, backward, table, (size, size / _ADJOINT_COST))

    def curvature(
        self, first: Mask, second: Mask, given: tuple[_Point, Vector], vector: Vector
    ) -> Vector:
        """The gradient in the `first` leaves of the weighted change along `vector` in the `second`."""
        point, (weights,) = given
        pairs = zip(vector, select(point, second), strict=True)
        vector = [jnp.zeros_like(x) if move is None else move for move, x in pairs]

        def change(values: Vector) -> Array:
            inverted = functools.partial(_inverted, self.rule, self.rounds)
            return jnp.vdot(
                weights, along(inverted, second, merged(point, first, values), vector)[0]
            )

        return jax.grad(change)(select(point, first))


@standard_promotion()
def _inverted_jvp(
    rule: Rule, rounds: tuple[Round, ...], primals: tuple[_Point], tangents: tuple[_Point]
) -> tuple[tuple, tuple]:
    """Every element shares the law's parameters, but has its own times and strike.

    So each parameter takes a row of the stack, and one row serves a whole vector of times or strikes.
    """
    (point,), (tangent,), stack = primals, tangents, _Stack(rule, rounds)
    in_law, in_times, (in_strike,) = map(perturbed, tangent[:3])
    shared, change = select(tangent.law, in_law), 0.0
    if (size := sum(x.size for x in shared)) > STACKED_INPUTS:
        (change,) = stack.jacobian(in_law + (False,) * len(in_times), size)(point, shared)
        in_law, shared, size = (False,) * len(in_law), [], 0
    own = select(tangent.times, in_times) + [tangent.k] * in_strike
    new = Round(in_law + in_times, size + sum(in_times), in_strike)
    value, error, slopes = stack.rows(point, new)
    change = change + jnp.tensordot(flat(shared), slopes[:size], 1)
    for row, move in enumerate(own, size):
        change = change + slopes[row] * jnp.broadcast_to(move, point.k.shape)[None]
    return (value, error), (change, jnp.zeros_like(error))


_inverted.defjvp(_inverted_jvp, symbolic_zeros=True)
