"""How far a table's own vanillas are from its source's, by Dupire's forward equation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._market.black import black, black_vega
from ..._methods.finite_difference.axis import Axis
from ..._methods.finite_difference.scheme import Operator, Stencil
from ..._models.local.table import VarianceTable

# Prices are compared after each quarter of a period.
QUARTERS = 4
_CELLS, _STEPS = 1152, 2
# In forwards. It keeps an error of a fraction of a tick from counting as a large share of a tiny price.
_LEAST_PRICE = 0.005


class Targets(NamedTuple):
    """Total variances at the log-moneyness `k`, with the axes (period, quarter, option)."""

    times: Array
    k: Array
    variances: Array


class Miss(NamedTuple):
    """The worst error, as a part of the implied volatility and in volatility, and where it is."""

    share: Array
    volatility: Array
    k: Array
    time: Array


def table_axis(table: VarianceTable, cells: int) -> Axis:
    """Nodes of the price over its forward that span the columns. The middle one is 1."""
    reach = table.unit * jnp.sinh(table.spacing * (table._rows.shape[1] // 2))
    return Axis.between(-reach, reach, table.unit, cells)


def drop_ratio(table: VarianceTable, i: Array) -> Array:
    """The forward just before period i starts, over that just after."""
    before = table.log_forwards[jnp.maximum(2 * i - 1, 0)]
    return jnp.where(
        table.times[i + 1] > table.times[i], jnp.exp(before - table.log_forwards[2 * i]), 1.0
    )


def table_prices(table: VarianceTable, k: Array) -> Array:
    """Options out of the money on a forward of 1, at the end of each quarter of each period."""
    axis = table_axis(table, _CELLS)
    x = axis.nodes
    # Dupire's forward equation carries the calls at these strikes from one maturity to the next.
    intrinsic, second = jnp.maximum(1 - x, 0.0), Stencil.second(x).times(x * x / 2)

    def period(values: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        (i, k), ratio = inputs, drop_ratio(table, inputs[0])
        start, dt = table.times[i], (table.times[i + 1] - table.times[i]) / (QUARTERS * _STEPS)
        first, last = table.log_forwards[2 * i], table.log_forwards[2 * i + 1]
        # A dividend takes the call at each strike to be the one struck that much higher before it.
        moved = ratio * axis.interpolate(values, 1 + (x - 1) / ratio, 4)
        values = jnp.where(ratio > 1 + 1e-7, moved, values)

        def step(values: Array, j: Array) -> tuple[Array, Array]:
            share = (j + 0.5) / (QUARTERS * _STEPS)
            spots = x * jnp.exp(first + share * (last - first))
            variances = table(spots, start + (j + 0.5) * dt) ** 2
            values = Operator(second.times(variances)).step(values, dt)
            return values, values[0]

        values, rows = lax.scan(step, values, jnp.arange(float(QUARTERS * _STEPS)))
        quarters = rows[_STEPS - 1 :: _STEPS]
        found = jax.vmap(lambda row, k: axis.interpolate(row, jnp.exp(k), 4))(quarters, k)
        return values, found + jnp.minimum(jnp.expm1(k), 0.0)

    return lax.scan(period, intrinsic[None], (jnp.arange(len(k)), k))[1]


def worst_miss(found: Array, targets: Targets, is_counted: Array) -> Miss:
    """Among the periods that count. Beyond two deviations, a price's error counts as it would there."""
    times, k, variances = jnp.broadcast_arrays(*targets)
    deviation, one = jnp.sqrt(variances), jnp.ones_like(k)
    wanted = black(one, jnp.exp(k), deviation, jnp.where(k > 0, 1.0, -1.0))
    least = np.exp(-2.0) / np.sqrt(2 * np.pi)
    vega = jnp.maximum(black_vega(one, jnp.exp(k), deviation), least)
    gaps = jnp.nan_to_num(jnp.abs(found - wanted), nan=np.inf)
    shares = gaps / (vega * deviation + _LEAST_PRICE)
    shares = jnp.where((variances > 0) & is_counted[:, None, None], shares, 0.0)
    i = jnp.argmax(shares)
    return Miss(*(x.ravel()[i] for x in (shares, gaps / (vega * jnp.sqrt(times)), k, times)))
