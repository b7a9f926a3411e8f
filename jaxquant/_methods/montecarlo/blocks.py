"""The loop over blocks of paths, which may be shared between devices and may show its progress."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from .method import MonteCarlo

_AXIS = "jaxquant_blocks"
_BAR_WIDTH = 40


def sum_over_blocks(
    add_block: Callable[[Array, Any], Any], zeros: Any, blocks: int, method: MonteCarlo
) -> Any:
    """Fold `add_block(block, sums)`, which must only add to the sums, over all the blocks.

    Of n devices, device d takes blocks d, d + n, d + 2n and so on. A block's paths do not depend on
    where it runs, so only the order of the additions does.
    """

    def share(first: Any, stride: int) -> Any:
        count = (blocks - first + stride - 1) // stride

        def add(i: Array, sums: Any) -> Any:
            if method.progress:
                _report(i, count, first == 0)
            return add_block(first + i * stride, sums)

        return lax.fori_loop(0, count, add, zeros)

    if method.devices is None:
        return share(0, 1)
    mesh = Mesh(np.array(method.devices), (_AXIS,), axis_types=(AxisType.Auto,))

    def on_each_device() -> Any:
        return lax.psum(share(lax.axis_index(_AXIS).astype(int), mesh.size), _AXIS)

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
