"""Levenberg-Marquardt, with the damping rule of Nielsen (1999), and a test of stationarity.

A solver that stops when its steps become small cannot tell a minimum from a wall of points that
cannot be priced. So stopping and converging are judged apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import FAST_COMPILE, SHORT_LOOPS, entry_point
from .._core.conversion import is_traced
from .._core.precision import attainable
from .._numerics.linear import solve_positive
from .._pricing.dispatch import Plan
from .coordinates import gap, spread
from .effort import fit_options
from .linearised import Grade, Point, linearise
from .loss import CalibrationLoss
from .misses import Misses

# A parameter that runs to its bound never settles in its coordinate. So the search also stops
# once this many steps have lowered the loss by less than this fraction.
_WINDOW, _STALL = 12, 1e-5
# At a stationary point no one parameter can remove more than this fraction of the loss.
_STATIONARY = 1e-4
# Past this many parameters, and twice the number of quotes, a point is judged without its Jacobian.
_MANY_PARAMETERS, _PROBES = 256, 8
# A search leaves the quick form once that has failed at this many points.
_MOST_REFUSALS = 3


class Solution(NamedTuple):
    point: Point
    at_bound: Array
    converged: Array
    steps: Array


def _reach(sides: Array, point: Point) -> Array:
    """How far each coordinate may go downhill. Leaving a bound takes a long way in y."""
    leaving = point.slope * point.y > 0
    return jnp.where(leaving, jnp.clip(1e-3 / gap(sides, point.y), 1, 1e100), 1.0)


def _propose(sides: Array, point: Point, damping: Array) -> tuple[Array, Array]:
    """A step, and the fall in the loss that the linearised residuals predict."""
    y, slope, curvature = point.y, point.slope, point.curvature
    reach = _reach(sides, point)
    matrix = curvature * (reach[:, None] * reach[None]) + damping * jnp.eye(y.size)
    step = -reach * solve_positive(matrix, reach * slope)
    leaving = (reach > 1) & (step * y < 0)
    step = jnp.where((reach > 1) & ~leaving, jnp.clip(step, -1, 1), step)
    longest = 2 * spread(sides, y)
    step = step / jnp.maximum(1, jnp.where(leaving, 0, abs(step) / longest).max())
    fall = -step @ (2 * slope + curvature @ step)
    # Next to a bound the residuals are linear in the parameter, which is exponential in y.
    return jnp.where(leaving, jnp.sign(step) * jnp.log1p(abs(step)), step), fall


def _judge(sides: Array, point: Point, unit: Array) -> tuple[Array, Array]:
    """Which parameters rest on a bound, and whether the point is stationary."""
    pull, stiffness = abs(point.slope), point.stiffness()
    move = jnp.minimum(pull / jnp.where(stiffness > 0, stiffness, 1.0), _reach(sides, point))
    gain = (move * (2 * pull - stiffness * move)).max()
    stationary = gain <= _STATIONARY * point.value + attainable(1e-10) * unit
    near = gap(sides, point.y)
    pressed = (point.slope * point.y < 0) & (pull > stiffness / 2)
    return (near < 1e-7) | (pressed & (near < 1e-3)), stationary & jnp.isfinite(point.value)


class _Search(NamedTuple):
    """`step` is the next one to try, and `fall` what it should gain. `history` holds past losses."""

    best: Point
    grade: Array
    step: Array
    fall: Array
    damping: Array
    growth: Array
    history: Array
    steps: Array
    refusals: Array
    done: Array


class _Outcome(NamedTuple):
    """`damping` is in units of the loss. `is_final` says that the full form could do no better."""

    solution: Solution
    damping: Array
    is_final: Array


def levenberg_marquardt(
    loss: CalibrationLoss, vols: Any, start: Any, max_steps: int, plan: Plan
) -> Solution:
    """Price at most `max_steps` points, the first being `start`. One that fails is rejected.

    `vols` is from `quoted_vols`. An eager search runs on the method's quick form. The full form
    takes over, and is compiled, only if that cannot reach a point where it is as good.
    """
    options = fit_options(SHORT_LOOPS if plan.has_quick else FAST_COMPILE)

    def run(quick: bool, start: Any, damping: Any = 1.0, spent: Any = 0) -> _Outcome:
        # A first damping of one unit is cautious.
        settings = np.array([damping, spent, max_steps], float)
        return _iterate(quick, loss, vols, start, settings, options=options)

    if plan.is_quick_in(start.size) and not is_traced(start):
        rough, damping, is_final = run(True, start)
        if is_traced(is_final):  # The objective closes over a traced value.
            return run(False, start).solution
        if np.asarray(is_final):
            return rough
        steps = int(rough.steps)
        found = run(False, np.asarray(rough.point.y), min(float(damping), 1.0), steps - 1).solution
        # Rough prices may have led to a point that has no exact ones.
        if np.isfinite(found.point.value) or steps == 1:
            return found
    return run(False, start).solution


def compile_search(loss: CalibrationLoss, start: Any, plan: Plan) -> None:
    """By one step on stand-ins for `quoted_vols`, whose code another core can compile meanwhile."""
    vols = np.zeros((2, len(loss._quotes))) if loss._is_in_vol() else None
    levenberg_marquardt(loss, vols, start, 1, plan)


@entry_point(0)
def _iterate(
    quick: bool, loss: CalibrationLoss, vols: Array | None, start: Array, settings: Array
) -> _Outcome:
    """`settings` holds the first damping, the steps that are already spent, and the most in all."""
    misses, sides = Misses(loss, vols), loss._coordinates.sides
    unit, (spent, most) = misses.unit, settings[1:].astype(int)

    def advance(now: _Search) -> _Search:
        trial, grade = linearise(loss, misses, quick, now.best.y + now.step)
        first, better = now.steps == spent, trial.value < now.best.value
        refusals = now.refusals + jnp.where(grade == Grade.NOTHING.value, 1, 0)
        quality = jnp.clip((now.best.value - trial.value) / abs(now.fall), 0, 1)
        factor = jnp.where(better, jnp.maximum(0.1, 1 - (2 * quality - 1) ** 3), now.growth)
        damping = jnp.where(first, now.damping, jnp.maximum(now.damping * factor, 1e-14 * unit))
        pairs = (trial, grade), (now.best, now.grade)
        best, grade = jax.tree.map(lambda a, b: jnp.where(first | better, a, b), *pairs)
        step, fall = _propose(sides, best, damping)
        settled = (abs(fall) <= 1e-11 * best.value) | (abs(step).max() < attainable(1e-9))
        stalled = best.value >= (1 - _STALL) * now.history[0]
        done = settled | stalled | jnp.isinf(best.value) | (refusals >= _MOST_REFUSALS)
        history = jnp.append(now.history[1:], best.value)
        growth = jnp.where(better, 2.0, 2 * now.growth)
        return _Search(
            best, grade, step, fall, damping, growth, history, now.steps + 1, refusals, done
        )

    zero, one, none = jnp.zeros_like(start), jnp.ones(()), jnp.zeros((), int)
    blank = Point.blank(start.size, len(loss._quotes))._replace(y=start)
    history, damping = jnp.full(_WINDOW, jnp.inf, float), settings[0] * unit
    first = _Search(blank, none, zero, one, damping, 2 * one, history, spent, none, none > 0)
    last = lax.while_loop(lambda now: ~now.done & (now.steps < most), advance, first)
    solution = Solution(last.best, *_judge(sides, last.best, unit), last.steps)
    is_final = (last.grade == Grade.ALL.value) & (solution.converged | (last.refusals == 0))
    return _Outcome(solution, last.damping / unit, is_final)


def assess(loss: CalibrationLoss, vols: Any, y: Any, plan: Plan) -> Solution:
    """Whether a point that another optimiser has found is stationary."""
    if y.size > max(_MANY_PARAMETERS, 2 * len(loss._quotes)):
        return _assess_in_reverse(loss, y)
    return levenberg_marquardt(loss, vols, y, 1, plan)


@entry_point(options=())
def _assess_in_reverse(loss: CalibrationLoss, y: Array) -> Solution:
    """The diagonal of J'J is the mean of (J'z)^2 over random signs z, so a few adjoints will do."""
    r, pull_back, prices = jax.vjp(loss._evaluate, y, has_aux=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, r.size))
    (pulled,) = lax.map(pull_back, jnp.concatenate([r[None], jnp.asarray(signs, r.dtype)]))
    value = jnp.where(jnp.isfinite(r @ r) & jnp.isfinite(pulled).all(), r @ r, jnp.inf)
    point = Point(y, value, pulled[0], (pulled[1:] ** 2).mean(0), jnp.zeros(0), prices)
    verdict = _judge(loss._coordinates.sides, point, Misses(loss).unit)
    return Solution(point, *verdict, jnp.ones((), int))
