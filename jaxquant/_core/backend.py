"""What depends on whether code is traced for a CPU or for an accelerator.

On a CPU a branch saves work and keeps XLA from fusing too much. An accelerator must report to the
host at every branch, and at every test of a loop whose count is traced.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _platform() -> str:
    device = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def is_cpu() -> bool:
    """Whether JAX's default device is a CPU. `jax.jit` traces again when that device changes."""
    return _platform() == "cpu"


def branch(flag: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond` on a CPU. An accelerator computes both sides, and differentiates only one."""
    if is_cpu():
        return lax.cond(flag, if_true, if_false)
    both = jax.vmap(lambda flag: lax.cond(flag, if_true, if_false))(jnp.asarray(flag)[None])
    return jax.tree.map(lambda x: x[0], both)
