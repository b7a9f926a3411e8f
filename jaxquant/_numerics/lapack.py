"""Linear systems, solved by LAPACK in calls too small to deadlock.

Older JAX shares a large batch among its CPU threads, and waits for them on one of those threads.
Once every thread holds such a call, none is left to work: on two cores, two grids are enough. Only
`vmap` and derivatives settle a batch's size, so a primitive carries the system until it is compiled.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core.backend import is_cpu

_CAN_DEADLOCK = jax.__version_info__ < (0, 12, 2)
# JAX shares out a batch from this many operations.
_SHARED_WORK = 200_000


class _Form(NamedTuple):
    """A way to store a matrix, as one or more arrays. `work` is JAX's count, by rows and columns."""

    solve: Callable[..., Array]
    times: Callable[..., Array]
    transposed: Callable[..., tuple[Array, ...]]
    work: Callable[[int, int], int]


def _shifted(x: Array, by: int, axis: int) -> Array:
    edges = [(by, -by, 0) if i == x.ndim + axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), edges)


def _bands_times(before: Array, centre: Array, after: Array, x: Array) -> Array:
    down, up = _shifted(x, 1, -2), _shifted(x, -1, -2)
    return before[..., None] * down + centre[..., None] * x + after[..., None] * up


_BANDS = _Form(
    lax.linalg.tridiagonal_solve,
    _bands_times,
    lambda before, centre, after: (_shifted(after, 1, -1), centre, _shifted(before, -1, -1)),
    lambda rows, columns: 5 * rows * columns,
)
_DENSE = _Form(
    jnp.linalg.solve,
    jnp.matmul,
    lambda matrix: (matrix.mT,),
    lambda rows, columns: rows**2 * max(rows, columns),
)


def solve_tridiagonal(before: Array, centre: Array, after: Array, columns: Array) -> Array:
    """The solutions (..., n, k) for real bands (..., n) and right-hand sides (..., n, k)."""
    return _solve(_BANDS, before, centre, after, columns)


def solve_dense(matrix: Array, columns: Array) -> Array:
    """The solutions (..., n, k) for real matrices (..., n, n) and right-hand sides (..., n, k)."""
    dtype = jnp.result_type(matrix, columns)
    return _solve(_DENSE, matrix.astype(dtype), columns.astype(dtype))


def _solve(form: _Form, *system: Array) -> Array:
    is_on_mesh = any(not jax.typeof(x).sharding.mesh.empty for x in system)
    if _CAN_DEADLOCK and is_cpu() and not is_on_mesh:
        return _system.bind(*system, form=form)
    return form.solve(*system)


def _in_small_calls(*system: Array, form: _Form) -> Array:
    *batch, rows, columns = system[-1].shape
    count, work = math.prod(batch), form.work(rows, columns)
    if count == 1 or count * work < _SHARED_WORK:
        return form.solve(*system)
    calls = math.ceil(count / max((_SHARED_WORK - 1) // work, 1))
    flat = [x.reshape(count, *x.shape[len(batch) :]) for x in system]
    found = lax.map(lambda one: form.solve(*one), flat, batch_size=math.ceil(count / calls))
    return found.reshape(system[-1].shape)


def _jvp(primals: tuple, tangents: tuple, *, form: _Form) -> tuple[Array, Array]:
    x, (*moves, change) = _solve(form, *primals), tangents
    if not all(isinstance(move, ad.Zero) for move in moves):
        pull = form.times(*map(ad.instantiate_zeros, moves), x)
        change = -pull if isinstance(change, ad.Zero) else change - pull
    return x, _solve(form, *primals[:-1], ad.instantiate_zeros(change))


def _transpose(cotangent: Any, *system: Any, form: _Form) -> list[Any]:
    matrix = system[:-1]
    if not isinstance(cotangent, ad.Zero):
        cotangent = _solve(form, *form.transposed(*matrix), cotangent)
    return [None] * len(matrix) + [cotangent]


def _batch(system: tuple, axes: tuple, *, form: _Form) -> tuple[Array, int]:
    if all(axis is None for axis in axes[:-1]):  # More columns, for the same matrices.
        columns = jnp.moveaxis(system[-1], axes[-1], -2)
        found = _solve(form, *system[:-1], lax.collapse(columns, columns.ndim - 2))
        return found.reshape(columns.shape), columns.ndim - 2
    in_front = jax.vmap(lambda *system: system, tuple(axes))(*system)
    return _solve(form, *in_front), 0


_system = Primitive("jaxquant_solve")
_system.def_impl(_in_small_calls)
_system.def_abstract_eval(lambda *system, form: system[-1].update(weak_type=False))
mlir.register_lowering(_system, mlir.lower_fun(_in_small_calls, multiple_results=False))
ad.primitive_jvps[_system] = _jvp
ad.primitive_transposes[_system] = _transpose
batching.primitive_batchers[_system] = _batch
