"""Tools for writing derivative rules."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from .compiling import standard_promotion

_DIRECTIONS_AT_ONCE = 24


def perturbed(tangents: Any) -> tuple[bool, ...]:
    """For each leaf of a `custom_jvp` tangent, whether it is being differentiated."""
    return tuple(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def select(tree: Any, chosen: Sequence[bool]) -> list[Array]:
    return [leaf for leaf, keep in zip(jax.tree.leaves(tree), chosen, strict=True) if keep]


def merged(tree: Any, chosen: Sequence[bool], values: Sequence[Any]) -> Any:
    """`tree` with `values` in place of its chosen leaves."""
    (leaves, structure), rest = jax.tree.flatten(tree), iter(values)
    pairs = zip(leaves, chosen, strict=True)
    return structure.unflatten([next(rest) if keep else leaf for leaf, keep in pairs])


def flat(leaves: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]) if leaves else jnp.zeros(0)


def shifted(tree: Any, chosen: Sequence[bool], shift: Array) -> Any:
    """`tree` with the entries of `shift` added, in order, to the entries of its chosen leaves."""
    leaves, structure = jax.tree.flatten(tree)
    start = 0
    for i in np.flatnonzero(chosen):
        size = np.size(leaves[i])
        leaves[i] = leaves[i] + shift[start : start + size].reshape(np.shape(leaves[i]))
        start += size
    return structure.unflatten(leaves)


def jacobian_at_zero(f: Callable[[Array], Any], size: int) -> tuple[Any, Any]:
    """f(0), and its derivative in each of `size` inputs along a new first axis."""

    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(f, (jnp.zeros(size),), (direction,))

    if size <= _DIRECTIONS_AT_ONCE:
        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(size))
    values, slopes = lax.map(along, jnp.eye(size), batch_size=_DIRECTIONS_AT_ONCE)
    return jax.tree.map(lambda x: x[0], values), slopes


def refuse_derivative(tree: Any, message: str) -> Any:
    """The identity, whose derivative raises `ValueError(message)`."""
    identity = jax.custom_jvp(lambda x: x)

    @standard_promotion()
    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        if any(perturbed(tangents)):
            raise ValueError(message)
        return primals[0], tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    return identity(tree)


def nan_unless(ok: Array, value: Array) -> Array:
    """NaN where not `ok`, in every derivative too. `jnp.where` would leave those at zero."""
    return value * jnp.where(ok, 1.0, jnp.nan)


def clip_value(x: Array, lower: Any, upper: Any) -> Array:
    """Clip away rounding error, and leave the derivatives of `x` as they are."""
    still = lax.stop_gradient(x)
    return lax.stop_gradient(jnp.clip(still, lower, upper)) + (x - still)


@jax.custom_jvp
def _scale_tangent(x: Array, factor: Array) -> Array:
    return x


_scale_tangent.defjvps(lambda tangent, _, x, factor: tangent * factor, None)


def nan_slope_where(singular: Any, x: Array) -> Array:
    """`x`, with a NaN derivative where `singular`."""
    return _scale_tangent(x, jnp.where(singular, jnp.nan, 1.0))


def inputs_read(f: Callable[..., Any], *args: Any) -> tuple[Any, ...]:
    """`args`, with each leaf replaced by whether the result of `f(*args)` can depend on it."""
    jaxpr = jax.make_jaxpr(f)(*args).jaxpr
    live = {x for x in jaxpr.outvars if not isinstance(x, Literal)}
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(equation.outvars):
            live.update(x for x in equation.invars if not isinstance(x, Literal))
    return jax.tree.structure(args).unflatten([x in live for x in jaxpr.invars])
