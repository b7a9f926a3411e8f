"""The solver for the Riccati systems of the H2 approximation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.precision import attainable
from ..._numerics.special.elementary import sqrt_or_zero
from ..._numerics.special.split_complex import in_real_arithmetic
from ..processes.cir import CIR
from .root_process import peak_time, root_moments

_TOLERANCE = 1e-8
_MOST_STEPS = 4096

# From (loadings, B, time to maturity, each factor's mu, each factor's psi) to the loadings' slopes.
Field = Callable[[Sequence[Array], Array, Array, Array, Array], Sequence[Array]]


def solve_loadings(
    field: Field,
    count: int,
    factors: Sequence[tuple[CIR, Array]],
    B: Array,
    maturity: Array,
    weight: Array,
) -> list[Array]:
    """Solve for `count` complex loadings from zero, at every entry of the vector `B` together.

    `factors` holds each square-root process and its value today. `field` may only add and multiply
    complex numbers. `weight` says how much an error matters at each `B`.

    Each psi falls to zero like a square root when its variance peaks, and stays there. A solver
    that stepped over that time would get derivatives wrong. So time is cut there, and each piece is
    run in the square root of the time to its end, in which all is smooth.
    """
    import diffrax  # It takes a while to import, and no other model needs it.

    process, x0 = jax.tree.map(lambda *x: jnp.stack(x), *factors)
    peaks = peak_time(process, x0, maturity)
    cuts = jnp.stack([maturity, *[peaks.max()] * (len(factors) - 1), peaks.min(), 0 * maturity])
    parts, weight = (B.real, B.imag), lax.stop_gradient(weight)

    def complex_field(y: Array, parts: tuple[Array, Array], *rest: Array) -> Sequence[Array]:
        loadings = [lax.complex(y[2 * i], y[2 * i + 1]) for i in range(count)]
        return field(loadings, lax.complex(*parts), *rest)

    def slope(s: Any, y: Array, piece: tuple[Array, Array]) -> Array:
        end, length = piece
        t = end - length * s * s
        _, mu, spreading = root_moments(process, x0, t)
        spreading = jnp.where(end <= peaks, spreading, 0.0)
        psi = process.sigma * jnp.exp(-process.kappa * t / 2) * sqrt_or_zero(spreading)
        slopes = in_real_arithmetic(complex_field, y, parts, maturity - t, mu, psi)
        return 2 * length * s * jnp.stack(jax.tree.leaves(slopes))

    def norm(error: Array) -> Array:
        worst = (jnp.abs(lax.stop_gradient(error)) * weight[None]).max()
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)

    def solve_piece(i: Array, y: Array) -> Array:
        tolerance = attainable(_TOLERANCE)
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            0.0,
            1.0,
            0.125,
            y,
            (cuts[i], cuts[i] - cuts[i + 1]),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance, norm=norm),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        return nan_unless(solution.result == diffrax.RESULTS.successful, solution.ys[0])

    first = (cuts[1:] == maturity).sum()  # Empty pieces come first.
    y = lax.fori_loop(first, len(factors) + 1, solve_piece, jnp.zeros((2 * count, B.size)))
    return [lax.complex(y[2 * i], y[2 * i + 1]) for i in range(count)]
