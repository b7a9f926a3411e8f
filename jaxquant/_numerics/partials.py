"""Cheap forward derivatives in many directions for a costly function of a few arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .derivatives import perturbed


def by_partials(f: Callable[..., tuple[Array, ...]]) -> Callable[..., tuple[Array, ...]]:
    """Differentiate an elementwise `f` by computing its partial derivatives once for each element.

    Plain forward mode would have XLA repeat most of `f` in every direction. `f` must be safe for
    reverse mode: no NaN or infinity in a branch that `jnp.where` discards.
    """
    wrapped = jax.custom_jvp(f)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, moves in enumerate(perturbed(tangents)) if moves]
        inputs = jnp.broadcast_arrays(*primals)

        def with_partials() -> tuple[Any, list[Any]]:
            def of_moving(*some: Array) -> tuple[Array, ...]:
                new = dict(zip(moving, some, strict=True))
                return f(*(new.get(i, x) for i, x in enumerate(inputs)))

            values = f(*inputs)
            ones = jnp.ones_like(values[0])
            return values, [
                jax.vjp(lambda *some, j=j: of_moving(*some)[j], *(inputs[i] for i in moving))[1](
                    ones
                )
                for j in range(len(values))
            ]

        # The branch is always taken, and keeps XLA from fusing the partials into each direction.
        values, partials = lax.cond(
            inputs[0].ravel()[0] != -jnp.inf,
            with_partials,
            lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(with_partials)),
        )
        return values, tuple(
            sum(p * tangents[i] for p, i in zip(row, moving, strict=True)) for row in partials
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
