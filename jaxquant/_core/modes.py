"""Both modes of differentiation, for a function that JAX can only differentiate forwards.

The pricers loop until they converge or reach a traced date, and JAX cannot reverse such loops. For
a few inputs a rule computes the whole Jacobian forwards, and multiplies the tangent by it. For
many, `jax.jvp` follows its one direction and `jax.grad` runs the adjoint.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .adjoint.graph import Mask
from .adjoint.linear import Jacobian, Vector, transposed
from .adjoint.loops import Capacity
from .adjoint.sweep import Adjoint
from .compiling import standard_promotion
from .derivatives import (
    flat,
    jacobian_at_zero,
    merged,
    perturbed,
    refuse_derivative,
    select,
    shifted,
)
from .warning import warn_caller

_Result = TypeVar("_Result")

# Up to this many inputs, the whole Jacobian in forward mode compiles and runs faster than an adjoint.
FEW_INPUTS = 12
# An adjoint takes about as long as this many directions in forward mode.
ADJOINT_COST = 6
_CAPACITY = Capacity(iterations=256, memory=64 * 2**20)


def differentiable(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Give both modes, to any order, to a function of a pytree. It may close over no traced value."""
    wrapped = jax.custom_jvp(f)
    wrapped.defjvp(lambda primals, tangents: linearise(f, *primals, *tangents), symbolic_zeros=True)
    return wrapped


def once_differentiable(
    f: Callable[[Any], Any], rule: Callable[[Any, Any], tuple[Any, Any]], message: str
) -> Callable[[Any], Any]:
    """`f` with first derivatives from `rule(tree, tangent)`. Second ones raise the message."""
    wrapped = jax.custom_jvp(f)

    @standard_promotion()
    def first(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        return rule(refuse_derivative(primals[0], message), tangents[0])

    wrapped.defjvp(first, symbolic_zeros=True)
    return wrapped


@standard_promotion()
def linearise(f: Callable[[Any], Any], tree: Any, tangent: Any) -> tuple[Any, Any]:
    """The body of a `custom_jvp` rule for `f`, whose `tangent` holds symbolic zeros."""
    chosen = perturbed(tangent)
    vector = select(tangent, chosen)
    size = sum(x.size for x in vector)

    def table(tree: Any) -> tuple[Any, Callable[[Vector], Vector]]:
        value, slopes = differentiable(
            lambda tree: jacobian_at_zero(lambda shift: f(shifted(tree, chosen, shift)), size)
        )(tree)
        return value, lambda v: [jnp.tensordot(flat(v), s, 1) for s in jax.tree.leaves(slopes)]

    def backward(tree: Any, cotangents: Vector) -> Vector:
        wanted = [x is not None for x in cotangents]
        return in_reverse(
            lambda: Adjoint(f, tree, chosen, _CAPACITY, wanted)(tree, cotangents)[1],
            lambda: transposed(table(tree)[1], select(tree, chosen), cotangents),
        )

    if size <= FEW_INPUTS:
        value, apply = table(tree)
        change = apply(vector)
    else:
        jacobian = Jacobian(
            _of_pair(functools.partial(along, f, chosen)),
            _of_pair(backward),
            lambda tree: table(tree)[1],
            (size, size / ADJOINT_COST),
        )
        value, change = differentiable(f)(tree), jacobian(tree, vector)
    return value, jax.tree.structure(value).unflatten(change)


def along(f: Callable[[Any], Any], chosen: Mask, tree: Any, vector: Sequence[Array]) -> Vector:
    """The change in each leaf of `f(tree)`, for a move of the chosen leaves along `vector`."""
    primals = [jnp.asarray(x, v.dtype) for x, v in zip(select(tree, chosen), vector, strict=True)]
    change = jax.jvp(lambda x: f(merged(tree, chosen, x)), (primals,), (list(vector),))[1]
    return jax.tree.leaves(change)


def in_reverse(adjoint: Callable[[], _Result], forwards: Callable[[], _Result]) -> _Result:
    """`adjoint()`, or `forwards()` if that meets a derivative rule which JAX cannot transpose."""
    try:
        return adjoint()
    except (NotImplementedError, ValueError) as error:
        result = forwards()
        warn_caller(
            "This gradient takes a forward pass for each input, since part of the model or the "
            f"product has no reverse mode: {str(error).splitlines()[0]}"
        )
        return result


def _of_pair(f: Callable[[Any, Vector], Vector]) -> Callable[[Any, Vector], Vector]:
    return lambda tree, vector: differentiable(lambda pair: f(*pair))((tree, vector))
