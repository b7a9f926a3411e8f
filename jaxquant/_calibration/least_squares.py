"""Levenberg-Marquardt, from optimistix, with a stopping rule that suits calibration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.precision import attainable

# A parameter that runs to its bound never settles in its coordinate. So a fit has also converged
# once this many steps have lowered the loss by less than this fraction.
_WINDOW, _STALL = 12, 1e-5


class Solution(NamedTuple):
    y: Array
    aux: Any
    converged: Array
    steps: Array


def levenberg_marquardt(
    f: Callable[[Array], tuple[Array, Any]], start: Array, max_steps: int
) -> Solution:
    """Minimise the squares of `f(y)[0]`. A step to where they are NaN is rejected."""
    import optimistix as optx

    solver = optx.LevenbergMarquardt(rtol=attainable(1e-6), atol=attainable(1e-6))
    f = jax.jit(f)
    problem = lambda y, _: f(y)  # noqa: E731
    residuals, aux = jax.eval_shape(f, start)
    state = solver.init(problem, start, None, {}, residuals, aux, frozenset())
    arrays, static = eqx.partition(state, eqx.is_array)

    def step(carry: tuple) -> tuple:
        y, arrays, losses, steps, _, _ = carry
        state = eqx.combine(arrays, static)
        y, state, _ = solver.step(problem, y, None, {}, state, frozenset())
        loss = state.f_info.as_min()
        converged = state.terminate | (loss >= (1 - _STALL) * losses[0])
        losses = jnp.append(losses[1:], loss)
        return y, eqx.filter(state, eqx.is_array), losses, steps + 1, converged, jnp.isnan(loss)

    no = jnp.asarray(False)
    first = start, arrays, jnp.full(_WINDOW, jnp.inf, float), jnp.zeros((), int), no, no
    y, arrays, _, steps, converged, failed = lax.while_loop(
        lambda carry: ~carry[4] & ~carry[5] & (carry[3] < max_steps), step, first
    )
    return Solution(y, arrays.aux, converged & ~failed, steps)
