"""Levenberg-Marquardt, with the damping rule of Nielsen (1999), and a test of stationarity.

A solver that stops when its steps become small cannot tell a minimum from a wall of points that
cannot be priced. So stopping and converging are judged apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import entry_point
from .._core.host import namespace, on_host, select, while_loop
from .._core.precision import attainable
from .coordinates import Coordinates
from .linearised import Grade, Linearised, Point
from .loss import CalibrationLoss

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


def _reach(coordinates: Coordinates, point: Point) -> Array:
    """How far each coordinate may go downhill. Leaving a bound takes a long way in y."""
    xp, leaving = namespace(point.slope), point.slope * point.y > 0
    return xp.where(leaving, xp.minimum(xp.maximum(1e-3 / coordinates.gap(point.y), 1), 1e100), 1.0)


def _solve(matrix: Array, vector: Array) -> Array:
    try:
        return namespace(matrix).linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return vector * np.nan


def _propose(coordinates: Coordinates, point: Point, damping: Array) -> tuple[Array, Array]:
    """A step, and the fall in the loss that the linearised residuals predict."""
    y, slope, curvature = point.y, point.slope, point.curvature
    xp, reach = namespace(slope), _reach(coordinates, point)
    matrix = curvature * (reach[:, None] * reach[None]) + damping * xp.eye(y.size)
    step = -reach * _solve(matrix, reach * slope)
    leaving = (reach > 1) & (step * y < 0)
    step = xp.where((reach > 1) & ~leaving, xp.minimum(xp.maximum(step, -1), 1), step)
    longest = 2 * coordinates.spread(y)
    step = step / xp.maximum(1, xp.where(leaving, 0, abs(step) / longest).max())
    fall = -step @ (2 * slope + curvature @ step)
    # Next to a bound the residuals are linear in the parameter, which is exponential in y.
    return xp.where(leaving, xp.sign(step) * xp.log1p(abs(step)), step), fall


def _judge(coordinates: Coordinates, point: Point, unit: Array) -> tuple[Array, Array]:
    """Which parameters rest on a bound, and whether the point is stationary."""
    xp, pull, stiffness = namespace(point.slope), abs(point.slope), point.stiffness()
    move = xp.minimum(pull / xp.where(stiffness > 0, stiffness, 1.0), _reach(coordinates, point))
    gain = (move * (2 * pull - stiffness * move)).max()
    stationary = gain <= _STATIONARY * point.value + attainable(1e-10) * unit
    gap = coordinates.gap(point.y)
    pressed = (point.slope * point.y < 0) & (pull > stiffness / 2)
    return (gap < 1e-7) | (pressed & (gap < 1e-3)), stationary & xp.isfinite(point.value)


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


def levenberg_marquardt(loss: Linearised, unit: Array, start: Array, max_steps: int) -> Solution:
    """Price at most `max_steps` points, the first being `start`. One that fails is rejected.

    From a start in NumPy the loop runs in Python, on the method's quick form. The full form takes
    over, and is compiled, only if that cannot reach a point where it is as good.
    """

    def judged(found: _Search) -> Solution:
        return Solution(found.best, *_judge(loss.loss._coordinates, found.best, unit), found.steps)

    # A first damping of one unit is cautious.
    if loss.has_quick and namespace(start) is np:
        rough = _iterate(loss, unit, start, True, unit, 0, max_steps)
        solution = judged(rough)
        if rough.grade == Grade.ALL and (solution.converged or not rough.refusals):
            return solution
        damping = min(rough.damping, unit)
        found = _iterate(loss, unit, rough.best.y, False, damping, rough.steps - 1, max_steps)
        # Rough prices may have led to a point that has no exact ones.
        if np.isfinite(found.best.value) or rough.steps == 1:
            return judged(found)
    return judged(_iterate(loss, unit, start, False, unit, 0, max_steps))


def _iterate(
    loss: Linearised, unit: Array, start: Array, quick: bool, damping: Any, spent: Any, most: int
) -> _Search:
    xp, coordinates = namespace(start), loss.loss._coordinates

    def advance(now: _Search) -> _Search:
        trial, grade = loss.at(now.best.y + now.step, quick)
        first, is_refused = now.steps == spent, grade == Grade.NOTHING.value
        trial = trial._replace(value=xp.where(is_refused, xp.inf, trial.value))
        better = trial.value < now.best.value
        quality = xp.minimum(xp.maximum((now.best.value - trial.value) / abs(now.fall), 0), 1)
        factor = xp.where(better, xp.maximum(0.1, 1 - (2 * quality - 1) ** 3), now.growth)
        damping = xp.where(first, now.damping, xp.maximum(now.damping * factor, 1e-14 * unit))
        best, grade = select(first | better, (trial, grade), (now.best, now.grade))
        step, fall = _propose(coordinates, best, damping)
        settled = (abs(fall) <= 1e-11 * best.value) | (abs(step).max() < attainable(1e-9))
        stalled, refusals = (
            best.value >= (1 - _STALL) * now.history[0],
            now.refusals + xp.where(is_refused, 1, 0),
        )
        done = settled | stalled | xp.isinf(best.value) | (refusals >= _MOST_REFUSALS)
        history = xp.concatenate([now.history[1:], best.value[None]])
        growth = xp.where(better, 2.0, 2 * now.growth)
        return _Search(
            best, grade, step, fall, damping, growth, history, now.steps + 1, refusals, done
        )

    zero, one, none = xp.zeros_like(start), xp.ones(()), xp.zeros((), int)
    square, prices = xp.zeros((start.size,) * 2), xp.zeros(len(loss.loss._quotes))
    blank, history = (
        Point(start, one * xp.inf, zero, square, square, prices),
        xp.full(_WINDOW, xp.inf, float),
    )
    first = _Search(blank, one, zero, one, damping, 2 * one, history, none + spent, none, none > 0)
    return while_loop(lambda now: ~now.done & (now.steps < most), advance, first)


def assess(loss: Linearised, unit: Array, y: Array) -> Solution:
    """Whether a point that another optimiser has found is stationary."""
    if y.size <= max(_MANY_PARAMETERS, 2 * len(loss.loss._quotes)):
        return levenberg_marquardt(loss, unit, y, 1)
    point = on_host(_point_in_reverse(loss.loss, y))
    return Solution(
        point, *_judge(loss.loss._coordinates, point, unit), namespace(point.value).ones((), int)
    )


@entry_point(options=())
def _point_in_reverse(loss: CalibrationLoss, y: Array) -> Point:
    """The diagonal of J'J is the mean of (J'z)^2 over random signs z, so a few adjoints will do."""
    r, pull_back, prices = jax.vjp(loss._evaluate, y, has_aux=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, r.size))
    (pulled,) = lax.map(pull_back, jnp.concatenate([r[None], jnp.asarray(signs, r.dtype)]))
    value = jnp.where(jnp.isfinite(r @ r) & jnp.isfinite(pulled).all(), r @ r, jnp.inf)
    return Point(y, value, pulled[0], (pulled[1:] ** 2).mean(0), jnp.zeros(0), prices)
