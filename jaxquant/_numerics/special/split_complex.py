"""Run a function of complex arrays in real arithmetic.

On a CPU, XLA does not vectorise a loop that holds a complex number, and its complex functions call
the C library one element at a time. `in_real_arithmetic` replays a traced function with each
complex array as a pair of real ones. So a characteristic function can be written in plain
`jax.numpy`, by a user too, and still run on the vector units.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from ..._core.backend import is_cpu
from . import pairs
from .pairs import Pair

# These treat the real and the imaginary part alike.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "copy", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "stack"),
}
_RULES: dict[str, Callable[..., Any]] = {
    "mul": lambda a, b, **_: pairs.multiply(a, b),
    "div": lambda a, b: pairs.multiply(a, pairs.reciprocal(b)),
    "square": lambda a: pairs.multiply(a, a),
    "integer_pow": lambda a, y: pairs.power(a, y),
    "sqrt": lambda a, **_: pairs.sqrt(a),
    "exp": lambda a, **_: pairs.exp(a),
    "expm1": lambda a, **_: pairs.expm1(a),
    "log": lambda a, **_: pairs.log(a),
    "log1p": lambda a, **_: pairs.log1p(a),
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "conj": lambda a, **_: Pair(a.real, -a.imag),
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# XLA's own versions of these compile faster, which matters more for a small array.
_COSTLY = {"div", "exp", "expm1", "log", "log1p"}


def in_real_arithmetic(f: Callable[..., Any], *args: Any, small: int = 128) -> Any:
    """`f(*args)`, with a `Pair` for each complex result. It must not be differentiated.

    Arrays of up to `small` elements keep XLA's complex functions, as all do on an accelerator.
    """
    if not is_cpu():
        return jax.tree.map(_split, f(*args))
    closed, shapes = jax.make_jaxpr(f, return_shape=True)(*args)
    results = _replay(closed, [_split(x) for x in jax.tree.leaves(args)], small)
    return jax.tree.structure(shapes).unflatten(results)


def _split(x: Any) -> Any:
    if not jnp.iscomplexobj(x):
        return x
    if isinstance(x, jax.Array):
        return Pair(jnp.real(x), jnp.imag(x))
    constant = np.asarray(x, jnp.result_type(x))
    return Pair(np.real(constant), np.imag(constant))


def _join(x: Any) -> Any:
    return lax.complex(*jnp.broadcast_arrays(*x)) if isinstance(x, Pair) else x


def _cast(x: Any, dtype: Any) -> Any:
    """A constant stays in NumPy, where `pairs.multiply` can see that it is zero."""
    return x.astype(dtype) if isinstance(x, np.ndarray) else jnp.asarray(x, dtype)


def _replay(closed: Any, inputs: list[Any], small: int) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, map(_split, closed.consts), strict=True))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(variable: Any) -> Any:
        return _split(variable.val) if isinstance(variable, Literal) else known[variable]

    broadcasts = {x.outvars[0]: x for x in jaxpr.eqns if x.primitive.name == "broadcast_in_dim"}

    @functools.cache
    def reciprocal(variable: Any) -> Pair:
        """Taken before any broadcast, so that a value and its derivatives share it."""
        source = broadcasts.get(variable)
        if source is None or isinstance(source.invars[0], Literal):
            return pairs.reciprocal(known[variable])
        return _apply(source, [reciprocal(source.invars[0])], small)[0]

    for equation in jaxpr.eqns:
        inputs, last = [read(v) for v in equation.invars], equation.invars[-1:]
        is_quotient = equation.primitive.name == "div" and _has_rule(equation, inputs, small)
        if is_quotient and not isinstance(last[0], Literal):
            results = [pairs.multiply(inputs[0], reciprocal(last[0]))]
        else:
            results = _apply(equation, inputs, small)
        known |= zip(equation.outvars, results, strict=True)
    return [read(v) for v in jaxpr.outvars]


def _scan(params: dict[str, Any], inputs: list[Any], small: int) -> list[Any]:
    first, count = params["num_consts"], params["num_carry"]

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _replay(params["jaxpr"], [*inputs[:first], *carry, *row], small)
        return results[:count], results[count:]

    carry, rows = inputs[first : first + count], inputs[first + count :]
    carry, rows = lax.scan(body, carry, rows, params["length"], params["reverse"])
    return [*carry, *rows]


def _has_rule(equation: Any, inputs: list[Any], small: int) -> bool:
    name = equation.primitive.name
    is_small = name in _COSTLY and equation.outvars[0].aval.size <= small
    return name in _RULES and not is_small and all(isinstance(x, Pair) for x in inputs)


def _apply(equation: Any, inputs: list[Any], small: int) -> list[Any]:
    """One equation's results. A primitive with no rule here runs on complex arrays."""
    name, params = equation.primitive.name, equation.params
    is_pair = [isinstance(x, Pair) for x in inputs]

    def bind(values: list[Any]) -> Any:
        return equation.primitive.bind(*values, **params)

    if name in _CALLS:
        return _replay(params[_CALLS[name]], inputs, small)
    if name == "scan" and any(is_pair) and {"num_consts", "num_carry"} <= set(params):
        return _scan(params, inputs, small)
    if name == "complex":
        return [Pair(*jnp.broadcast_arrays(*inputs))]
    if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.complexfloating):
        dtype = jnp.finfo(params["new_dtype"]).dtype
        parts = inputs[0] if is_pair[0] else (inputs[0], np.zeros(jnp.shape(inputs[0]), dtype))
        return [Pair(*(_cast(part, dtype) for part in parts))]
    if any(is_pair) and name in _LINEAR:
        parts = ([x[i] if isinstance(x, Pair) else x for x in inputs] for i in (0, 1))
        return [Pair(*map(bind, parts))]
    if _has_rule(equation, inputs, small):
        return [_RULES[name](*inputs, **params)]
    result = bind([_join(x) for x in inputs])
    return [_split(x) for x in (result if equation.primitive.multiple_results else [result])]
