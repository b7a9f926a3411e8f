"""How paths are laid out in blocks, and which of them depend on each other.

Path p = block * size + position. Mirror images are neighbours, and the Sobol scrambles take paths
(or mirror pairs) in turn. So a position holds the same side of the mirror and the same scramble in
every block.
"""

import math

from jax import Array

from ..._core.backend import is_cpu
from .settings import Settings

# Small enough for the state to stay in cache, and large enough for XLA to use several threads.
_CPU_BLOCK = 8192
# About as many threads as a large GPU runs at once.
_ACCELERATOR_BLOCK = 131_072
# XLA does not vectorise a loop that its threads share unevenly, which is three times slower.
_ROUND = 32
# Fewer would make each more accurate, but their spread a poor measure of the error.
SCRAMBLES = 32


def layout(method: Settings) -> tuple[int, int]:
    """The number of blocks, and of paths in each. The last block may run past `method.paths`."""
    period = (2 if method.antithetic else 1) * (SCRAMBLES if method.sobol else 1)
    least = period if method.sobol else 2 * period
    if method.paths < least:
        raise ValueError(
            f"MonteCarlo.paths must be at least {least} for a standard error with "
            f"antithetic={method.antithetic} and sobol={method.sobol}, got {method.paths}"
        )
    if method.paths > _ROUND**2:
        period = math.lcm(period, _ROUND)
    blocks = math.ceil(method.paths / (_CPU_BLOCK if is_cpu() else _ACCELERATOR_BLOCK))
    return blocks, period * math.ceil(method.paths / (blocks * period))


def independent(sums: Array, method: Settings) -> Array:
    """Add up the positions that depend on each other, so that the last axis is independent."""
    if method.antithetic:
        sums = sums.reshape(*sums.shape[:-1], sums.shape[-1] // 2, 2).sum(-1)
    if method.sobol:
        sums = sums.reshape(*sums.shape[:-1], sums.shape[-1] // SCRAMBLES, SCRAMBLES).sum(-2)
    return sums
