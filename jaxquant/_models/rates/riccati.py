"""The solver for the Riccati systems of the H2 approximation.

The solver itself is never differentiated or batched, which would trace it many times over. A
derivative solves a larger system, which also holds the loadings' sensitivities.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.adjoint.graph import Mask
from ..._core.batching import one_at_a_time
from ..._core.compiling import standard_promotion
from ..._core.derivatives import jacobian_at_zero, merged, nan_unless, perturbed, select
from ..._core.precision import attainable
from ..._numerics.special.elementary import sqrt_or_zero
from ..._numerics.special.split_complex import in_real_arithmetic
from ..processes.cir import CIR
from .root_process import peak_time, root_moments

_TOLERANCE = 1e-8
_MOST_STEPS = 4096


class System(Protocol):
    """A Riccati system for complex loadings that start from zero. It is a pytree of scalars."""

    def factors(self) -> Sequence[tuple[CIR, Array]]:
        """Each square-root process and its value today."""
        ...

    def slopes(
        self, y: Sequence[Array], B: Array, tau: Array, mu: Array, psi: Array
    ) -> Sequence[Array]:
        """At `tau` before maturity, given each factor's mu and psi. It may only add and multiply."""
        ...


class _Inputs(NamedTuple):
    """Each leaf is a scalar, or has one entry for each B."""

    system: System
    maturity: Array
    real: Array
    imag: Array


def solve_loadings(
    system: System, count: int, B: Array, maturity: Array, weight: Array
) -> list[Array]:
    """`count` loadings at each entry of the vector `B`, where an error matters as `weight` says."""
    y = _solution(count, (), _Inputs(system, maturity, B.real, B.imag), weight)
    return [lax.complex(y[2 * i], y[2 * i + 1]) for i in range(count)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@standard_promotion()
def _solution(count: int, rounds: tuple[Mask, ...], inputs: _Inputs, weight: Array) -> Array:
    """The real and imaginary parts of the loadings, with a first axis for each of `rounds`.

    A round is one differentiation, in the leaves that its mask chooses. Its axis holds the value,
    and then the derivative in each of those leaves.
    """
    return one_at_a_time(functools.partial(_solve, count, rounds), inputs, weight)


@standard_promotion()
def _solution_jvp(
    count: int, rounds: tuple[Mask, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    chosen = perturbed(tangents[0])
    rows = _solution(count, (*rounds, chosen), *primals)
    changes = (rows[i] * move for i, move in enumerate(select(tangents[0], chosen), 1))
    return rows[0], sum(changes, jnp.zeros_like(rows[0]))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _moved(inputs: _Inputs, chosen: Mask, shift: Array) -> _Inputs:
    return merged(inputs, chosen, [x + shift[i] for i, x in enumerate(select(inputs, chosen))])


def _with_value(value: Array, slopes: Array) -> Array:
    return jnp.concatenate([value[None], slopes])


def _factors(system: System) -> tuple[CIR, Array]:
    return jax.tree.map(lambda *x: jnp.stack(x), *system.factors())


def _peaks(rounds: tuple[Mask, ...], inputs: _Inputs) -> Array:
    """Each factor's `peak_time`, with its derivatives laid out as in `_solution`."""
    if not rounds:
        return peak_time(*_factors(inputs.system), inputs.maturity)

    def inner(shift: Array) -> Array:
        return _peaks(rounds[:-1], _moved(inputs, rounds[-1], shift))

    return _with_value(*jacobian_at_zero(inner, sum(rounds[-1])))


def _cuts(maturity: Array, peaks: Array) -> Array:
    """The ends of the pieces, from the maturity back to today."""
    return jnp.stack([maturity, *[peaks.max()] * (peaks.size - 1), peaks.min(), 0 * maturity])


def _slope(
    rounds: tuple[Mask, ...], s: Array, y: Array, args: tuple[_Inputs, Array, Array]
) -> Array:
    """dy/ds within a piece, where s runs from 0 at its late end to 1 at its early end."""
    inputs, peaks, piece = args
    if rounds:
        size = sum(rounds[-1])

        def inner(y: Array, peaks: Array, shift: Array) -> Array:
            moved = _moved(inputs, rounds[-1], shift)
            return _slope(rounds[:-1], s, y, (moved, peaks, piece))

        def along(*direction: Array) -> tuple[Array, Array]:
            return jax.jvp(inner, (y[0], peaks[0], jnp.zeros(size)), direction)

        return _with_value(*jax.vmap(along, out_axes=(None, 0))(y[1:], peaks[1:], jnp.eye(size)))
    (process, x0), cuts = _factors(inputs.system), _cuts(inputs.maturity, peaks)
    end, length = cuts[piece], cuts[piece] - cuts[piece + 1]
    t = end - length * s * s
    _, mu, spreading = root_moments(process, x0, t)
    spreading = jnp.where(end <= peaks, spreading, 0.0)
    psi = process.sigma * jnp.exp(-process.kappa * t / 2) * sqrt_or_zero(spreading)

    def field(inputs: _Inputs, y: Array, *rest: Array) -> Sequence[Array]:
        loadings = [lax.complex(y[2 * i], y[2 * i + 1]) for i in range(len(y) // 2)]
        return inputs.system.slopes(loadings, lax.complex(inputs.real, inputs.imag), *rest)

    slopes = in_real_arithmetic(field, inputs, y, inputs.maturity - t, mu, psi)
    return 2 * length * s * jnp.stack(jax.tree.leaves(slopes))


def _solve(count: int, rounds: tuple[Mask, ...], inputs: _Inputs, weight: Array) -> Array:
    """Each psi falls to zero like a square root when its variance peaks, and stays there.

    A solver that stepped over that time would get derivatives wrong. So time is cut there, and each
    piece is run in the square root of the time to its end, in which all is smooth.
    """
    import diffrax  # It takes a while to import, and no other model needs it.

    peaks, value = _peaks(rounds, inputs), (0,) * len(rounds)
    slope = jax.jit(functools.partial(_slope, rounds))  # diffrax calls it several times.

    def norm(error: Array) -> Array:
        worst = (jnp.abs(error[value]) * weight[None]).max()
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)

    def solve_piece(piece: Array, y: Array) -> Array:
        tolerance = attainable(_TOLERANCE)
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, y, args: slope(jnp.asarray(s, float), y, args)),
            diffrax.Dopri8(),
            0.0,
            1.0,
            0.125,
            y,
            (inputs, peaks, piece),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance, norm=norm),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        return nan_unless(solution.result == diffrax.RESULTS.successful, solution.ys[0])

    cuts = _cuts(inputs.maturity, peaks[value])
    first = (cuts[1:] == inputs.maturity).sum()  # Empty pieces come first.
    start = jnp.zeros((*peaks.shape[:-1], 2 * count, weight.size))
    return lax.fori_loop(first, cuts.size - 1, solve_piece, start)
