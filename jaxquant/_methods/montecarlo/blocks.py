"""The loop over blocks of paths, which may be shared between devices and may show its progress."""

import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from .settings import Settings

_AXIS = "jaxquant_blocks"
_BAR_WIDTH = 40
_MOST_STAGES = 32


def sum_over_blocks(
    start: Callable[[Any], tuple[Callable[[Array, Any], tuple[Any, Any]], Any]],
    inputs: Any,
    zeros: Any,
    blocks: int,
    method: Settings,
) -> Any:
    """The sum of a term over the blocks. It must be zero past the last of them.

    On each device, `start(inputs)` gives a function and some scratch space. The function maps a
    block's number and that space to the block's term, and to the space for the next block.

    Of n devices, device d takes blocks d, d + n, d + 2n and so on. A block's paths do not depend on
    where it runs, so only the order of the additions does.
    """
    mesh = None if blocks == 1 else _mesh(method, inputs)
    devices = 1 if mesh is None else mesh.size
    # XLA aborts the process if one device waits a minute for another. So they all run as many
    # blocks, and meet after each stage, before they can drift that far apart.
    rounds = math.ceil(blocks / devices)
    length = math.ceil(rounds / _MOST_STAGES)

    def fold(term: Callable[..., Any], scratch: Any, zeros: Any, device: Any, span: tuple) -> tuple:
        def add(i: Array, state: tuple) -> tuple:
            if method.progress:
                _report(i, rounds, device == 0)
            found, scratch = term(device + i * devices, state[1])
            return jax.tree.map(jnp.add, state[0], found), scratch

        return lax.fori_loop(span[0], span[1], add, (zeros, scratch))

    if mesh is None:
        term, scratch = start(inputs)
        return fold(term, scratch, zeros, 0, (0, rounds))[0]

    def on_each_device(inputs: Any, zeros: Any) -> Any:
        term, scratch = start(inputs)

        def stage(i: Array, state: tuple) -> tuple:
            device = lax.axis_index(mesh.axis_names).astype(int)
            span = i * length, jnp.minimum((i + 1) * length, rounds)
            sums, scratch = fold(term, state[1], zeros, device, span)
            return jax.tree.map(jnp.add, state[0], lax.psum(sums, mesh.axis_names)), scratch

        return lax.fori_loop(0, math.ceil(rounds / length), stage, (zeros, scratch))[0]

    # Checking which values vary between devices would need a cast in every loop of every model.
    whole = PartitionSpec()
    shared = jax.shard_map(
        on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return shared(inputs, zeros)


def _mesh(method: Settings, inputs: Any) -> Any:
    """The mesh to share the blocks over, or None. One computation can have only one: the caller's."""
    if method.devices is None:
        return None
    theirs = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(inputs))
    for mesh in (jax.sharding.get_abstract_mesh(), *theirs):
        if not mesh.empty:
            return None if AxisType.Manual in mesh.axis_types else mesh
    return Mesh(np.array(method.devices), (_AXIS,), axis_types=(AxisType.Auto,))


def _report(i: Array, count: Any, is_first_device: Any) -> None:
    """Draw the bar as block i of `count` runs, if that changes the percentage."""
    before, percent = (jnp.floor(100.0 * n / count) for n in (i, i + 1))
    lax.cond(
        (percent > before) & is_first_device,
        lambda: jax.debug.callback(_draw, jnp.where(i + 1 == count, 100, jnp.minimum(percent, 99))),
        lambda: None,
    )


def _draw(percent: Any) -> None:
    # The bar keeps no state, so an interrupted run leaves nothing to clean up.
    percent = int(percent)
    bar = ("#" * (percent * _BAR_WIDTH // 100)).ljust(_BAR_WIDTH)
    end = "\n" if percent == 100 else ""
    print(f"\rSimulating [{bar}] {percent:3d}%", end=end, file=sys.stderr, flush=True)
