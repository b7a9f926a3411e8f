"""The exercise boundary, by the collocation of Andersen, Lake and Offengenden (2016).

At each Chebyshev node the put's delta on the boundary must be -1, which is their system A. Newton's
method finds that fixed point in a few steps, and its Jacobian also gives the derivatives. The pieces
are solved in turn, from maturity back.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.compiling import standard_promotion
from ...._core.modes import differentiable
from ...._core.precision import attainable
from ...._numerics.lapack import solve_dense
from ...._numerics.linear import eliminate
from ...._numerics.special.elementary import dot, fast_log, normal_cdf
from .put import (
    Pieces,
    Samples,
    Span,
    chebyshev,
    european,
    gauss,
    premium,
    sample,
    slope_parts,
    sum_over,
)

_MOST_STEPS = 12
# The check has a rule of its own, so that it also sees the error of the quadrature.
_MORE_POINTS = 3


class Resolution(NamedTuple):
    """The degree of the boundary in each piece, and the points of each integral along it."""

    degree: int
    points: int


class _Quadrature(NamedTuple):
    """For some times in a piece, a rule for the integral from each to the piece's end.

    Attributes:
        left: The share of the piece that is left at each time.
        waits, weights: From each time to the rule's points, and their weights, as shares too.
        to_times, to_points: The matrices that interpolate log B there, from its nodes.
    """

    left: np.ndarray
    waits: np.ndarray
    weights: np.ndarray
    to_times: np.ndarray
    to_points: np.ndarray


@functools.cache
def _quadrature(size: Resolution, between: bool) -> _Quadrature:
    """That for the times of the nodes, or for those midway `between` them."""
    nodes, to_coefficients = chebyshev(size.degree)
    z = (nodes[1:] + nodes[:-1]) / 2 if between else nodes[1:]
    angles, weights = gauss(size.points + _MORE_POINTS * between)

    def interpolation(z: np.ndarray) -> np.ndarray:
        return np.polynomial.chebyshev.chebvander(2 * z - 1, size.degree) @ to_coefficients

    left = z[:, None] ** 4
    waits, weights = left * np.sin(angles) ** 2, left * np.sin(2 * angles) * weights
    later = interpolation(z[:, None] * np.sqrt(np.cos(angles)))
    return _Quadrature(left, waits[..., None], weights[..., None], interpolation(z), later)


class _Problem(NamedTuple):
    """Piece i, given the `levels` of log B at the nodes of each later one."""

    pieces: Pieces
    count: Array
    levels: Array
    i: Array

    @property
    def piece(self) -> Pieces:
        return self.pieces.pick(self.i)

    def ceiling(self) -> Array:
        """Above this log spot, waiting earns more than the interest on the strike."""
        r, q = self.piece.rate, self.piece.dividend
        is_lower = (q > r) & (r > 0)
        return jnp.log(jnp.where(is_lower, r, 1.0) / jnp.where(is_lower, q, 1.0))

    @property
    def is_last(self) -> Array:
        return self.i + 1 >= self.count

    def limit(self) -> Array:
        """log B at the piece's end."""
        following = self.levels[jnp.minimum(self.i + 1, len(self.levels) - 1), -1]
        return jnp.where(~self.is_last & (following < self.ceiling()), following, self.ceiling())

    def with_limit(self, x: Array) -> Array:
        return jnp.concatenate([self.limit()[None], x])

    def own(self, waits: np.ndarray, weights: np.ndarray, level: Array) -> Samples:
        """The samples within this piece, from a rule in shares of its length."""
        piece = self.piece
        length = piece.end - piece.start
        span = Span(*(x * length * waits for x in (piece.rate, piece.dividend, piece.variance)))
        return Samples(length * weights, span, level)

    def to_maturity(self, left: np.ndarray) -> Span:
        """From the times at which these shares of the piece are `left`."""
        piece, last = self.piece, self.pieces.pick(-1)
        later = last.after(last.end - last.start).since(piece.after(piece.end - piece.start))
        pairs = zip(later, self.own(left, left, jnp.zeros(())).span, strict=True)
        return Span(*(jnp.where(self.is_last, 0.0, a) + b for a, b in pairs))

    def add_later(
        self, start: Any, f: Callable[..., Any], x: Array, left: np.ndarray, points: int
    ) -> Any:
        """`start` plus `f(piece, x, samples)` for each later piece, as seen with these shares `left`."""
        piece = self.piece
        length = piece.end - piece.start

        def term(k: Array) -> Any:
            other = self.pieces.pick(k)
            gap = jnp.where(k < self.count, other.start - piece.end, 0.0) + length * left
            origin = piece.after(length * (1 - left))
            return f(other, x, sample(other, self.levels[k], gap, origin, jnp.sqrt(gap), points))

        return start if len(self.levels) == 1 else sum_over(self.i + 1, self.count, term, start)


