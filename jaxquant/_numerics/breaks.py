"""The times at which a function that is known only by its values jumps, or changes quickly."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A bump is seen if it is as long as the gap between probes, which is a day over 44 years.
_PROBES, _JUMPS, _RAMPS = 16_384, 64, 32
# Between two ramp times the function moves by at least this part of its mean.
_LEAST_MOVE = 0.25


class Breaks(NamedTuple):
    """`times` are in no order, and a negative one is unused.

    `missed` is the root sum of squares of the jumps that did not fit, over the function's mean.
    """

    times: Array
    missed: Array


def find_breaks(f: Callable[[Array], Array], end: Array) -> Breaks:
    """The breaks from 0 to `end` of a positive `f`, which maps a vector of times to one of values.

    Each jump is found by bisection. A ramp, where `f` changes fast but smoothly, gets several times.
    """
    times = end * np.linspace(1e-9, 1 - 1e-9, _PROBES)
    values = f(times)
    mean = jnp.maximum(values.mean(), 1e-30)
    moves = jnp.diff(values) / mean
    # A smooth function's move lies between the two beside it.
    before, after = jnp.append(moves[1], moves[:-1]), jnp.append(moves[1:], moves[-2])
    usual = jnp.clip(moves, jnp.minimum(before, after), jnp.maximum(before, after))
    excess = jnp.nan_to_num(jnp.abs(moves - usual))
    # XLA finds the largest quickly only in 32 bits.
    cells = lax.top_k(excess.astype(jnp.float32), _JUMPS)[1]

    def halve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = state
        middle = (low + high) / 2
        value = f(middle)
        is_left = jnp.abs(value - at_low) > jnp.abs(value - at_high)
        left, right = (low, middle, at_low, value), (middle, high, value, at_high)
        return tuple(jnp.where(is_left, a, b) for a, b in zip(left, right, strict=True))

    start = times[cells], times[cells + 1], values[cells], values[cells + 1]
    _, jumps, at_low, at_high = lax.fori_loop(0, 32, halve, start)
    is_jump = jnp.abs(at_high - at_low) > jnp.finfo(values.dtype).eps ** 0.5 * mean

    travelled = jnp.cumsum(jnp.abs(moves))
    marks = jnp.maximum(travelled[-1] / _RAMPS, _LEAST_MOVE) * np.arange(0.5, _RAMPS)
    ramps = jnp.where(marks < travelled[-1], times[jnp.searchsorted(travelled, marks)], -1.0)
    missed = jnp.sqrt((excess.at[cells].set(0.0) ** 2).sum())
    return Breaks(jnp.append(jnp.where(is_jump, jumps, -1.0), ramps), missed)
