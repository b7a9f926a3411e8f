"""Derivatives through a fit, by the implicit function theorem.

At the minimum the gradient g(y, data) is zero, so dy = -H^-1 (dg/d data) d data. H is the full
Hessian: the Gauss-Newton J'J would be right only for a perfect fit.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from .._core.compiling import standard_promotion
from .._core.derivatives import flat, nan_unless, perturbed, select, shifted
from .._core.host import on_device
from .._core.modes import FEW_INPUTS
from .least_squares import Solution
from .loss import CalibrationLoss
from .uncertainty import balance


def differentiable(search: Callable[..., Solution]) -> Callable[..., Solution]:
    """Give derivatives in the loss's data to the point and prices from `search(loss, *rest)`."""
    solve = jax.custom_jvp(lambda loss, *rest: on_device(search(loss, *rest)))

    def rule(primals: tuple, tangents: tuple) -> tuple[Solution, Any]:
        solution, chosen = solve(*primals), perturbed(tangents[0])
        change = zero_from_primal(solution, symbolic_zeros=True)
        if any(chosen):
            tangent = flat(select(tangents[0], chosen))
            y, prices = _response(chosen, primals[0], solution, tangent)
            change = change._replace(point=change.point._replace(y=y, prices=prices))
        return solution, change

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion()
def _response(
    chosen: tuple[bool, ...], loss: CalibrationLoss, solution: Solution, tangent: Array
) -> tuple[Array, Array]:
    y, zero = solution.point.y, jnp.zeros(tangent.size)
    moved = functools.partial(shifted, loss, chosen)
    gradient = jax.jacfwd if y.size <= FEW_INPUTS else jax.grad
    _, push = jax.jvp(lambda shift: gradient(moved(shift))(y), (zero,), (tangent,))
    hessian = jax.jacfwd(gradient(loss))(y)
    # A parameter on its bound stays there, and one that moves no quote stays at its start.
    hessian, scale = balance(hessian, ~solution.at_bound & (jnp.diag(hessian) != 0))
    isolated = abs(jnp.linalg.eigvalsh(jax.lax.stop_gradient(hessian))).min() > 1e-11
    inverse = nan_unless(solution.converged & isolated, jnp.linalg.inv(hessian))
    dy = -scale * (inverse @ (scale * push))
    return dy, jax.jvp(lambda y, shift: moved(shift)._prices(y), (y, zero), (dy, tangent))[1]
