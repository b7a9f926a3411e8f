"""Independent estimates of each price's slope in each direction, for their standard errors.

Forward mode gives a slope for each replicate of the price. An adjoint gives only a sum over paths,
so for many directions the paths are split into groups, and each group's gradient is a replicate.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from ..._core.derivatives import jacobian_at_zero
from ..._core.modes import ADJOINT_COST, FEW_INPUTS, in_reverse
from .adjoint import Sweeps
from .blocks import sum_over_blocks
from .layout import SCRAMBLES, layout
from .payoffs import Payoffs
from .replicates import Replicates
from .settings import Settings
from .simulation import Simulation


def slope_replicates(
    moved: Callable[[tuple[Array, Any], Any], Simulation],
    given: Any,
    fixed: Any,
    size: int,
    contracts: int,
) -> tuple[list[Replicates], list[Array]]:
    """Each batch's prices, and slopes of shape (directions, contracts, replicates).

    `moved((shift, given), fixed)` is the simulation after a `shift` in `size` directions.
    """

    def forwards() -> tuple[list[Replicates], list[Array]]:
        prices, slopes = jacobian_at_zero(lambda x: moved((x, given), fixed).replicates(), size)
        return prices, [each.values for each in slopes]

    @sequential_vmap
    def backwards(given: Any, fixed: Any) -> tuple[list[Replicates], list[Array]]:
        point = jnp.zeros(size), given
        sweeps = Sweeps(lambda _: fixed, moved, (True,) + (False,) * len(jax.tree.leaves(given)))
        simulation = moved(point, fixed)
        prices = simulation.finish(sums := simulation.sums())
        ends = np.cumsum([len(each.values) for each in prices])

        def of_contract(i: Array) -> Array:
            picked = jnp.split(jnp.where(jnp.arange(ends[-1]) == i, 1.0, 0.0), ends[:-1])
            return _by_group(sweeps, point, fixed, sums, picked, prices[0].values.shape[1])

        slopes = jnp.moveaxis(lax.map(of_contract, jnp.arange(ends[-1])), -1, 0)
        return prices, jnp.split(slopes, ends[:-1], 1)

    if size <= max(2 * FEW_INPUTS, ADJOINT_COST * contracts):
        return forwards()
    return in_reverse(lambda: backwards(given, fixed), forwards)


def _by_group(
    sweeps: Sweeps,
    point: Any,
    fixed: Any,
    sums: list[Payoffs],
    picked: list[Array],
    replicates: int,
) -> Array:
    """Replicates of the gradient of the picked price, with the shape (groups, directions)."""
    method = sweeps.simulation(point, fixed).method
    groups = min(SCRAMBLES, replicates)
    members = np.arange(replicates) % groups == np.arange(groups)[:, None]

    def of_group(shares: Array) -> Any:
        return sweeps.seeds(point, fixed, sums, [x[:, None] * shares[None] for x in picked])

    (direct,), seeds = jax.vmap(of_group)(jnp.asarray(members / replicates, float))
    along_paths = _over_groups(sweeps, point, fixed, [x.sum(0) for x in seeds], method, groups)
    unit = 1 + method.antithetic
    whole, rest = divmod(method.paths, unit * groups)
    counts = unit * whole + np.clip(rest - unit * np.arange(groups), 0, unit)

    def centred(parts: Array, shares: np.ndarray) -> Array:
        total = parts.sum(0, keepdims=True)
        return total + groups * (parts - jnp.asarray(shares, float)[:, None] * total)

    return centred(direct, members.mean(1)) + centred(along_paths, counts / method.paths)


def _over_groups(
    sweeps: Sweeps, point: Any, fixed: Any, seeds: list[Array], method: Settings, groups: int
) -> Array:
    """Each group's part of the gradient. A group is one Sobol scramble, with both mirror images."""
    unit, positions = 1 + method.antithetic, layout(method)[1]
    members = unit * math.ceil(method.paths / (unit * groups))
    rounds = math.ceil(members / max(positions, 1024))
    size = 32 * math.ceil(members / (32 * rounds))

    def start(shared: tuple[Any, Any, list[Array]]) -> tuple[Callable[..., Any], Any]:
        term, tapes = sweeps.block(*shared, size)

        def of_block(block: Array, tapes: Any) -> tuple[Array, Any]:
            member, group = block // groups * size + jnp.arange(size), block % groups
            paths = (member // unit * groups + group) * unit + member % unit
            _, (gradient,), tapes = term(paths, [x[:, paths % positions] for x in shared[2]], tapes)
            return jnp.where(jnp.arange(groups)[:, None] == group, gradient[None], 0.0), tapes

        return of_block, tapes

    zeros = jnp.zeros((groups, point[0].size))
    return sum_over_blocks(start, (point, fixed, seeds), zeros, rounds * groups, method)
