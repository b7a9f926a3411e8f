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
    add_block: Callable[[Array, Any], Any], zeros: Any, blocks: int, method: Settings
) -> Any:
    """Fold `add_block(block, sums)`, which must only add to the sums, over all the blocks.

    Of n devices, device d takes blocks d, d + n, d + 2n and so on. A block's paths do not depend on
    where it runs, so only the order of the additions does. Blocks past the last must add nothing.
    """
    devices = 1 if method.devices is None or blocks == 1 else len(method.devices)
    # XLA aborts the process if one device waits a minute for another. So they all run as many
    # blocks, and meet after each stage, before they can drift that far apart.
    rounds = math.ceil(blocks / devices)
    length = math.ceil(rounds / _MOST_STAGES)

    def fold(device: Any, first: Any, last: Any) -> Any:
        def add(i: Array, sums: Any) -> Any:
            if method.progress:
                _report(i, rounds, device == 0)
            return add_block(device + i * devices, sums)

        return lax.fori_loop(first, last, add, zeros)

    if devices == 1:
        return fold(0, 0, rounds)

    def on_each_device() -> Any:
        def stage(i: Array, total: Any) -> Any:
            device = lax.axis_index(_AXIS).astype(int)
            sums = fold(device, i * length, jnp.minimum((i + 1) * length, rounds))
            return jax.tree.map(jnp.add, total, lax.psum(sums, _AXIS))

        return lax.fori_loop(0, math.ceil(rounds / length), stage, zeros)

    mesh = Mesh(np.array(method.devices), (_AXIS,), axis_types=(AxisType.Auto,))
    # Checking which values vary between devices would need a cast in every loop of every model.
    return jax.shard_map(
        on_each_device, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )()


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
