"""How the library's outermost functions are traced and compiled."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import find_top_trace

from .backend import is_cpu

_Result = TypeVar("_Result")
Options: TypeAlias = tuple[tuple[str, Any], ...]

# In JAX 0.10 the older code generator compiles a third faster, and its code runs a quarter slower.
# Later versions have dropped it.
FAST_COMPILE: Options = (("xla_cpu_use_fusion_emitters", False),) * (jax.__version_info__ < (0, 11))
# For code that takes microseconds however it is compiled.
RUN_ONCE: Options = (*FAST_COMPILE, ("xla_backend_optimization_level", 0))
# A small kernel loses more than it gains by waiting for another core, above all a busy one.
ONE_CORE: Options = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
# For short loops of small kernels. These passes take a fifth of the compiling, and add kernels.
_LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
SHORT_LOOPS: Options = (
    *FAST_COMPILE,
    ("xla_disable_hlo_passes", f"{ONE_CORE[0][1]},{_LOOP_PASSES}"),
    # LLVM starts afresh for each of these parts, of which there are 32 by default.
    ("xla_cpu_parallel_codegen_split_count", 6),
)
# What JAX calls each entry point when it compiles one.
ENTRY_NAMES: set[str] = set()


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Formulas mix real with complex, and fields broadcast, whatever the caller's own settings.

    As a decorator, it goes on each public function that computes, and on each derivative rule that
    calls a pricer, since JAX runs those rules later.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many small objects that live on, and would set off full collections in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _gathered(x: Any) -> Any:
    """A whole copy on each device of an array that is explicitly sharded.

    The pricers sort, group and loop over contracts, for which such a sharding has no rule.
    """
    sharding = jax.typeof(x).sharding
    if all(axis is None for axis in sharding.spec):
        return x
    return jax.sharding.reshard(x, sharding.update(spec=jax.sharding.PartitionSpec()))


def is_outermost() -> bool:
    """Whether no transformation at all is under way."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def entry_point(
    *static: int, options: Options = FAST_COMPILE
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments. A call may override the compiler's `options`.

    They are for a CPU only. JAX allows them only on the outermost function, so under a
    transformation there are none.
    """

    def decorate(f: Callable[..., Any]) -> Callable[..., Any]:
        ENTRY_NAMES.add(f"jit({f.__name__})")

        @_collector_paused()
        @standard_promotion()
        @functools.wraps(f)
        def promoted(*args: Any) -> Any:
            return f(
                *(x if i in static else jax.tree.map(_gathered, x) for i, x in enumerate(args))
            )

        @functools.cache
        def compiled(options: Options) -> Callable[..., Any]:
            return jax.jit(promoted, static_argnums=static, compiler_options=dict(options))

        @functools.wraps(f)
        def call(*args: Any, options: Options = options) -> Any:
            return compiled(options if is_outermost() and is_cpu() else ())(*args)

        return call

    return decorate


def on_shapes(f: Callable[..., _Result], shapes: Iterable[tuple[int, ...]]) -> _Result:
    """What `f` concludes from float arrays of these shapes that hold no values. It compiles nothing."""
    found = []
    with standard_promotion():
        arrays = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes)
        jax.eval_shape(lambda *leaves: found.append(f(*leaves)), *arrays)
    return found[0]