def _interpolate(matrix: np.ndarray, levels: Array) -> Array:
    return dot(jnp.asarray(matrix.reshape(-1, len(levels)), float), levels).reshape(
        *matrix.shape[:-1], -1
    )


def _equations(size: Resolution, problem: _Problem, x: Array) -> tuple[Array, Array]:
    """The miss at each node, for these values of log B, and its Jacobian."""
    left, waits, weights, _, matrix = _quadrature(size, between=False)
    span, piece = problem.to_maturity(left), problem.piece

    def beyond(x: Array) -> tuple[Array, Array]:
        start = jnp.exp(x - span.dividend) * normal_cdf(span.scores(x)[0]), jnp.zeros_like(x)
        return problem.add_later(start, slope_parts, x, left, size.points)

    def miss(x: Array, level: Array, rest: tuple[Array, Array]) -> Array:
        parts = slope_parts(piece, x, problem.own(waits, weights, level))
        added, taken = (jnp.maximum(a + b, 1e-36) for a, b in zip(parts, rest, strict=True))
        return fast_log(added / taken)

    rest, rest_slopes = jax.jvp(beyond, (x,), (jnp.ones_like(x),))
    found, pull_back = jax.vjp(miss, x, _interpolate(matrix, problem.with_limit(x)), rest)
    by_x, by_level, by_rest = pull_back(jnp.ones_like(x))
    diagonal = by_x + by_rest[0] * rest_slopes[0] + by_rest[1] * rest_slopes[1]
    jacobian = dot(jnp.asarray(matrix[..., 1:].mT, float), by_level)
    return found, jacobian + np.eye(len(x))[..., None] * diagonal


def _guess(problem: _Problem, left: np.ndarray) -> tuple[Array, Array]:
    """log B, on its way from the limit to that of a perpetual put, and the scale of that move."""
    piece, limit = problem.piece, problem.limit()
    r, q, v = piece.rate, piece.dividend, piece.variance
    drift = r - q - v / 2
    root = drift + jnp.sqrt(drift**2 + 2 * r * v)
    room = jnp.clip(limit + jnp.log1p(v / jnp.maximum(root, 1e-30)), 1e-12, 60.0)
    time = (piece.end - piece.start) * left
    deviation = jnp.sqrt(v * time)
    flow = jnp.abs(r - q) + (jnp.abs(r) + jnp.abs(q)) * deviation
    steep = jnp.sqrt(2 + jnp.log1p(v / (25 * flow**2 * time)))
    away = -problem.ceiling() / deviation
    move = deviation * (0.64 + (steep - 0.64) / (1 + away**2 / 4)) + v * time / 2
    move = jnp.where(problem.is_last, move, move / 8)
    return limit + room * jnp.expm1(-move / room), deviation


def _solve(size: Resolution, problem: _Problem, wanted: Array, near: Array | None) -> Array:
    """log B at the nodes of one piece, by Newton's method, for the contracts that are `wanted`."""
    start, scale = _guess(problem, _quadrature(size, between=False).left)
    if near is not None:
        # Close to maturity, a coarser series says little between its nodes.
        close = near[problem.i, 1:]
        is_credible = (jnp.abs(close - start) < 2 * scale) & (close < problem.limit() - scale / 4)
        start = jnp.where(is_credible, close, start)
    ceiling, enough = problem.ceiling(), attainable(1e-6) ** 0.5

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, steps, is_open = state
        miss, jacobian = _equations(size, problem, x)
        step = jnp.clip(eliminate(jacobian, miss), -scale / 2, scale / 2)
        moved = jnp.where(is_open, jnp.minimum(x - step, (x + ceiling) / 2), x)
        return moved, steps + 1, is_open & (jnp.abs(step).max(0) > enough * scale[-1])

    first = start, jnp.zeros((), int), wanted
    x, *_ = lax.while_loop(lambda state: state[2].any() & (state[1] < _MOST_STEPS), improve, first)
    return x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(size: Resolution, problem: _Problem, wanted: Array, x: Array) -> Array:
    """`x`, which solves the equations, with the derivatives that follow from that."""
    return x


