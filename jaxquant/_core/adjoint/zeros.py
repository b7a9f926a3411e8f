"""Backward passes in which zero times infinity is zero.

Forward mode drops the derivative of the side that `jnp.where` does not choose. Reverse mode sends a
zero back through it, which becomes NaN if that side is singular, as in `where(v > 0, sqrt(v), 0)`.
With this rule, code that has true derivatives forwards has the same ones in reverse.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .graph import Graph


def keeping_zeros(backward: Callable[[Any], Any], cotangents: Any) -> Any:
    """`backward(cotangents)`, in which a zero cotangent stays zero whatever it is multiplied by."""
    graph, shapes = Graph.trace(backward, cotangents)
    linear = graph.varied((True,) * len(graph.inputs))
    values = graph.start(jax.tree.leaves(cotangents))
    for operation in graph.operations:
        results = operation.apply([values[i] for i in operation.inputs])
        if operation.name in ("mul", "div") and operation.outputs[0] in linear:
            cotangent, factor = sorted(operation.inputs, key=lambda i: i not in linear)
            if not _is_regular(graph.constants.get(factor)):
                is_lost = (values[cotangent] == 0) & jnp.isnan(results[0])
                results = [jnp.where(is_lost, jnp.zeros_like(results[0]), results[0])]
        values.update(zip(operation.outputs, results, strict=True))
    return jax.tree.structure(shapes).unflatten([values[i] for i in graph.outputs])


def _is_regular(constant: Any) -> bool:
    if constant is None or isinstance(constant, Tracer):
        return False
    array = np.asarray(constant)
    return bool((np.isfinite(array) & (array != 0)).all())
