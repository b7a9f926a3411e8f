"""Forward mode for a function that has only reverse mode, as diffrax's solvers do by default."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from .compiling import standard_promotion
from .derivatives import flat, perturbed, refuse_derivative, select, shifted


def _has_custom_vjp(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name.startswith("custom_vjp")
        or any(map(_has_custom_vjp, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def with_forward_mode(f: Callable[[Any, Array], Array], inputs: Any, u: Array) -> Array:
    """`f(inputs, u)`, which is complex and elementwise in `u`, with forward mode in `inputs`.

    If `f` holds a `custom_vjp`, each element's gradient is taken in reverse mode. It then has first
    derivatives only, and none in `u`.
    """
    if not _has_custom_vjp(jax.make_jaxpr(f)(inputs, u).jaxpr):
        return f(inputs, u)
    wrapped = jax.custom_jvp(f)

    @standard_promotion()
    def rule(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        if any(perturbed(tangents[1])):
            raise ValueError("A transform with a custom_vjp has no derivative in its frequency")
        inputs, u = refuse_derivative(
            primals,
            "A transform with a custom_vjp has only first derivatives in the model and the "
            "maturity. With diffrax, pass adjoint=diffrax.ForwardMode() for higher ones.",
        )
        chosen = perturbed(tangents[0])
        tangent = flat(select(tangents[0], chosen))

        def parts(shift: Array, one: Array) -> Array:
            value = f(shifted(inputs, chosen, shift), one[None])[0]
            return jnp.stack([value.real, value.imag])

        slopes = jax.vmap(jax.jacrev(parts), (None, 0))(jnp.zeros(tangent.size), u.ravel())
        return f(inputs, u), lax.complex(*(slopes @ tangent).T).reshape(u.shape)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(inputs, u)
