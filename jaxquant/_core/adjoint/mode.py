"""Letting a derivative rule ask which mode it serves.

Inside `jax.jit` a rule is traced once for both modes, and its jaxpr is run later in one of them. So
the rule leaves a primitive in that jaxpr, which makes the choice when it is run.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.interpreters.partial_eval import DynamicJaxprTracer, JaxprTracer

from ..compiling import standard_promotion

_Rule: TypeAlias = Callable[..., Any]


def by_mode(general: _Rule, reverse: _Rule, like: Any, *args: Any) -> Any:
    """`general(*args)`, or `reverse(*args)` if JAX is seen to be preparing a transpose.

    Both must be right in either mode, and close over no traced value. `like` holds arrays with the
    shapes of their result.
    """
    leaves, tree = jax.tree.flatten(args)
    results, structure = jax.tree.flatten(like)

    @standard_promotion()
    def expand(*leaves: Any) -> list[Array]:
        rule = reverse if any(isinstance(x, JaxprTracer) for x in leaves) else general
        return jax.tree.leaves(rule(*tree.unflatten(leaves)))

    if not all(isinstance(x, DynamicJaxprTracer) for x in leaves):
        return structure.unflatten(expand(*leaves))
    types = tuple(map(jax.typeof, results))
    return structure.unflatten(Primitive.bind(_choice, *leaves, expand=expand, types=types))


class _Choice(Primitive):
    """It turns into one of its rules as soon as it is bound again, so it needs no rules of its own."""

    multiple_results = True

    def bind(self, *args: Any, **params: Any) -> Sequence[Array]:
        return params["expand"](*args)


_choice = _Choice("jaxquant_by_mode")
_choice.def_abstract_eval(lambda *_, expand, types: types)
mlir.register_lowering(_choice, mlir.lower_fun(_choice.bind))
