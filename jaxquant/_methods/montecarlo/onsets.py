"""Derivatives in a parameter at which a kind of jump sets in, from prices on common random numbers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._core.parameters import replace
from ..._models.onsets import Onset, onsets
from .payoffs import Payoffs
from .replicates import Replicates
from .simulation import Simulation

# The difference is one-sided and of second order, so its bias is near step^2/3 of a third derivative.
_STEP = 0.04


def across_onsets(
    model: Any, simulation: Callable[[Any], Simulation], prices: Callable[[Any], list[Replicates]]
) -> Simulation:
    """`simulation(model)`, with derivatives from differences of `prices` where paths have none."""
    found = list(onsets(model))
    if not found:
        return simulation(model)
    held = {name: jnp.where(at.is_near(x), lax.stop_gradient(x), x) for name, x, at in found}
    inner = simulation(replace(model, held))

    def slopes(name: str, x: Array, onset: Onset, like: list[Array]) -> list[Array]:
        step, still = _STEP * onset.away(x), lax.stop_gradient(model)

        def values(i: Array) -> list[Array]:
            return [each.values for each in prices(replace(still, {name: x + i * step}))]

        def differences() -> list[Array]:
            return [
                (4 * y[1] - 3 * y[0] - y[2]) / (2 * step) for y in lax.map(values, jnp.arange(3.0))
            ]

        return lax.cond(onset.is_near(x), differences, lambda: [jnp.zeros_like(y) for y in like])

    def finish(sums: list[Payoffs]) -> list[Replicates]:
        results = inner.finish(sums)
        values = [each.values for each in results]
        for name, x, onset in found:
            rates = slopes(name, lax.stop_gradient(x), onset, values)
            values = [_with_slope(y, x, rate) for y, rate in zip(values, rates, strict=True)]
        return [each._replace(values=y) for each, y in zip(results, values, strict=True)]

    return inner._replace(finish=finish, is_mean=False)


@jax.custom_jvp
def _with_slope(y: Array, x: Array, slope: Array) -> Array:
    return y


def _with_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (y, _, slope), (change, move, _) = primals, tangents
    change = jnp.zeros_like(y) if isinstance(change, SymbolicZero) else change
    return y, change if isinstance(move, SymbolicZero) else change + slope * move


_with_slope.defjvp(_with_slope_jvp, symbolic_zeros=True)
