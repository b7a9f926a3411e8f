"""Hints to XLA's CPU compiler. They change how long things take, and never a result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import find_top_trace

# In JAX 0.10 the older code generator compiles a third faster, but simulates a quarter slower.
# Later versions have dropped it.
OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}

_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "bitcast_convert_type", "broadcast_in_dim", "complex"),
    *("concatenate", "conj", "convert_element_type", "copy", "cos", "div", "eq", "exp", "expm1"),
    *("floor", "ge", "gt", "imag", "integer_pow", "iota", "is_finite", "le", "log", "log1p", "lt"),
    *("max", "min", "mul", "ne", "neg", "not", "or", "real", "reshape", "select_n", "sign", "sin"),
    *("shift_right_logical", "slice", "split", "sqrt", "square", "squeeze", "stack", "sub", "tanh"),
    *("stop_gradient", "transpose", "atan2", "rsqrt", "pow"),
}
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def entry_point(
    *static: int, one_core: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments, and with `OPTIONS` unless it is being transformed.

    JAX allows options only on the outermost function. A call with `simulates=True` has none. Ask for
    `one_core` where each core has calls of its own, since a small kernel that waits for a busy core
    is several times slower.
    """
    options = OPTIONS | (
        {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_core else {}
    )

    def decorate(f: Callable[..., Any]) -> Callable[..., Any]:
        inner = jax.jit(f, static_argnums=static)
        outer = jax.jit(f, static_argnums=static, compiler_options=options)

        @functools.wraps(f)
        def call(*args: Any, simulates: bool = False) -> Any:
            is_eager = type(find_top_trace(())).__name__ == "EvalTrace"
            return (outer if options and is_eager and not simulates else inner)(*args)

        return call

    return decorate


def is_elementwise(jaxpr: Any) -> bool:
    return all(
        is_elementwise(step.params[CALLS[name]].jaxpr) if name in CALLS else name in _ELEMENTWISE
        for step in jaxpr.eqns
        for name in [step.primitive.name]
    )


def as_one_kernel(f: Callable[..., Any], *args: Any) -> Any:
    """`f(*args)` compiled as one function, the way that XLA treats small loops.

    Each kernel otherwise has a fixed cost, both to compile and to launch. `f` must be elementwise.
    """
    return set_xla_metadata(jax.jit(f)(*args), inlineable="false", xla_cpu_small_call="true")