@_as_root.defjvp
@standard_promotion()
def _as_root_jvp(size: Resolution, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, wanted = _as_root(size, *primals), primals[1]
    problem, solved = primals[0], functools.partial(_equations, size)
    if len(problem.levels) == 1:
        _, change, jacobian = jax.jvp(
            lambda p: solved(p, x), (problem,), tangents[:1], has_aux=True
        )
    else:  # JAX cannot reverse the loop over the later pieces.
        miss = differentiable(lambda pair: solved(*pair)[0])
        change = jax.jvp(lambda p: miss((p, x)), (problem,), tangents[:1])[1]
        jacobian = differentiable(lambda pair: solved(*pair)[1])((problem, x))
    # A contract that is not wanted may have no solution, and must not spoil a gradient.
    jacobian = jnp.where(wanted, jacobian, np.eye(len(x))[..., None])
    change = jnp.where(wanted, change, 0.0)[:, None]
    return x, -jax.vmap(solve_dense, -1, -1)(jacobian, change)[:, 0]


def _chances(piece: Pieces, levels: Array) -> Array:
    """Bounds on the chance that a path first meets the boundary between each two nodes."""
    then = piece.after(
        (piece.end - piece.start) * (1 - chebyshev(len(levels) - 1)[0][:, None] ** 4)
    )
    variance = jnp.maximum(then.variance, 1e-30)
    move = jnp.abs(jnp.diff(levels - then.rate + then.dividend + variance / 2, axis=0))
    # The time at which a Brownian motion first reaches any one level has a density below 1/(4 t).
    return jnp.minimum(
        -jnp.diff(fast_log(variance), axis=0) / 4 + 0.8 * move / jnp.sqrt(variance[1:]), 1.0
    )


def _residuals(size: Resolution, problem: _Problem, levels: Array) -> Array:
    """How far the put's value on the boundary is from its payoff, between each two nodes."""
    left, waits, weights, to_times, matrix = _quadrature(size, between=True)
    x, level = _interpolate(to_times, levels), _interpolate(matrix, levels)
    value = european(x, problem.to_maturity(left))
    value += premium(problem.piece, x, problem.own(waits, weights, level))
    value = problem.add_later(value, premium, x, left, size.points + _MORE_POINTS)
    return jnp.abs(value + jnp.expm1(x))


def find_boundary(
    size: Resolution, pieces: Pieces, count: Array, wanted: Array, near: Array | None = None
) -> tuple[Array, Array]:
    """log B at the nodes of each piece, and a bound on the error that it leaves in any price.

    The search starts from the levels `near`, if there are any.

    Above the boundary the integral solves the pricing equation exactly. So its error is its mean
    distance from the payoff, at the place where a path first meets the boundary.
    """

    def solve(problem: _Problem, is_live: Array) -> tuple[Array, Array]:
        levels = problem.with_limit(_solve(size, problem, is_live, near))
        error = (_residuals(size, problem, levels) * _chances(problem.piece, levels)).sum(0)
        return levels, jnp.where(is_live, error, 0.0)

    return _backwards(solve, size, pieces, count, wanted)


def with_derivatives(
    size: Resolution, pieces: Pieces, count: Array, wanted: Array, levels: Array
) -> Array:
    """The `levels` that `find_boundary` gave, which is not itself differentiated."""

    def follow(problem: _Problem, is_live: Array) -> tuple[Array, Array]:
        x = _as_root(size, problem, is_live, levels[problem.i, 1:])
        return problem.with_limit(x), jnp.zeros(count.size)

    return _backwards(follow, size, pieces, count, wanted)[0]


def _backwards(
    f: Callable[[_Problem, Array], tuple[Array, Array]],
    size: Resolution,
    pieces: Pieces,
    count: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """The levels that `f` gives for each piece from the last, and the sum of its errors."""
    most = 1 if len(pieces.end) == 1 else jnp.where(wanted, count, 0).max()

    def back(done: Array | int, found: tuple[Array, Array]) -> tuple[Array, Array]:
        problem = _Problem(pieces, count, found[0], jnp.asarray(most - 1 - done))
        levels, error = f(problem, wanted & (problem.i < count))
        return found[0].at[problem.i].set(levels), found[1] + error

    blank = jnp.zeros((len(pieces.end), size.degree + 1, count.size)), jnp.zeros(count.size)
    return back(0, blank) if len(pieces.end) == 1 else lax.fori_loop(0, most, back, blank)


def refined(levels: Array, size: Resolution) -> Array:
    """The same boundary, at the nodes of a higher degree."""
    nodes, (_, to_coefficients) = chebyshev(size.degree)[0], chebyshev(levels.shape[-2] - 1)
    matrix = np.polynomial.chebyshev.chebvander(2 * nodes - 1, len(to_coefficients) - 1)
    return dot(jnp.asarray(matrix @ to_coefficients, float), levels)
