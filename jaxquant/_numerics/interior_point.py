"""A minimum under inequalities, differentiable in the data of the problem.

The unknowns are rows, and each term of the cost and each inequality involves only a row and the one
before it. The result minimises

    cost(y) - mu sum log slack(y)

for a tiny fixed mu. So it is strictly feasible, and is a smooth function of the data even where a
bound starts to bind. The implicit function theorem gives its derivative, in which a binding bound
appears as a stiff spring. The search is the primal-dual Newton method (Nocedal and Wright,
Numerical Optimization, chapter 19).
"""

import contextlib
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import eval_context
from jax.scipy.linalg import cho_solve

from .._core.compiling import SHORT_LOOPS, entry_point, standard_promotion
from .._core.conversion import is_traced
from .._core.derivatives import nan_unless

_FIRST_BARRIER, _LAST_BARRIER = 1e-4, 1e-9
_MOST_STEPS, _MOST_HALVINGS, _MOST_DAMPING = 3000, 40, 1e20


class ChainProblem(Protocol):
    """A pytree, in whose float leaves the minimum can be differentiated."""

    def cost(self, y: Array, /) -> Array:
        """What is minimised. The tolerances take its terms to be of order 1 or less."""
        ...

    def slack(self, y: Array, /) -> Array:
        """What must stay above zero."""
        ...

    def scale(self, y: Array, /) -> Array:
        """The natural size of each unknown, or 0 to leave it at its start."""
        ...

    def start(self) -> Array:
        """A point at which every slack is above zero."""
        ...


class _Search(NamedTuple):
    y: Array
    multipliers: Array
    barrier: Array
    # Added to the diagonal of a Hessian that is not positive definite.
    damping: Array
    steps: Array
    is_done: Array


def _last_barrier(y: Array) -> float:
    return max(_LAST_BARRIER, 10 * float(jnp.finfo(y.dtype).eps))


def _merit(y: Array, problem: ChainProblem, barrier: Array | float) -> Array:
    """The cost with its barrier, which is not finite outside the bounds."""
    return problem.cost(y) - barrier * jnp.log(problem.slack(y)).sum()


def _hessian(problem: ChainProblem, y: Array, multipliers: Array, scale: Array) -> Array:
    """The matrix of Newton's step, in units of `scale`. With multipliers mu/slack it is the merit's."""
    (rows, width), slack = y.shape, problem.slack(y)

    def model(z: Array) -> Array:
        change = problem.slack(z) - slack
        return problem.cost(z) + (multipliers * change * (change / (2 * slack) - 1)).sum()

    # Rows three apart share no neighbour, so one product gives the columns of them all.
    row, colour = np.arange(y.size) // width, np.arange(y.size) % (3 * width)
    seeds = (colour == np.arange(3 * width)[:, None]).reshape(-1, rows, width).astype(y.dtype)
    products = jax.vmap(lambda v: scale * jax.jvp(jax.grad(model), (y,), (scale * v,))[1])(seeds)
    is_near = np.abs(row - row[:, None]) <= 1
    matrix = jnp.where(is_near, products.reshape(3 * width, -1)[colour], 0.0)
    return matrix + jnp.diag(jnp.where(scale.ravel() == 0, 1.0, 0.0))


def _solve(matrix: Array, scale: Array, vector: Array) -> Array:
    """The solution for a matrix in units of `scale`, or NaN unless it is positive definite."""
    factor = jnp.linalg.cholesky(matrix)
    return scale * cho_solve((factor, True), (scale * vector).ravel()).reshape(scale.shape)


def _improve(problem: ChainProblem, now: _Search) -> _Search:
    """One damped Newton step with a line search. The barrier falls once the step gains less than it."""
    y, multipliers, barrier, damping, steps, _ = now
    eps, scale = float(jnp.finfo(y.dtype).eps), problem.scale(y)
    merit, gradient = jax.value_and_grad(_merit)(y, problem, barrier)
    matrix = _hessian(problem, y, multipliers, scale) + damping * jnp.eye(y.size)
    step = -_solve(matrix, scale, gradient)
    is_convex = jnp.isfinite(step).all()
    step = jnp.where(is_convex, step, 0.0)
    gain = -(gradient * step).sum()
    slack, change = jax.jvp(problem.slack, (y,), (step,))

    def longest(level: Array, move: Array) -> Array:
        """The share of `move`, at most 1, that leaves every level at least 1% of what it is."""
        return 0.99 / jnp.maximum((-move / level).max(), 0.99)

    def is_too_long(trial: tuple[Array, Array]) -> Array:
        length, halvings = trial
        rounding = 10 * eps * (jnp.abs(merit) + 0.01)
        enough = merit - 0.01 * length * gain + rounding
        is_better = _merit(y + length * step, problem, barrier) <= enough
        return ~is_better & (halvings < _MOST_HALVINGS)

    first = longest(slack, change), jnp.zeros((), int)
    length, halvings = lax.while_loop(is_too_long, lambda x: (x[0] / 2, x[1] + 1), first)
    length = jnp.where(halvings < _MOST_HALVINGS, length, 0.0)
    move = (barrier - multipliers * change) / slack - multipliers
    multipliers = jnp.where(is_convex, multipliers + longest(multipliers, move) * move, multipliers)

    last, is_newton = _last_barrier(y), is_convex & (damping == 0)
    is_done = is_newton & (barrier <= last) & (gain < max(1e-10 * last, 1e3 * eps**2 / last**0.5))
    is_centred = is_convex & (gain < barrier)
    barrier = jnp.where(is_centred, jnp.maximum(barrier / 5, last), barrier)
    eased = jnp.where(damping < 1e-7, 0.0, damping / 4)
    damping = jnp.where(is_convex & (halvings < 4), eased, jnp.maximum(10 * damping, 1e-6))
    return _Search(y + length * step, multipliers, barrier, damping, steps + 1, is_done)


@entry_point(options=SHORT_LOOPS)
def _search(problem: ChainProblem) -> Array:
    def is_open(now: _Search) -> Array:
        return ~now.is_done & (now.steps < _MOST_STEPS) & (now.damping < _MOST_DAMPING)

    y = problem.start()
    barrier, zero = jnp.asarray(_FIRST_BARRIER, y.dtype), jnp.zeros((), y.dtype)
    first = _Search(y, barrier / problem.slack(y), barrier, zero, jnp.zeros((), int), zero > 0)
    found = lax.while_loop(is_open, lambda now: _improve(problem, now), first)
    return nan_unless(found.is_done, found.y)


@jax.custom_jvp
def _following(problem: ChainProblem, y: Array) -> Array:
    """The minimum `y`, which moves with the problem."""
    return y


@_following.defjvp
@standard_promotion()
def _following_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    problem, y = primals[0], _following(*primals)
    barrier, scale = _last_barrier(y), problem.scale(lax.stop_gradient(y))
    _, push = jax.jvp(lambda moved: jax.grad(_merit)(y, moved, barrier), primals[:1], tangents[:1])
    return y, -_solve(_hessian(problem, y, barrier / problem.slack(y), scale), scale, push)


_follow = entry_point()(_following)


def minimise(problem: ChainProblem) -> Array:
    """A local minimum, or NaN if the search does not converge to an isolated one."""
    if not is_traced(problem):
        return _search(problem)
    still = lax.stop_gradient(problem)
    # An eager derivative reuses the search that was compiled for the value.
    with contextlib.nullcontext() if is_traced(still) else eval_context():
        y = _search(still)
    return _follow(problem, y)
