"""How the library's outermost functions are traced and compiled."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import find_top_trace

# In JAX 0.10 the older code generator compiles a third faster, but simulates a quarter slower.
# Later versions have dropped it.
OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Formulas mix real with complex, and fields broadcast, whatever the caller's own settings.

    As a decorator, it goes on each public function that computes, and on each derivative rule that
    calls a pricer, since JAX runs those rules later.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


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
        f = standard_promotion()(f)
        inner = jax.jit(f, static_argnums=static)
        outer = jax.jit(f, static_argnums=static, compiler_options=options)

        @functools.wraps(f)
        def call(*args: Any, simulates: bool = False) -> Any:
            is_eager = type(find_top_trace(())).__name__ == "EvalTrace"
            return (outer if options and is_eager and not simulates else inner)(*args)

        return call

    return decorate
