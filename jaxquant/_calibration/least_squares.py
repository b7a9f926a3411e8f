"""Levenberg-Marquardt, with the damping rule of Nielsen (1999), and a test of stationarity.

A solver that stops when its steps become small cannot tell a minimum from a wall of points that
cannot be priced. So stopping and converging are judged apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import entry_point
from .._core.precision import attainable
from .loss import CalibrationLoss

# A parameter that runs to its bound never settles in its coordinate. So the search also stops
# once this many steps have lowered the loss by less than this fraction.
_WINDOW, _STALL = 12, 1e-5
# At a stationary point no one parameter can remove more than this fraction of the loss.
_STATIONARY = 1e-4
# Past this many parameters, and twice the number of quotes, a point is judged without its Jacobian.
_MANY_PARAMETERS, _PROBES = 256, 8


class Point(NamedTuple):
    """The loss |r|^2 at y, with J'r and J'J. It is infinite where y cannot be priced.

    For very many parameters, `curvature` is a vector that estimates the diagonal of J'J.
    """

    y: Array
    value: Array
    slope: Array
    curvature: Array
    prices: Array

    def stiffness(self) -> Array:
        return self.curvature if self.curvature.ndim == 1 else jnp.diag(self.curvature)


class Solution(NamedTuple):
    point: Point
    at_bound: Array
    converged: Array
    steps: Array


def _linearise(loss: CalibrationLoss, y: Array) -> Point:
    def residuals(y: Array) -> tuple[Array, tuple[Array, Array]]:
        r, prices = loss._evaluate(y)
        return r, (r, prices)

    jacobian, (r, prices) = jax.jacfwd(residuals, has_aux=True)(y)
    curvature = jacobian.T @ jacobian
    usable = jnp.isfinite(r @ r) & jnp.isfinite(curvature).all()
    return Point(y, jnp.where(usable, r @ r, jnp.inf), r @ jacobian, curvature, prices)


def _reach(loss: CalibrationLoss, point: Point) -> Array:
    """How far each coordinate may go downhill. Leaving a bound takes a long way in y."""
    leaving = point.slope * point.y > 0
    return jnp.where(leaving, jnp.clip(1e-3 / loss._coordinates.gap(point.y), 1, 1e100), 1.0)


def _propose(loss: CalibrationLoss, point: Point, damping: Array) -> tuple[Array, Array]:
    """A step, and the fall in the loss that the linearised residuals predict."""
    y, _, slope, curvature, _ = point
    reach = _reach(loss, point)
    matrix = curvature * jnp.outer(reach, reach) + damping * jnp.eye(y.size)
    step = -reach * jnp.linalg.solve(matrix, reach * slope)
    leaving = (reach > 1) & (step * y < 0)
    step = jnp.where((reach > 1) & ~leaving, jnp.clip(step, -1, 1), step)
    longest = 2 * loss._coordinates.spread(y)
    step = step / jnp.maximum(1, jnp.where(leaving, 0, abs(step) / longest).max())
    fall = -step @ (2 * slope + curvature @ step)
    # Next to a bound the residuals are linear in the parameter, which is exponential in y.
    return jnp.where(leaving, jnp.sign(step) * jnp.log1p(abs(step)), step), fall


def _judge(loss: CalibrationLoss, point: Point, unit: Array) -> tuple[Array, Array]:
    """Which parameters rest on a bound, and whether the point is stationary."""
    pull, stiffness = abs(point.slope), point.stiffness()
    move = jnp.minimum(pull / jnp.where(stiffness > 0, stiffness, 1.0), _reach(loss, point))
    gain = (move * (2 * pull - stiffness * move)).max()
    stationary = gain <= _STATIONARY * point.value + attainable(1e-10) * unit
    gap = loss._coordinates.gap(point.y)
    pressed = (point.slope * point.y < 0) & (pull > stiffness / 2)
    return (gap < 1e-7) | (pressed & (gap < 1e-3)), stationary & jnp.isfinite(point.value)


@entry_point()
def levenberg_marquardt(loss: CalibrationLoss, start: Array, max_steps: Array) -> Solution:
    """Price at most `max_steps` points, the first being `start`. One that fails is rejected."""
    unit = loss._unit()

    def advance(carry: tuple) -> tuple:
        best, step, fall, damping, growth, history, steps, _ = carry
        trial = _linearise(loss, best.y + step)
        first, better = steps == 0, trial.value < best.value
        quality = jnp.clip((best.value - trial.value) / abs(fall), 0, 1)
        factor = jnp.where(better, jnp.maximum(0.1, 1 - (2 * quality - 1) ** 3), growth)
        damping = jnp.where(first, damping, jnp.maximum(damping * factor, 1e-14 * unit))
        best = jax.tree.map(lambda a, b: jnp.where(first | better, a, b), trial, best)
        step, fall = _propose(loss, best, damping)
        settled = (abs(fall) <= 1e-11 * best.value) | (abs(step).max() < attainable(1e-9))
        done = settled | (best.value >= (1 - _STALL) * history[0]) | jnp.isinf(best.value)
        history = jnp.append(history[1:], best.value)
        growth = jnp.where(better, 2.0, 2 * growth)
        return best, step, fall, damping, growth, history, steps + 1, done

    zero, one, no = jnp.zeros_like(start), jnp.ones(()), jnp.asarray(False)
    blank = Point(start, one * jnp.inf, zero, jnp.diag(zero), jnp.zeros(len(loss._quotes)))
    # A first damping of one unit is cautious.
    carry = blank, zero, one, unit, 2 * one, jnp.full(_WINDOW, jnp.inf, float), jnp.zeros((), int)
    best, *_, steps, _ = lax.while_loop(
        lambda carry: ~carry[-1] & (carry[-2] < max_steps), advance, (*carry, no)
    )
    return Solution(best, *_judge(loss, best, unit), steps)


def assess(loss: CalibrationLoss, y: Array) -> Solution:
    """Whether a point that another optimiser has found is stationary."""
    if y.size > max(_MANY_PARAMETERS, 2 * len(loss._quotes)):
        return _assess_in_reverse(loss, y)
    return levenberg_marquardt(loss, y, np.asarray(1))


@entry_point(options=())
def _assess_in_reverse(loss: CalibrationLoss, y: Array) -> Solution:
    """The diagonal of J'J is the mean of (J'z)^2 over random signs z, so a few adjoints will do."""
    r, pull_back, prices = jax.vjp(loss._evaluate, y, has_aux=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, r.size))
    (pulled,) = lax.map(pull_back, jnp.concatenate([r[None], jnp.asarray(signs, r.dtype)]))
    value = jnp.where(jnp.isfinite(r @ r) & jnp.isfinite(pulled).all(), r @ r, jnp.inf)
    point = Point(y, value, pulled[0], (pulled[1:] ** 2).mean(0), prices)
    return Solution(point, *_judge(loss, point, loss._unit()), jnp.ones((), int))
